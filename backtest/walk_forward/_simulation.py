"""The signals of a walk-forward and their accounts, before vectorbt values them and the verdict judges."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest._metrics import trading_days_per_year
from tailedge.backtest.walk_forward._able_days import able_days
from tailedge.backtest.walk_forward._assumptions import (
    cost_warnings,
    describe,
    fill_warnings,
    session_warnings,
)
from tailedge.backtest.walk_forward._baseline import baseline_ledger
from tailedge.backtest.walk_forward._halts import HaltSpan, halt_warnings, risk_assumptions
from tailedge.backtest.walk_forward._ledger import Ledger, settle
from tailedge.backtest.walk_forward._rule_warnings import rule_warnings
from tailedge.backtest.walk_forward._trading import trade
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, Flags, Floats, Indices
from tailedge.core.jobs.progress import Progress, silent
from tailedge.execution.guards.price_check import check_hedge, check_prices, refuse_untradable
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument
from tailedge.execution.outcomes import Batch, Offers, Outcomes, mean_bps
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import learn
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The signals of one run, and their account. Each figure is worked out when it is first asked for."""

    bars: Bars
    """All of them, training rows included."""
    windows: tuple[Window, ...]
    strategy: StrategySettings
    execution: ExecutionSettings
    signals: list[Signal]
    risk: RiskSettings = field(default_factory=RiskSettings)
    halts: tuple[HaltSpan, ...] = ()
    on_offer: bool = False
    """Whether the fills are attainable ones, whatever `execution.fill` says."""
    kept: Flags | None = None
    """The signals that the account takes; None for all."""
    doubted: frozenset[str] | None = None
    """For the account that must prove an edge, the symbols whose first price does not count."""
    shorts_dropped: int = 0
    """Those that the loop did not even give."""
    as_given: list[Signal] | None = None
    """If the strategy ended holds early: the signals before theirs were cut to match."""

    @cached_property
    def oos(self) -> Bars:
        """The out-of-sample bars."""
        return self.bars.rows(self.windows[0].start, self.windows[-1].stop)

    @cached_property
    def history(self) -> PriceHistory:
        return PriceHistory(self.oos, learn(self.bars.rows(0, self.windows[-1].stop), self.windows[0].start))

    @cached_property
    def offers(self) -> Offers:
        halts = [span.halt.time for span in self.halts]
        return Offers(self.history, self.execution, on_offer=self.on_offer, halts=halts, doubted=self.doubted)

    @property
    def instruments(self) -> list[Instrument]:
        """As they are filled on the last day."""
        return self.offers.instruments

    @cached_property
    def tradables(self) -> dict[str, Instrument]:
        """The symbols that may be held, on the terms that the settings state."""
        return dict(compress(zip(self.bars.symbols, self.offers.stated, strict=True), self.offers.tradable))

    @property
    def has_rules(self) -> bool:
        """Whether any window has."""
        return any(window.rules and window.rules.size for window in self.windows)

    @property
    def has_costs(self) -> bool:
        """Whether the settings state any."""
        return not all(instrument.free for instrument in self.tradables.values())

    @cached_property
    def net(self) -> Ledger:
        signals = self.signals if self.kept is None else list(compress(self.signals, self.kept))
        ledger = settle(self.offers, signals, self.strategy)
        ledger.obstacles.short_signals_dropped += self.shorts_dropped
        return ledger

    @property
    def gross(self) -> Ledger:
        return self.net.without_costs

    @property
    def ruined(self) -> bool:
        return self.net.ruined_at is not None

    @cached_property
    def baseline(self) -> Ledger:
        return baseline_ledger(self.offers)

    @cached_property
    def batch(self) -> Batch:
        return self.offers.batch(self.signals)

    @cached_property
    def outcomes(self) -> Outcomes:
        """Of each signal as a trade of its own, whether or not the account takes it."""
        return self.offers.outcomes(self.batch)

    @cached_property
    def taken(self) -> Flags:
        """For each signal, whether it was `kept` and came before any ruin."""
        end = len(self.oos) if self.net.ruined_at is None else self.net.ruined_at
        return (self.batch.rows < end) & (True if self.kept is None else self.kept)

    @cached_property
    def signal_returns(self) -> Floats:
        """For each signal, direction times the target's return while held; NaN if it never was."""
        returns = np.where(self.taken, self.outcomes.gross, np.nan)
        if (ruin := self.net.ruined_at) is None:
            return returns
        cut_short = np.isfinite(returns) & (self._spans[2] >= ruin)
        return np.where(cut_short, self.signal_profits / self._stakes, returns)

    @cached_property
    def signal_profits(self) -> Floats:
        """Each signal's part of the account's gross profit, as a share of the capital.

        It gets its own gain. Signals that overlap on a target then share, by their stakes, the difference
        that netting, caps, lots and ruin made to the position. All share the hedge's gain likewise.
        """
        (columns, begins, ends), fills, width = self._spans, self.net.fills, len(self.oos) + 1
        held = self.taken & np.isfinite(self.outcomes.gross)
        begins, ends = columns * width + begins, columns * width + np.where(held, ends, begins)
        order = np.argsort(begins, kind="stable")
        starts = begins[order][begins[order] > np.append(-1, np.maximum.accumulate(ends[order]))[:-1]]
        group = starts.searchsorted(begins, "right") - 1
        hedge = fills["column"] == (
            self.oos.symbols.index(self.strategy.hedge) if self.strategy.hedge else -1
        )
        fills, gains, legs = fills[~hedge], self.net.gains / self.net.capital, self._hedges * self.taken
        filled = starts.searchsorted(fills["column"] * width + fills["row"], "right") - 1
        own = self._stakes * np.where(held, self.outcomes.gross, 0)
        rest = np.bincount(filled, gains[~hedge], len(starts)) - np.bincount(group, own)
        shares = self._stakes * np.where(held, 1, 1e-30)
        profits: Floats = own + shares / np.bincount(group, shares)[group] * rest[group]
        profits += gains[hedge].sum() * legs / (legs.sum() or 1)
        return profits

    @property
    def _hedges(self) -> Floats:
        return self._stakes * np.abs([signal.beta for signal in self.signals])

    @property
    def _stakes(self) -> Floats:
        return np.array([signal.weight * self.execution.leverage for signal in self.signals])

    @cached_property
    def _spans(self) -> tuple[Indices, Indices, Indices]:
        """Each signal's column, the row on which its entry fell due, and that of its exit."""
        rows, columns, holds, *_ = self.batch
        return (
            columns,
            self.offers.due_rows(rows, columns, holds)[0],
            self.offers.trades(*self.batch).exit.rows,
        )

    @property
    def gross_bps_per_signal(self) -> float | None:
        return mean_bps(self.signal_returns)

    @property
    def break_even_bps(self) -> float | None:
        """The cost on each side that would use up the gross profit. Negative if there is none to use."""
        return self.gross.profit / self.gross.traded * 1e4 if self.gross.traded else None

    @property
    def paid_bps(self) -> float | None:
        """The cost on each side, on average."""
        return self.net.costs / self.net.traded * 1e4 if self.net.traded else None

    @cached_property
    def days_per_year(self) -> int:
        return trading_days_per_year(self.bars)

    @cached_property
    def able_days(self) -> Flags:
        """For each out-of-sample day, whether the rules had the bars to fire."""
        return able_days(self.bars, self.windows, self.signals)

    @cached_property
    def tested_days(self) -> Flags:
        """The `able_days`, and any other with a signal, a profit or a loss, which no test may leave out."""
        return self.able_days | self.daily[["net", "gross", "signals"]].to_numpy().any(axis=1)

    @cached_property
    def daily(self) -> pd.DataFrame:
        """By trading day: profits and the value traded as shares of the capital, and the signal count."""
        starts = self.oos.day_starts
        days = np.searchsorted(starts, self.batch.rows, side="right") - 1
        columns = {
            "net": self.net.daily,
            "gross": self.gross.daily,
            "baseline": self.baseline.daily,
            "turnover": self.gross.daily_traded / self.execution.capital,
            "signals": np.bincount(days, minlength=len(starts) - 1),
        }
        return pd.DataFrame(columns, pd.DatetimeIndex(self.oos.days[starts[:-1]], name="day"))

    @property
    def assumptions(self) -> list[str]:
        fills = describe(self.offers, self.tradables, self.strategy, self.days_per_year)
        return [*fills, *risk_assumptions(self.risk)]

    @cached_property
    def warnings(self) -> list[str]:
        return [
            *halt_warnings(self.halts, self.oos),
            *self.bars.warnings,
            *rule_warnings(self.bars, self.windows, self.strategy, self.execution),
            *cost_warnings(list(self.tradables), list(self.tradables.values()), self.execution),
            *fill_warnings(self.net),
            *([] if self.signals else session_warnings(self.oos, self.strategy, self.execution)),
        ]

    def filled(self, fill: dict[str, Any], **changes: Any) -> "Simulation":
        """The same signals on the same prepared prices, with other execution settings and fields."""
        run = replace(self, execution=self.execution.model_copy(update=fill), **changes)
        shared = ["oos", "history", "baseline", "days_per_year", "able_days"]
        shared += ["batch"] * ("signals" not in changes)
        vars(run).update({name: getattr(self, name) for name in shared})
        return run

    def bare(self) -> "Simulation":
        """Without the training bars and the fits, for another process."""
        return self.filled({}, bars=self.oos, windows=(Window(0, 0, len(self.oos)),))


def simulate(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    *,
    risk: RiskSettings | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the loop through windows that already have their rules."""
    check_prices(bars, execution)
    start = Simulation(bars, tuple(windows), strategy, execution, [], risk or RiskSettings())
    check_hedge(strategy.hedge, bars.symbols, start.offers.stated)
    given, signals, ledger, halts = trade(bars, windows, strategy, start.offers, start.risk, progress)
    refuse_untradable({signal.target for signal in signals}, execution)
    dropped = ledger.obstacles.short_signals_dropped
    run = replace(
        start,
        signals=signals,
        halts=halts,
        shorts_dropped=dropped,
        as_given=None if given == signals else given,
    )
    vars(run).update(oos=start.oos, history=start.history, net=ledger)
    return run
