"""The linear baseline: what the strategy `linear` earns on a run's windows, at the same costs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tailedge.backtest.compute import compute_map
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, relabelled, silent
from tailedge.core.notices import Doubt
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.training.linear_fit import fit_linear
from tailedge.strategies.settings import EXPECTED_GAIN, LINEAR, TAIL_PAIRS, StrategySettings

NO_TRAINING = Doubt(
    "no linear baseline",
    "baseline.linear was left out: with given rules there is no training window to fit it on.",
)()
_MOST_SYMBOLS = 100  # Beyond this the regressions take longer than the run, and are left until asked for.


def linear_baseline(
    run: Simulation, leaders: Sequence[str], *, asked: bool, progress: Progress = silent
) -> Simulation | None:
    """Unless it is `asked` for, only beside a built-in strategy on tails, and only if it would trade."""
    if not (
        asked or (run.strategy.name in (TAIL_PAIRS, EXPECTED_GAIN) and len(run.bars.symbols) <= _MOST_SYMBOLS)
    ):
        return None
    strategy = run.strategy.model_copy(update={"name": LINEAR, "params": {}})
    plain = [Window(window.train_start, window.start, window.stop) for window in run.windows]
    fit = partial(_fitted, leaders, strategy, run.execution)
    windows = compute_map(fit, run.bars, plain, label="Fitting the linear baseline", progress=progress)
    if not (asked or any(window.rules and window.rules.size for window in windows)):
        return None
    progress = relabelled(progress, "Trading the linear baseline")
    return simulate(run.bars, windows, strategy, run.execution, progress=progress)


def _fitted(
    leaders: Sequence[str],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    bars: Bars,
    window: Window,
) -> Window:
    model = fit_linear(window.training(bars), leaders, strategy, execution)
    return replace(window, rules=RuleSet(LINEAR, (), linear=model))


def linear_figures(run: Simulation) -> dict[str, Any]:
    """What the baseline's entry in the summary holds beside the performance of any curve."""
    return {
        "signals": len(run.signals),
        "gross_bps_per_signal": run.gross_bps_per_signal,
        "gross_return": run.gross.total_return,
        "costs": run.net.costs,
    }
