"""The live loop's account as people see it: its trades, its curve, and what each rule has earned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from tailedge.core.jumps import booked, in_doubt
from tailedge.core.phrases import counted, listed
from tailedge.core.time import DAY
from tailedge.execution.carry import NO_FUNDING
from tailedge.execution.following import Trade, cut_short, follow
from tailedge.execution.orders import Entry, Fill
from tailedge.execution.tape import Tape
from tailedge.signals.live.evidence import PaperRecord
from tailedge.signals.live.store.tables import PaperTrade
from tailedge.signals.loop import Loop
from tailedge.strategies.protocol import Signal

RuleKey = tuple[str, str, str, int, int]
"""Leader, side, target, direction and hold."""

_CURVE_POINTS = 400
_UNFILLED = 10  # A few entries in a row may fail honestly, on a stale bar or at a price limit.
# For each setting that the feed may not serve: what is missing, and what happens instead.
_FALLBACKS = {
    "fill": ("The feed has no opens", "fills at the close before"),
    "cross_spread": ("The feed has no quotes", "crosses none"),
    "impact": ("The feed has no volumes", "pays no impact"),
    "max_participation": ("The feed has no volumes", "fills any size"),
    "spread_ticks": ("No tick is known", "assumes no spread"),
}
_NO_LATE_QUOTES = (
    "Live bars carry no quotes from after the close, so the paper account ignores execution.latency_ms and "
    "fills at the closing quotes. Its profit is too high by that delay."
)


@dataclass(frozen=True)
class PaperResult:
    """The account at one moment, safe to read from another thread."""

    capital: float
    since: int | None = None
    profit: float = 0.0
    day_profit: float = 0.0
    costs: float = 0.0
    baseline_return: float = 0.0
    positions: Mapping[str, float] = field(default_factory=dict)
    gains: Mapping[RuleKey, tuple[int, float]] = field(default_factory=dict)
    """The finished signals, and their mean gross basis points."""
    curve: tuple[tuple[int, float, float], ...] = ()
    """Close time, the account's return and the baseline's."""
    funding: float = 0.0


class PaperState(msgspec.Struct):
    curve: list[tuple[int, float, float]] = msgspec.field(default_factory=list)
    bars: int = 0
    stride: int = 1
    """The bars from one point of the curve to the next."""
    profit: float = 0.0
    profit_yesterday: float = 0.0
    trades: list[Trade] = msgspec.field(default_factory=list)
    gains: dict[RuleKey, tuple[int, float]] = msgspec.field(default_factory=dict)
    """The finished signals, and the sum of their gross gains."""
    jumps: dict[int, list[float]] = msgspec.field(default_factory=dict)
    """Those that the baseline has met, by column."""
    missed: dict[str, tuple[int, int]] = msgspec.field(default_factory=dict)
    """For each symbol: how many bars had a signal since its last fill, and the last of them."""
    drag: float = 0.0
    """Costs less funding, up to the last bar."""
    drag_yesterday: float = 0.0
    record: PaperRecord = msgspec.field(default_factory=PaperRecord)


class Paper:
    """It begins with the first bar that could give a signal, where a backtest starts too."""

    def __init__(self) -> None:
        self._fills: list[PaperTrade] = []

    def open(self, loop: Loop, tape: Tape, state: PaperState | None) -> None:
        self._loop, self._tape, self.state = loop, tape, state or PaperState()

    @property
    def fallbacks(self) -> dict[str, str]:
        """A sentence for each execution setting that the feed cannot serve."""
        notes = {"latency_ms": _NO_LATE_QUOTES} if self._loop.book.execution.latency_ms else {}
        if bars := self._loop.book.account.state.obstacles.bars_without_funding:
            notes["funding"] = NO_FUNDING(bars=counted(bars, "bar"))
        for key, symbols in self._tape.unserved.items() if self.state.curve else ():
            missing, instead = _FALLBACKS[key]
            notes[key] = (
                f"{missing} for {listed(symbols)}, so execution.{key} cannot be served. The paper account "
                f"{instead} there. Risk limits still act, on a profit that may be too high."
            )
        return notes

    @property
    def unfilled(self) -> list[str]:
        """The symbols whose signals bring no fills, as long as the last one is at most a day old."""
        most, since = _UNFILLED + self._loop.book.execution.delay, (self._tape.clock.time or 0) - DAY
        return sorted(
            name for name, (bars, last) in self.state.missed.items() if bars >= most and last >= since
        )

    def add(self, done: Sequence[Entry]) -> Sequence[tuple[Signal, float]]:
        """Take what the loop's last bar did. Returns the signals that ended on it, with their gains."""
        state, loop, tape = self.state, self._loop, self._tape
        if not tape.state.recent:
            return ()
        if tape.state.bars_today == 1 and state.bars:
            self._end_day()
        account, bar = loop.book.account.state, loop.bar
        state.profit, state.drag = loop.profit, account.costs - account.funding
        for fill in done:
            if isinstance(fill, Fill):
                symbol, scale = bar.symbols[fill.column], tape.state.adjustments.item(fill.column)
                units = scale / fill.rate
                real = fill.amount * units, fill.price / scale, fill.mid / scale
                self._fills.append(PaperTrade(bar.time, symbol, *real, fill.fees, fill.position * units))
                state.missed.pop(symbol, None)
                state.record.flattered |= tape.execution.fill != "attainable" or tape.stated[fill.column].free
        for symbol in (
            {signal.target for signal in loop.held} if loop.book.execution.order == "market" else ()
        ):
            if symbol in loop.book.target and tape.columns[symbol] not in account.positions:
                state.missed[symbol] = state.missed.get(symbol, (0, 0))[0] + 1, bar.time
        if tape.has_jumps and (jumps := bar.values.get("scale_jump")) is not None:
            for column in np.flatnonzero(in_doubt(jumps) & (tape.marks_before > 0)).tolist():
                state.jumps.setdefault(column, []).append(jumps.item(column))
        if state.bars % state.stride == 0:
            state.curve.append(self._point())
            # Halving keeps the whole history, evenly spaced, in bounded memory.
            if len(state.curve) > _CURVE_POINTS:
                state.curve, state.stride = state.curve[::2], 2 * state.stride
        state.bars += 1
        if loop.engine.ending:
            cut_short(state.trades, tape, loop.engine.ending, at_once=False)
        if not (loop.held or state.trades):
            return ()
        finished = list(follow(state.trades, [*loop.held, *self._first_bars()], tape))
        for signal, gain in finished:
            key = signal.leader, signal.side, signal.target, signal.direction, signal.hold
            count, total = state.gains.get(key, (0, 0.0))
            state.gains[key] = count + 1, total + gain
        return [(signal, gain) for signal, gain in finished if signal.weight]

    def take_trades(self) -> list[PaperTrade]:
        """The fills since this was last called."""
        fills, self._fills = self._fills, []
        return fills

    def result(self) -> PaperResult:
        state, book, marks = self.state, self._loop.book, self._tape.marks
        if not state.curve:
            return PaperResult(book.execution.capital)
        symbols, point, held = list(self._tape.columns), self._point(), book.account.state.positions
        return PaperResult(
            book.execution.capital,
            state.curve[0][0],
            self._loop.profit,
            self._loop.profit - state.profit_yesterday,
            book.account.state.costs,
            point[2],
            {symbols[column]: units * marks.item(column) for column, units in held.items()},
            {key: (count, total / count * 1e4) for key, (count, total) in state.gains.items()},
            (*state.curve, point),
            book.account.state.funding,
        )

    def _first_bars(self) -> list[Signal]:
        """Rules without a hold were trained on one bar. Weightless copies measure that in longer holds."""
        rules = self._loop.engine.rules
        if not (rules and rules.rules and rules.rules[0].hold is None):
            return []
        return [signal._replace(hold=1, weight=0.0) for signal in self._loop.held if signal.hold > 1]

    def _end_day(self) -> None:
        state, capital = self.state, self._tape.execution.capital
        net = state.profit - state.profit_yesterday
        state.record.add_day(net / capital, (net + (state.drag - state.drag_yesterday)) / capital)
        state.record.flattered |= bool(net and self.fallbacks)
        state.profit_yesterday, state.drag_yesterday = state.profit, state.drag

    def _point(self) -> tuple[int, float, float]:
        """The baseline holds equal amounts of every tradable symbol, each bought at its first price."""
        tape, execution = self._tape, self._loop.book.execution
        growth = tape.marks / tape.state.first_marks
        for column, jumps in self.state.jumps.items():
            growth[column] *= booked(jumps, 1)
        growth = growth[~np.isnan(growth) & tape.tradable]
        baseline = float(growth.mean() - 1) if len(growth) else 0.0
        return tape.clock.time or 0, self._loop.profit / execution.capital, baseline
