"""Live signals, each followed as a trade of its own, by market orders and without levels.

That is the gain which it foretold. `outcomes.py` gives the same for past signals.
"""

from collections.abc import Collection, Iterable, Iterator

from msgspec import Struct, field

from tailedge.core.jumps import booked
from tailedge.execution.fills import holding_return
from tailedge.execution.instrument import Instrument
from tailedge.execution.tape import Tape
from tailedge.strategies.protocol import Signal


class Trade(Struct):
    signal: Signal
    begins: int
    ends: int
    """With `begins`, on its target's bar clock."""
    entry: float | None = None
    day: int = 0
    """That of its entry."""
    jumps: list[float] = field(default_factory=list)


def follow(trades: list[Trade], signals: Iterable[Signal], tape: Tape) -> Iterator[tuple[Signal, float]]:
    """Take the tape's latest bar and its signals, and yield those that end on it, with their gross gains."""
    for signal in signals:
        own = _instrument(signal, tape)
        if signal.direction > 0 or not own.long_only:
            begins = tape.clock.of(signal.target) + own.lag
            trades.append(Trade(signal, begins, begins + signal.hold))
    open_trades, trades[:] = trades.copy(), []
    for trade in open_trades:
        if (now := tape.clock.of(trade.signal.target)) >= trade.ends and trade.entry is None:
            continue
        if (gain := _step(trade, now, tape)) is None:
            trades.append(trade)
        else:
            yield trade.signal, gain


def cut_short(
    trades: list[Trade], tape: Tape, symbols: Collection[str] | None, *, at_once: bool = True
) -> None:
    """The holds on these symbols, or on all, have been ended. A halt or a block waits for no delay."""
    for trade in trades:
        if symbols is None or trade.signal.target in symbols:
            lag = 0 if at_once else _instrument(trade.signal, tape).lag
            trade.ends = min(trade.ends, tape.clock.of(trade.signal.target) + lag)


def _instrument(signal: Signal, tape: Tape) -> Instrument:
    """A gain is expected on attainable prices, however the account fills."""
    return tape.instrument(tape.columns[signal.target], on_offer=signal.expected_bps is not None)


def _step(trade: Trade, now: int, tape: Tape) -> float | None:
    """The gain, if the trade ends on this bar."""
    column, side, entered = tape.columns[trade.signal.target], trade.signal.direction, trade.entry is not None
    if not tape.has_jumps and now < (trade.ends if entered else trade.begins):
        return None
    own, jump = _instrument(trade.signal, tape), tape.jump(column)
    after_fill = jump is not None and jump.after_open and own.fill.at_open
    if jump and entered and not after_fill:
        trade.jumps.append(jump.factor)
    found = tape.offer(column, own)
    price: float = found.price * found.adjustment
    if trade.entry is None:
        if now >= trade.begins and found.for_order(side) > 0:
            trade.entry, trade.day = price, tape.day
    elif now >= trade.ends and found.for_order(-side) > 0 and not (own.t_plus_1 and trade.day == tape.day):
        return side * float(holding_return(trade.entry, price * booked(trade.jumps, side)))
    if jump and after_fill and trade.entry is not None:
        trade.jumps.append(jump.factor)
    return None
