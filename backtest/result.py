"""What a backtest returns, and how it is written to a folder."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest._portfolio import portfolio
from tailedge.backtest.curves import returns_and_drawdown
from tailedge.backtest.sweep.grid import outcome_of
from tailedge.backtest.sweep.store import SweepStore, code_digest, data_digest
from tailedge.backtest.sweep.trial import Trial
from tailedge.backtest.verdict._signal_rows import RULE
from tailedge.backtest.verdict.display import verdict_card
from tailedge.backtest.verdict.inference import on_equity
from tailedge.backtest.verdict.judging import Verdict
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.storage.outputs import Output
from tailedge.core.storage.tables import json_text, write_csv
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.signal_table import signals_frame
from tailedge.strategies.settings import EXPECTED_GAIN


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """A backtest's figures, tables and vectorbt portfolios.

    Attributes
    ----------
    summary
        What `summary.json` holds.
    equity
        In money at each out-of-sample close: `strategy` after costs, `gross` before them, `baseline`,
        `rebalanced` and `linear` if asked for, and `attainable`, on which the verdict rests. That is
        `strategy` again, unless `execution.fill` asks for other fills.
    trades
        One row for each exit from a netted position, and one for each position still open.
    verdict
        Its `label`, its reasons and the diagnostics behind them.
    unit_profit
        With `execution.paper_accounting`, the running sum of one unit a pair at the 1% and 5% levels.

    Examples
    --------
    >>> from tailedge import run_backtest
    >>> result = run_backtest("demo")  # doctest: +SKIP
    >>> result.pairs.head(), result.portfolio.total_return()  # doctest: +SKIP
    """

    summary: dict[str, Any]
    equity: pd.DataFrame
    trades: pd.DataFrame
    verdict: Verdict
    unit_profit: pd.DataFrame | None
    _simulation: Simulation
    _trial: Trial
    _reads: tuple[Path, ...] = ()
    _texts: Mapping[str, str] = field(default_factory=dict)
    """The files that repeat the run."""

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<BacktestResult{' on simulated data' * summary['simulated']}: {summary['verdict']}; "
            f"{summary['signals']:,} signals, {summary['strategy']['total_return']:+.2%} "
            f"{'after costs' if summary['has_costs'] else 'with NO costs stated'}, "
            f"baseline {summary['baseline']['total_return']:+.2%}>"
        )

    def _repr_html_(self) -> str:
        verdict, warnings = self.verdict, [*self.verdict.warnings, *self.warnings]
        return verdict_card(verdict._assessment, verdict.caveats, verdict.reasons, warnings, self.summary)

    def plot(self) -> Any:
        """A Plotly figure of the cumulative returns and the drawdown, beside the baseline's.

        Closed hours take no room. A long run is thinned to about 1,500 closes, which include each curve's
        highest and lowest; `equity` has them all.
        """
        from plotly.graph_objects import Figure

        return Figure(returns_and_drawdown(self.equity, self.verdict._assessment))

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @cached_property
    def portfolio(self) -> Any:
        """The strategy as a `vectorbt.Portfolio`, after costs, on prices without roll jumps.

        Its own annualised figures assume a market that never closes. Take those from `summary`.
        """
        return portfolio(self._simulation.net)

    @cached_property
    def baseline_portfolio(self) -> Any:
        """The buy-and-hold baseline as a `vectorbt.Portfolio`."""
        return portfolio(self._simulation.baseline)

    @cached_property
    def signals(self) -> pd.DataFrame:
        """The rows of `signals.csv`."""
        run = self._simulation
        return signals_frame(
            run.as_given or run.signals,
            run.bars.calendar.timezone,
            expected=run.strategy.name == EXPECTED_GAIN,
        )

    @cached_property
    def signal_bps(self) -> "pd.Series[float]":
        """For each row of `signals`, its gross return in basis points; NaN if it was never held."""
        return pd.Series(self._simulation.signal_returns * 1e4, name="gross_bps")

    @property
    def daily(self) -> pd.DataFrame:
        """By trading day: `net`, `gross`, `baseline` and `turnover` as shares of the capital; `signals`."""
        return self._simulation.daily.copy()

    @property
    def returns(self) -> "pd.Series[float]":
        """Each trading day's net return on that morning's equity, as quantstats and the like take them.

        Give those `periods=summary["days_per_year"]`. Their drawdown is our `max_daily_drawdown`.
        """
        net = self._simulation.daily["net"]
        returns = on_equity(net.to_numpy())
        return pd.Series(returns, net.index[: len(returns)], name="strategy")

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """By rule, best first: its signals, their mean gain, and its part of the profit before costs."""
        profits = self._simulation.signal_profits * self._simulation.execution.capital
        signals = self.signals.assign(gross_bps=self.signal_bps, gross_profit=profits)
        pairs = signals.groupby(RULE, as_index=False).agg(
            signals=("time", "size"), gross_bps=("gross_bps", "mean"), gross_profit=("gross_profit", "sum")
        )
        return pairs.sort_values("gross_profit", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def windows(self) -> pd.DataFrame:
        """One row for each window: its first and last closes, its rule set, and what it led to."""
        simulation = self._simulation
        index, first = simulation.bars.index, simulation.windows[0].start
        rows = simulation.batch.rows + first
        equity = np.append(simulation.execution.capital, self.equity["strategy"])
        records = []
        for window in simulation.windows:
            trained, summary = window.fit is not None, window.fit.summary if window.fit else {}
            own = (window.start <= rows) & (rows < window.stop)
            records.append(
                {
                    "train_start": index[window.train_start] if trained else pd.NaT,
                    "train_end": index[window.start - 1] if trained else pd.NaT,
                    "start": index[window.start],
                    "end": index[window.stop - 1],
                    "rules": window.rules.id if window.rules else "",
                    "selected": window.rules.size if window.rules else 0,
                    "pairs": summary.get("pairs"),
                    "market_p_value": summary.get("market_p_value"),
                    "signals": int(own.sum()),
                    "gross_bps_per_signal": self.signal_bps[own].mean(),
                    "profit": equity[window.stop - first] - equity[window.start - first],
                }
            )
        return pd.DataFrame(records).astype({"pairs": "Int64", "market_p_value": "float64"})

    @property
    def rule_sets(self) -> list[RuleSet]:
        """The rule set of each window, in order."""
        return [window.rules for window in self._simulation.windows if window.rules is not None]

    def to_frame(self) -> pd.DataFrame:
        """Return, Sharpe ratio, drawdown and the like, with a row for each column of `equity`."""
        rows = [self.summary[name] for name in self.equity.columns]
        return pd.DataFrame(rows, self.equity.columns, list(self.summary["strategy"]), dtype=float)

    def save(self, folder: str | PathLike[str]) -> "BacktestResult":
        """Write the tables, the rule sets and `summary.json`, and keep the run, as `tailedge backtest` does.

        They replace the folder's last backtest. A file of your own in their way is an InputError.

        Returns
        -------
        BacktestResult
            The one that was saved. Its verdict allows for the other settings that the folder has tried.
        """
        output = Output(Path(folder), "backtest", self._reads)
        with output.staged() as staging:
            output.check(but=["report.html", "unit-profit.csv"], texts=self._texts)
            (counted := self._counted(output.folder))._write(staging)
        return counted

    def _counted(self, folder: Path) -> "BacktestResult":
        """Record this try in the folder, and allow for all that it has made on these bars."""
        store, trial, run = SweepStore(folder), self._trial, self._simulation
        bars, code = store.note_bars(run.oos if trial.final else run.bars), code_digest(trial.strategy)
        key, outcome = trial.key(data_digest(run.bars), code), outcome_of(trial, self.verdict._assessment)
        count = store.count([store.add(key, outcome, trial.data, bars=bars, code=code)])
        verdict = self.verdict._among(count + trial.earlier)
        return replace(self, verdict=verdict, summary=self.summary | verdict.summary)

    def _write(self, folder: Path) -> None:
        (folder / "rules").mkdir()
        for rules in self.rule_sets:
            (folder / rule_file(rules)).write_bytes(rules.to_json().encode())
        tables = {
            "signals": self.signals,
            "trades": self.trades,
            "equity": self.equity.reset_index(),
            "daily-returns": self.daily.set_axis(self.daily.index.astype(str)).reset_index(),
            "windows": self.windows,
            "pair-profit": self.pairs,
            "markout": self.verdict.diagnostics.markout,
        }
        if self.unit_profit is not None:
            tables["unit-profit"] = self.unit_profit.reset_index()
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "summary.json").write_text(json_text(self.summary), encoding="utf-8")


def rule_file(rules: RuleSet) -> str:
    """Where a rule set lies in a results folder. A hand-written id may be any text."""
    reserved = r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?"  # Windows takes these for devices.
    if re.fullmatch(r"\w[\w.-]{0,63}", rules.id, re.ASCII) and not re.fullmatch(reserved, rules.id.lower()):
        return f"rules/{rules.id}.json"
    return f"rules/given-{hashlib.sha256(rules.id.encode()).hexdigest()[:12]}.json"
