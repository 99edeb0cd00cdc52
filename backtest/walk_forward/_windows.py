"""The walk forward: which rows each rule set is fitted on, and which it trades."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tailedge.backtest.compute import compute_each, open_runner
from tailedge.backtest.compute.shared_bars import SharedBars
from tailedge.backtest.settings import ComputeSettings, WalkForwardSettings
from tailedge.backtest.side_processes import share
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, reported, silent
from tailedge.core.phrases import counted
from tailedge.errors import DataError
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.fitting.fit_job import BarSource, FitJob, source_of
from tailedge.research.fitting.window import (
    Fit,
    require_room_for_pairs,
    run_fit,
    with_every_pair,
    with_notable_pairs,
)
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.settings import ResearchSettings
from tailedge.signals.training.fitting import ready_to_trade
from tailedge.strategies.build import needs_rules
from tailedge.strategies.settings import EXPECTED_GAIN, StrategySettings

_FITTING = "Fitting"
# A window past either keeps every core busy by itself, and several at once would cost much memory.
_LARGE_CELLS, _LARGE_SYMBOLS = 8_000_000, 300


@dataclass(frozen=True, eq=False)
class Window:
    """Rules fitted on the rows from `train_start` up to `start`, and traded from there up to `stop`."""

    train_start: int
    start: int
    stop: int
    rules: RuleSet | None = None
    fit: Fit | None = None
    """None where the rules were given, or the strategy takes none."""
    found: Fit | None = None
    """The fit before fills and costs had their say."""

    def training(self, bars: Bars) -> Bars:
        return bars.rows(self.train_start, self.start)


class FitTask(NamedTuple):
    window: Window
    research: ResearchSettings
    strategy: StrategySettings
    power: bool
    """Whether to measure it."""


def plan_windows(bars: Bars, settings: WalkForwardSettings, first: int = 0) -> list[Window]:
    """Cut the bars at trading days, and trade none before the `first`. The last window takes what is left."""
    starts = bars.day_starts.tolist()
    days = len(starts) - 1
    if settings.split is not None:
        return [Window(0, starts[first or _split_day(bars, settings.split)], len(bars))]
    if days <= settings.train:
        advice = (
            f"Lower walk_forward.train, to {max(1, days * 2 // 3)}d for example, or give more data."
            if days > 1
            else "Give more data, or trade fixed rules with --rules."
        ) + f" walk_forward.holdout is {settings.holdout}." * bool(settings.holdout)
        raise DataError(
            f"Too little data: walk_forward.train is {settings.train}d, which needs at least "
            f"{settings.train + 1} trading days, and {_extent(bars)}. {advice}"
        )
    look_back = settings.window_days or days
    return [
        Window(starts[max(0, day - look_back)], starts[day], starts[min(day + settings.test, days)])
        for day in range(max(first, settings.train), days, settings.test)
    ]


def fit_windows(
    bars: Bars,
    windows: Sequence[Window],
    research: ResearchSettings,
    strategy: StrategySettings,
    compute: ComputeSettings | None = None,
    *,
    source: BarSource | None = None,
    every_pair: bool = False,
    progress: Progress = silent,
) -> list[Window]:
    """Fit each window on its training rows alone. Costs play no part, so that a sweep can share the fits.

    Parameters
    ----------
    source
        How a worker gets `bars`, if it is not to be sent them.
    every_pair
        Keep each fit's whole table of pairs, where trading needs only the notable ones.
    """
    if not needs_rules(strategy):
        return list(windows)
    tasks = fit_tasks(windows, research, strategy)
    fitted = dict(fit_each(bars, tasks, compute, source=source, every_pair=every_pair, progress=progress))
    return [fitted[position] for position in range(len(tasks))]


def fit_tasks(
    windows: Sequence[Window], research: ResearchSettings, strategy: StrategySettings
) -> list[FitTask]:
    """The placebo runs again only when half of the training rows are new to it.

    It takes almost a third of a fit, changes no rule, and gives the same answer on the same rows.
    """
    without, tested_until, tasks = research.model_copy(update={"placebo": False}), 0, []
    measured = typical(windows)
    for window in windows:
        if 2 * (window.start - tested_until) >= window.start - window.train_start:
            tested_until = window.start
        own = research if tested_until == window.start else without
        tasks.append(FitTask(window, own, strategy, window in measured))
    return tasks


def fit_each(
    bars: Bars,
    tasks: Sequence[FitTask],
    compute: ComputeSettings | None,
    *,
    source: BarSource | None = None,
    every_pair: bool = False,
    progress: Progress = silent,
) -> Iterator[tuple[int, Window]]:
    """Each task's position and its fitted window, as soon as that is ready."""
    compute, source, fit = compute or ComputeSettings(), source or source_of(bars), partial(_fit, every_pair)
    cells = len(bars.symbols) * max(
        (task.window.start - task.window.train_start for task in tasks), default=0
    )
    large = cells > _LARGE_CELLS or len(bars.symbols) > _LARGE_SYMBOLS
    if len(tasks) <= 1 or (large and compute.workers is None):
        # Each fit in turn gets every core, or the whole cluster.
        in_turn = reported(tasks, len(tasks), _FITTING, progress)
        return enumerate(fit(source, task, compute, progress) for task in in_turn)
    return compute_each(fit, source, tasks, compute, label=_FITTING, progress=progress)


def typical(windows: Sequence[Window]) -> list[Window]:
    """The first, the middle and the last. What their fits could have found stands for all."""
    return list(dict.fromkeys([windows[0], windows[len(windows) // 2], windows[-1]]))


def select_for_trading(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    *,
    withhold: bool = True,
) -> list[Window]:
    """The second half of `fit_for_trading`, for windows that `fit_windows` has fitted."""
    found = dict(share(partial(_selected, strategy, execution, withhold), bars, windows))
    return [found[position] for position in range(len(windows))]


def _selected(
    strategy: StrategySettings, execution: ExecutionSettings, withhold: bool, bars: Bars, window: Window
) -> Window:
    if (found := window.found or window.fit) is None:
        return window
    kept = ready_to_trade(found, window.training(bars), strategy, execution, withhold=withhold)
    return replace(window, rules=kept.rules, fit=kept, found=found)


def _training(source: BarSource, window: Window) -> Bars:
    return window.training(source())


def _fit(
    every_pair: bool,
    source: BarSource,
    task: FitTask,
    compute: ComputeSettings | None = None,
    progress: Progress = silent,
) -> Window:
    window, research, strategy, power = task
    training = _training(source, window)
    own = partial(_training, source, window) if isinstance(source, SharedBars) else source_of(training)
    job = FitJob(own, research, strategy.trigger_quantile)
    try:
        with open_runner(job, compute) as run:
            if every_pair:
                fitted = with_every_pair(*run_fit(job, run, check_size=require_room_for_pairs))
            else:
                fitted = with_notable_pairs(
                    *run_fit(job, run, power=power, folds=strategy.name == EXPECTED_GAIN, progress=progress)
                )
    except DataError as error:
        raise DataError(
            f"The training window {training.days[0]} to {training.days[-1]} cannot be fitted (its length is "
            f"set under walk_forward). {error}"
        ) from None
    return replace(window, rules=fitted.rules, fit=fitted)


def _split_day(bars: Bars, split: str) -> int:
    days = bars.days[bars.day_starts[:-1]]
    if split.endswith("%"):
        day = round(len(days) * float(split[:-1]) / 100)
    else:
        day = int(np.searchsorted(days, np.datetime64(split)))
    if not 0 < day < len(days):
        raise DataError(
            f"walk_forward.split: {split} leaves no day to {'trade' if day else 'train on'}: "
            f"{_extent(bars)}. Choose a split between them."
        )
    return day


def _extent(bars: Bars) -> str:
    count = len(bars.day_starts) - 1
    return f"the data hold {counted(count, 'trading day')}, {bars.days[0]} to {bars.days[-1]}"
