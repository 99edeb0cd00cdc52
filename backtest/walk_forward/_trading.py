"""Drives the loop through the windows of a walk forward."""

from collections.abc import Iterator, Sequence

import numpy as np

from tailedge.backtest.walk_forward._halts import HaltSpan
from tailedge.backtest.walk_forward._ledger import Ledger, Records
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, each_bar
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import last_closes
from tailedge.execution.book import Book
from tailedge.execution.outcomes import Offers
from tailedge.execution.replay import Replay
from tailedge.execution.risk import RiskManager, RiskSettings
from tailedge.execution.settings import ExecutionSettings
from tailedge.signals.engine import ENGINE_FIELDS, Signaller, engine_rows
from tailedge.signals.loop import Controls, Loop
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import BUILT_IN, StrategySettings

_ROWS_PER_UPDATE = 5000


def trade(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    offers: Offers,
    risk: RiskSettings,
    progress: Progress = silent,
) -> tuple[list[Signal], Ledger, tuple[HaltSpan, ...]]:
    """The signals, their account and its halts."""
    market, controls = Replay(offers), Controls(blocked=frozenset(risk.blocked))
    engine = _warm_engine(bars, windows[0].start, strategy, offers.execution, progress)
    loop = Loop(engine, market, Book(market, strategy, offers.execution), controls)
    limits = RiskManager(risk, bars.calendar) if risk.has_limits else None
    signals, records, halts = list[Signal](), Records(), list[HaltSpan]()
    for block in _blocks(engine, bars, windows, strategy.hold, progress):
        for bar, day in zip(
            each_bar(block, ENGINE_FIELDS), block.days.astype(np.int64).tolist(), strict=True
        ):
            if limits and day != limits.state.day:
                for halt, _ in loop.lifts(limits, bar.time):
                    halts.append(HaltSpan(controls.halts.pop(halt.limit), bar.time))
            signals += loop.decide(bar)
            if done := loop.settle():
                records.add(market.row, done)
                controls.ruined = loop.book.account.state.ruined
            if limits:
                limits.book(day, loop.gain)
                for halt in limits.breaches(bar.time, controls.halts):
                    controls.halts[halt.limit] = halt
                    loop.flatten()
    halts += (HaltSpan(halt, None) for halt in controls.halts.values())
    ledger = records.ledger(offers, loop.book.account.state)
    return signals, ledger, tuple(sorted(halts, key=lambda span: span.halt.time))


def run_engine(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    progress: Progress = silent,
) -> list[Signal]:
    """The strategy's stage alone: every signal that fits its session, whatever an account could do."""
    engine = _warm_engine(bars, windows[0].start, strategy, execution, progress)
    rows = (
        row for block in _blocks(engine, bars, windows, strategy.hold, progress) for row in engine_rows(block)
    )
    return [signal for row in rows for signal in engine.signals(*row, trade=True)]


def _warm_engine(
    bars: Bars,
    first: int,
    strategy: StrategySettings,
    execution: ExecutionSettings,
    progress: Progress,
) -> Signaller:
    """One that has seen the rows before `first`, without rules or trades."""
    engine = Signaller(bars.symbols, bars.bar, bars.calendar, strategy, delay=execution.bars_to_fill)
    # Until it has rules a built-in strategy remembers nothing: only the engine's last close matters.
    history = last_closes(bars.rows(0, first)) if strategy.name in BUILT_IN else bars.rows(0, first)
    for done, row in enumerate(engine_rows(history), 1):
        engine.signals(*row, trade=False)
        if len(history) > _ROWS_PER_UPDATE and (not done % _ROWS_PER_UPDATE or done == len(history)):
            progress("Showing the strategy its history", done, len(history))
    return engine


def _blocks(
    engine: Signaller, bars: Bars, windows: Sequence[Window], hold: int | None, progress: Progress
) -> Iterator[Bars]:
    """The traded rows. The engine gets each window's rules just before them."""
    first, total = windows[0].start, windows[-1].stop - windows[0].start
    progress("Trading", 0, total)
    for window in windows:
        engine.set_rules(window.rules and window.rules.with_hold(hold))
        for start in range(window.start, window.stop, _ROWS_PER_UPDATE):
            yield bars.rows(start, stop := min(start + _ROWS_PER_UPDATE, window.stop))
            progress("Trading", stop - first, total)
