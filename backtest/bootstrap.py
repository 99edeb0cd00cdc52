"""The bootstrap of the whole pipeline: margins, λ, the test and the backtest (the paper's appendix D.4)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.backtest.compute import compute_map, for_strategies
from tailedge.backtest.settings import BacktestSettings, WalkForwardSettings
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._unit_profit import unit_profit
from tailedge.backtest.walk_forward._windows import Window, fit_windows, plan_windows, select_for_trading
from tailedge.core.arguments import choice, count
from tailedge.core.bars import Bars, Flags, Floats
from tailedge.core.jobs.progress import Progress
from tailedge.core.time import format_time
from tailedge.errors import ConfigError
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.fitting.fit_job import FitJob
from tailedge.research.fitting.window import run_fit, with_every_pair
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.build import needs_rules
from tailedge.strategies.settings import StrategySettings

_DEFAULT_SPLIT = "70%"
_CURVE_POINTS = 500
_KEYS = ["leader", "side", "target"]


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """How far the findings move when the training rows are drawn again.

    Replicate 0 is the training rows as they are. All replicates trade the same later bars, so their spread
    shows the uncertainty of the fit, and nothing of the luck in those bars.

    Attributes
    ----------
    pairs
        `leader, side, target`, replicate 0's `lambda, p_value, selected`, and over the others
        `lambda_mean`, `lambda_std` and `selected_share`.
    replicates
        For each: `market_p_value, rejected, rules, signals, gross_bps_per_signal`, and the last value of
        each profit curve.
    profit
        Cumulative out-of-sample profit at up to 500 closes, in columns (curve, replicate). The curves
        `gross` and `net` are shares of the capital. With `execution.paper_accounting`, `1%` and `5%` are
        the summed returns of every pair under that raw p-value.
    summary
        The split, and the shares of replicates that reject the hypothesis and that make a profit.
    """

    pairs: pd.DataFrame
    replicates: pd.DataFrame
    profit: pd.DataFrame
    summary: dict[str, Any]

    @property
    def curves(self) -> list[str]:
        """The names of the profit curves."""
        return list(self.profit.columns.unique("curve"))

    def to_frame(self) -> pd.DataFrame:
        """The pairs."""
        return self.pairs.copy()

    def plot(self, curve: str = "net") -> Any:
        """A Plotly figure of one profit curve in every replicate."""
        from tailedge.research.figures.fan import fan_figure

        choice("curve", curve, self.curves)
        return fan_figure(pd.DataFrame(self.profit[curve]), curve)


class _Job(NamedTuple):
    bars: Bars
    window: Window
    pairs: pd.MultiIndex
    research: ResearchSettings
    strategy: StrategySettings
    execution: ExecutionSettings


class _Outcome(NamedTuple):
    strength: NDArray[np.float32]
    selected: Flags
    figures: dict[str, Any]
    curves: dict[str, Floats]


def bootstrap(bars: Bars, replicates: int, settings: BacktestSettings, progress: Progress) -> Bootstrap:
    """Fit the bars before the split as they are and in `replicates` draws, and trade each fit after it."""
    replicates = count("replicates", replicates, 2)
    research = settings.research.model_copy(update={"placebo": False})
    strategy = settings.strategy
    if not needs_rules(strategy):
        raise ConfigError(
            f"strategy.name: {strategy.name} takes no rules, so refitting changes nothing that it trades. "
            "Bootstrap a strategy that has an on_rules method."
        )
    split = WalkForwardSettings(split=settings.walk_forward.split or _DEFAULT_SPLIT)
    [window] = fit_windows(
        bars, plan_windows(bars, split), research, strategy, settings.compute, every_pair=True
    )
    assert window.fit is not None
    pairs = window.fit.pairs[[*_KEYS, "lambda", "p_value"]]
    job = _Job(bars, window, pd.MultiIndex.from_frame(pairs[_KEYS]), research, strategy, settings.execution)
    compute = for_strategies(settings.compute, [strategy.name])
    outcomes = compute_map(
        _replicate, job, range(replicates + 1), compute, label="Bootstrapping", progress=progress
    )
    table = pd.DataFrame([outcome.figures for outcome in outcomes]).rename_axis("replicate")
    return Bootstrap(_pair_table(pairs, outcomes), table, _profit(job, outcomes), _summary(job, table))


def _replicate(job: _Job, number: int) -> _Outcome:
    bars, window, strategy, execution = job.bars, job.window, job.strategy, job.execution
    if number:
        rng = np.random.default_rng([job.research.seed, number])
        draw = FitJob(partial(window.training, bars), job.research, strategy.trigger_quantile, rng)
        drawn = with_every_pair(*run_fit(draw, power=False))
        window = replace(window, rules=drawn.rules, fit=drawn)
    [window] = select_for_trading(bars, [window], strategy, execution)
    assert window.fit is not None
    traded = simulate(bars, [window], strategy, execution)

    curves = {name: getattr(traded, name).equity / execution.capital - 1 for name in ("gross", "net")}
    if execution.paper_accounting:
        summed = unit_profit(bars, [window], strategy, execution)
        curves |= {str(level): curve.to_numpy() for level, curve in summed.items()}
    figures = {
        **{key: window.fit.summary[key] for key in ("market_p_value", "rejected")},
        "rules": window.fit.rules.size,
        "signals": len(traded.signals),
        "gross_bps_per_signal": np.nan if (gain := traded.gross_bps_per_signal) is None else gain,
        **{name: float(curve[-1]) for name, curve in curves.items()},
    }
    # A draw can leave a thin asset too few exceedances, and with it some pairs untested.
    pairs = window.fit.pairs.set_index(_KEYS).reindex(job.pairs)
    rows = _curve_rows(window)
    return _Outcome(
        pairs["lambda"].to_numpy(np.float32),
        pairs["selected"].eq(True).to_numpy(),
        figures,
        {name: curve[rows] for name, curve in curves.items()},
    )


def _curve_rows(window: Window) -> NDArray[np.intp]:
    length = window.stop - window.start
    return np.linspace(0, length - 1, min(length, _CURVE_POINTS)).round().astype(np.intp)


def _pair_table(pairs: pd.DataFrame, outcomes: list[_Outcome]) -> pd.DataFrame:
    strengths = pd.DataFrame(np.array([outcome.strength for outcome in outcomes[1:]], np.float64))
    return pairs.assign(
        selected=outcomes[0].selected,
        lambda_mean=strengths.mean().to_numpy(),
        lambda_std=strengths.std().to_numpy(),
        selected_share=np.mean([outcome.selected for outcome in outcomes[1:]], axis=0),
    )


def _profit(job: _Job, outcomes: list[_Outcome]) -> pd.DataFrame:
    columns = {
        (name, number): outcome.curves[name]
        for name in outcomes[0].curves
        for number, outcome in enumerate(outcomes)
    }
    times = job.bars.index[job.window.start + _curve_rows(job.window)]
    return pd.DataFrame(columns, times).rename_axis(columns=["curve", "replicate"])


def _summary(job: _Job, table: pd.DataFrame) -> dict[str, Any]:
    drawn, zone = table.iloc[1:], job.bars.calendar.timezone
    return {
        "replicates": len(drawn),
        "oos_start": format_time(int(job.bars.times[job.window.start]), zone),
        "oos_end": format_time(int(job.bars.times[-1]), zone),
        "rejected_share": float(drawn["rejected"].mean()),
        "gross_profit_share": float((drawn["gross"] > 0).mean()),
        "net_profit_share": float((drawn["net"] > 0).mean()),
        "has_costs": Simulation(job.bars, (job.window,), job.strategy, job.execution, []).has_costs,
        "simulated": job.bars.simulated,
    }
