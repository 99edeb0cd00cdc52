"""Drives the loop through the windows of a walk forward."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tailedge.backtest.walk_forward._halts import HaltSpan
from tailedge.backtest.walk_forward._ledger import Ledger, Records
from tailedge.backtest.walk_forward._quiet_bars import rows_to_show
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, each_bar
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import last_closes
from tailedge.execution.book import Book
from tailedge.execution.guards.risk import RiskManager, RiskSettings
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.replay import Replay
from tailedge.execution.settings import ExecutionSettings
from tailedge.signals.engine import ENGINE_FIELDS, Engine, Signaller, engine_rows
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
) -> tuple[list[Signal], list[Signal], Ledger, tuple[HaltSpan, ...]]:
    """The signals as given and as held, their account and its halts."""
    market, controls = Replay(offers), Controls(blocked=frozenset(risk.blocked))
    engine = Signaller(bars.symbols, bars.bar, bars.calendar, strategy, delay=offers.execution.bars_to_fill)
    _warm_up(partial(engine.signals, trade=False), bars.rows(0, windows[0].start), strategy, progress)
    ended: dict[str, list[int]] = defaultdict(list)
    loop = Loop(engine, market, Book(market, strategy, offers.execution), controls)
    limits = RiskManager(risk, bars.calendar) if risk.has_limits else None
    signals, records, halts = list[Signal](), Records(), list[HaltSpan]()
    shown, acts = (iter(own.tolist()) for own in rows_to_show(bars, windows, strategy))
    for block in _blocks(engine, bars, windows, strategy.hold, progress):
        days = block.days.astype(np.int64).tolist()
        for bar, day, show, act in zip(each_bar(block, ENGINE_FIELDS), days, shown, acts, strict=False):
            if limits and day != limits.state.day:
                for halt, _ in loop.lifts(limits, bar.time):
                    halts.append(HaltSpan(controls.halts.pop(halt.limit), bar.time))
            signals += loop.decide(bar, quiet=not act, unseen=not show)
            for symbol in engine.ending:
                ended[symbol].append(market.row)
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
    held = _cut_short(signals, ended, offers.history) if ended else signals
    return signals, held, ledger, tuple(sorted(halts, key=lambda span: span.halt.time))


def _cut_short(signals: list[Signal], ended: dict[str, list[int]], history: PriceHistory) -> list[Signal]:
    """With each hold ending on the next row where the strategy ended its target's."""
    held = []
    for signal, row, column, _ in zip(
        signals, *(own.tolist() for own in history.locate(signals)), strict=True
    ):
        rows, clock = ended[signal.target], history.clocks[column]
        at = bisect_right(rows, row)
        hold = clock.item(rows[at]) - clock.item(row) if at < len(rows) else signal.hold
        held.append(signal._replace(hold=min(signal.hold, hold)))
    return held


def run_engine(
    bars: Bars,
    windows: Sequence[Window],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    progress: Progress = silent,
) -> list[Signal]:
    """The strategy's stage alone: every signal that fits its session, whatever an account could do."""
    engine = Engine(bars.symbols, bars.bar, bars.calendar, strategy, delay=execution.bars_to_fill)
    before = bars.rows(0, windows[0].start)
    _warm_up(lambda time, fields: engine.step(time, *fields, trade=False), before, strategy, progress)
    rows = (
        row for block in _blocks(engine, bars, windows, strategy.hold, progress) for row in engine_rows(block)
    )
    return [signal for time, fields in rows for signal in engine.step(time, *fields).signals]


def _warm_up(
    show: Callable[[int, Any], object], bars: Bars, strategy: StrategySettings, progress: Progress
) -> None:
    """Show the strategy the bars before the first that it trades."""
    # Until it has rules a built-in strategy remembers nothing: only the engine's last close matters.
    history = last_closes(bars) if strategy.name in BUILT_IN else bars
    for done, row in enumerate(engine_rows(history), 1):
        show(*row)
        if len(history) > _ROWS_PER_UPDATE and (not done % _ROWS_PER_UPDATE or done == len(history)):
            progress("Showing the strategy its history", done, len(history))


def _blocks(
    engine: Signaller | Engine, bars: Bars, windows: Sequence[Window], hold: int | None, progress: Progress
) -> Iterator[Bars]:
    """The traded rows. The engine gets each window's rules just before them."""
    first, total = windows[0].start, windows[-1].stop - windows[0].start
    progress("Trading", 0, total)
    for window in windows:
        engine.set_rules(window.rules and window.rules.with_hold(hold))
        for start in range(window.start, window.stop, _ROWS_PER_UPDATE):
            yield bars.rows(start, stop := min(start + _ROWS_PER_UPDATE, window.stop))
            progress("Trading", stop - first, total)
