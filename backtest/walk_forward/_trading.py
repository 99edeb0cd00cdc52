"""Drives the loop through the windows of a walk forward."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from tailedge.backtest.walk_forward._halts import HaltSpan
from tailedge.backtest.walk_forward._ledger import Ledger, Records
from tailedge.backtest.walk_forward._quiet_bars import rows_to_show
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars, MarketBar, matrices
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
    shown, acts = (own.tolist() for own in rows_to_show(bars, windows, strategy))
    book, fields = loop.book, matrices(traded := offers.history.bars, ENGINE_FIELDS).items()
    for row in _rows(engine, windows, strategy.hold, progress):
        if not (shown[row] or limits or book.netting.holds or book.account.busy or row in market.jump_rows):
            continue
        market.go_to(row)
        bar = MarketBar(traded.times.item(row), bars.symbols, {name: own[row] for name, own in fields})
        if limits and market.day != limits.state.day:
            for halt, _ in loop.lifts(limits, bar.time):
                halts.append(HaltSpan(controls.halts.pop(halt.limit), bar.time))
        signals += loop.decide(bar, quiet=not acts[row], unseen=not shown[row])
        for symbol in engine.ending:
            ended[symbol].append(row)
        if done := loop.settle():
            records.add(row, done)
            controls.ruined = book.account.state.ruined
        if limits:
            limits.book(market.day, loop.gain)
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
    traded = engine_rows(bars.rows(windows[0].start, windows[-1].stop))
    rows = (row for _, row in zip(_rows(engine, windows, strategy.hold, progress), traded, strict=True))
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


def _rows(
    engine: Signaller | Engine, windows: Sequence[Window], hold: int | None, progress: Progress
) -> Iterator[int]:
    """The traded rows, counted from the first. The engine gets each window's rules just before its own."""
    first, total = windows[0].start, windows[-1].stop - windows[0].start
    progress("Trading", 0, total)
    for window in windows:
        engine.set_rules(window.rules and window.rules.with_hold(hold))
        for start in range(window.start, window.stop, _ROWS_PER_UPDATE):
            yield from range(start - first, done := min(start + _ROWS_PER_UPDATE, window.stop) - first)
            progress("Trading", done, total)
