"""The compiled state machine behind `TickBuilder`. Each symbol's bars depend on its own ticks alone."""

from typing import Any

import numpy as np

from tailedge.core.bars import Flags, Floats
from tailedge.core.fields import FIELDS, STORED
from tailedge.core.jobs.compiling import cached_njit
from tailedge.core.time import DAY, HOUR, MINUTE, SECOND, Times
from tailedge.feeds.files.limits import NO_PRICE

GRACE = SECOND
"""Exchanges stamp a session's last snapshot up to this long after its close."""
AUCTION = 5 * MINUTE
"""A tick this shortly before an open is the opening auction's."""
_OVERNIGHT = 4 * HOUR
_THROUGH = 1e-9  # An ask at a resting purchase's price leaves no queue there, so it counts as just below.

_LAST = [name for name in STORED if FIELDS[name].kind in ("price", "size") and FIELDS[name].merge == "last"]
LATEST = [name for name in _LAST if name not in ("close", "bid", "ask")]
"""The other fields that a bar takes from its last tick, such as a quoted size."""


def _record(integers: str, floats: str) -> np.dtype[np.void]:
    numbers = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype([*numbers, ("latest", "f8", (len(LATEST),))])


TICK = _record("symbol contract time open close previous_close flags", "last bid ask volume")
"""A tick with its session (the next one, if it lies in none) and the close of the session before that."""
CUMULATIVE, OPENS_DAY, SUSPENDED, SAMPLED = 1, 2, 4, 8

REACH = ("hit_price", "hit_volume", "lift_price", "lift_volume")
BAR = _record(
    "symbol time roll suspended",
    "close open high low bid ask volume late_bid late_ask late_age " + " ".join(REACH),
)
"""A time of 0 marks an empty place, here and in a tick."""

STATE = np.dtype([("counter", np.float64), ("counted", np.int64), ("price", np.float64)])
"""A symbol's cumulative volume, the close of the session that it was seen in, and its standing price."""
ACCEPTED, PENDING = 0, 1
"""A symbol's two places for ticks: the last one taken, and one that waits to be confirmed."""
OPEN, SEALED = 0, 1
"""The bar that ticks go into, and the one before it while its late quote is awaited."""

# Places in the array of whole numbers that all symbols share.
LENGTH, QUIET, LATENCY, TRACE, CLOCK, RELEASED, WRITTEN, OUTSIDE, STALE, LATE, UNPRICED = range(11)


@cached_njit(nogil=True)
def feed(batch: Any, ticks: Any, bars: Any, states: Any, shared: Any, out: Any, room: int) -> int:
    """Take ticks while `out` has more than `room` free places, and return how many were taken."""
    for position in range(len(batch)):
        if shared[WRITTEN] + room > len(out):
            return position
        tick = batch[position]
        own, state = ticks[tick.symbol], states[tick.symbol]
        crossed = _clean(tick)
        if tick.time < tick.open - AUCTION:
            shared[OUTSIDE] += 1
            if own[PENDING].time and own[PENDING].time < tick.time:
                _resolve_pending(own, bars[tick.symbol], state, shared, out, tick.time)
            # A night that the calendar leaves out still adds to the day's count.
            traded = tick.flags & CUMULATIVE and tick.volume >= 0 and tick.volume != state.counter
            if traded and tick.open - tick.time > _OVERNIGHT:
                state.counter, state.counted = tick.volume, tick.close
            continue
        if np.isnan(tick.last) and np.isnan(tick.bid) and np.isnan(tick.ask):
            shared[UNPRICED] += 1
            if not crossed:  # That has no price either, but it ends the quote before it.
                continue
        # Two trades may be alike in every way; two snapshots that are alike are one.
        trade = not tick.flags & CUMULATIVE and tick.volume > 0
        repeated = not trade and tick.time == own[PENDING].time and _same(tick, own[PENDING])
        if repeated or _is_resent(tick, own[ACCEPTED]):
            shared[STALE] += 1
            continue
        if own[PENDING].time:
            _resolve_pending(own, bars[tick.symbol], state, shared, out, max(tick.time, tick.open))
        if _skips_ahead(tick, own[ACCEPTED]):
            own[PENDING] = tick
        else:
            _take(tick, own, bars[tick.symbol], state, shared, out)
    return len(batch)


@cached_njit(nogil=True)
def advance(time: int, ticks: Any, bars: Any, states: Any, shared: Any, out: Any) -> None:
    """Write every bar that is complete at `time`."""
    for symbol in range(len(states)):
        own = ticks[symbol]
        if own[PENDING].time and own[PENDING].time < time:
            _resolve_pending(own, bars[symbol], states[symbol], shared, out, time)
        _close_until(time, own[ACCEPTED], bars[symbol], shared, out)


@cached_njit()
def _clean(tick: Any) -> bool:
    """Blank what cannot be a price or a volume, and say whether the quote was crossed."""
    if not 0 < tick.last < NO_PRICE:
        tick.last = np.nan
    if not 0 < tick.bid < NO_PRICE:
        tick.bid = np.nan
    if not 0 < tick.ask < NO_PRICE:
        tick.ask = np.nan
    crossed: bool = tick.bid > tick.ask
    if crossed:
        tick.bid = tick.ask = np.nan
    if not 0 <= tick.volume < NO_PRICE:
        tick.volume = np.nan
    return crossed


@cached_njit()
def _same(tick: Any, other: Any) -> bool:
    pairs = (tick.last, other.last), (tick.bid, other.bid), (tick.ask, other.ask), (tick.volume, other.volume)
    for a, b in pairs:  # noqa: SIM110 (Numba cannot compile `all` over a generator)
        if a != b and not (np.isnan(a) and np.isnan(b)):
            return False
    return True


@cached_njit()
def _is_resent(tick: Any, accepted: Any) -> bool:
    """The last snapshot again, under a later date."""
    elapsed = tick.time - accepted.time
    return bool(elapsed > 0 and elapsed % DAY == 0 and _same(tick, accepted))


@cached_njit()
def _skips_ahead(tick: Any, accepted: Any) -> bool:
    """Whether the tick is its symbol's first, or skips much trading time.

    A wrongly dated snapshot looks like that, and would make every true tick after it seem old. So such a
    tick waits until the next one, or the clock, confirms it.
    """
    if not accepted.time:
        return True
    if tick.close <= accepted.close:
        return bool(tick.time - accepted.time > AUCTION)
    return bool(tick.previous_close != accepted.close or tick.time - tick.open > AUCTION)


@cached_njit()
def _resolve_pending(own: Any, bars: Any, state: Any, shared: Any, out: Any, now: int) -> None:
    """Take or drop the pending tick, now that the time is known."""
    pending = own[PENDING]
    left_over = not own[ACCEPTED].time and now - pending.time > _OVERNIGHT
    if left_over or pending.time > now + MINUTE:
        shared[STALE] += 1
    else:
        _take(pending, own, bars, state, shared, out)
    pending.time = 0


@cached_njit()
def _take(tick: Any, own: Any, bars: Any, state: Any, shared: Any, out: Any) -> None:
    accepted, bar, length = own[ACCEPTED], bars[OPEN], shared[LENGTH]
    # Some gateways stamp 80 ms as .800. The day's count then shows which tick came later.
    if tick.flags & CUMULATIVE and tick.volume > accepted.volume and 0 < accepted.time - tick.time < GRACE:
        tick.time = accepted.time
    closes = min((max(tick.time, tick.open) // length + 1) * length, tick.close)
    if closes <= shared[RELEASED] or closes < bar.time or tick.time < accepted.time - GRACE:
        shared[LATE] += 1
        return
    _close_until(tick.time, accepted, bars, shared, out)
    if bar.time != closes:
        if bar.time:  # An auction that follows a very short break.
            _close_until(bar.time + GRACE, accepted, bars, shared, out)
        bar.symbol, bar.time, bar.roll, bar.open, bar.volume = tick.symbol, closes, 0, np.nan, np.nan
    if np.isnan(bar.open):
        bar.suspended = 0
    bar.suspended |= tick.flags & SUSPENDED
    if accepted.contract and tick.contract and tick.contract != accepted.contract:
        bar.roll, bar.open, state.counted, state.price = 1, np.nan, 0, np.nan
    traded = _traded(tick, state, closes - tick.open <= length)
    if traded >= 0:
        bar.volume = traded if np.isnan(bar.volume) else bar.volume + traded
    if np.isnan(bar.open):
        _reach_afresh(bar, tick.bid, tick.ask)
    _reach(bar, tick, traded)
    if tick.time < accepted.time:
        return

    mid = (tick.bid + tick.ask) / 2
    if mid > 0 or tick.last > 0:
        state.price = mid if mid > 0 else tick.last
    elif tick.close != accepted.close or tick.time - accepted.time > shared[QUIET]:
        state.price = np.nan
    bar.close, bar.bid, bar.ask = state.price, tick.bid, tick.ask
    if np.isnan(bar.open):
        bar.open = bar.high = bar.low = state.price
    elif state.price > 0:
        bar.high, bar.low = max(bar.high, state.price), min(bar.low, state.price)
    for at in range(len(tick.latest)):
        bar.latest[at] = tick.latest[at]
    if bars[SEALED].time:
        bars[SEALED].late_bid, bars[SEALED].late_ask = tick.bid, tick.ask
        bars[SEALED].late_age = max(bars[SEALED].time + shared[LATENCY] - tick.time, 0) / SECOND
    own[ACCEPTED] = tick
    shared[CLOCK] = max(shared[CLOCK], tick.time)
    if shared[TRACE]:
        # The price goes out among the bars, from which its negative symbol tells it apart.
        price = out[shared[WRITTEN]]
        price.symbol, price.close = ~tick.symbol, state.price
        price.time = min(max(tick.time, tick.open), tick.close - 1)
        shared[WRITTEN] += 1


@cached_njit(inline="always")
def _reach_afresh(bar: Any, bid: float, ask: float) -> None:
    bar.hit_price, bar.hit_volume = ask * (1 - _THROUGH), 0.0
    bar.lift_price, bar.lift_volume = bid * (1 + _THROUGH), 0.0


@cached_njit(inline="always")
def _reach(bar: Any, tick: Any, traded: float) -> None:
    """Extend the prices at which the bar could have met a resting order."""
    # Beside a quote, a `last` without a volume may be an old trade's.
    bare = np.isnan(traded) and np.isnan(tick.bid) and np.isnan(tick.ask) and not tick.flags & SAMPLED
    # An opening auction's trades came before any order of ours.
    trade = tick.last if (traded > 0 or bare) and tick.time >= tick.open else np.nan
    low = np.fmin(bar.hit_price, np.fmin(trade, tick.ask * (1 - _THROUGH)))
    high = np.fmax(bar.lift_price, np.fmax(trade, tick.bid * (1 + _THROUGH)))
    volume = traded if traded > 0 else 0.0
    bar.hit_volume = bar.hit_volume * (low == bar.hit_price) + volume * (low == trade)
    bar.lift_volume = bar.lift_volume * (high == bar.lift_price) + volume * (high == trade)
    bar.hit_price, bar.lift_price = low, high


@cached_njit()
def _traded(tick: Any, state: Any, first_bar: bool) -> float:
    """The volume since the symbol's previous tick."""
    count: float = tick.volume
    if not tick.flags & CUMULATIVE or np.isnan(count):
        return count
    before, counted = state.counter, state.counted
    new_day = tick.flags & OPENS_DAY and counted != tick.close
    if counted and not new_day and before / 2 <= count < before and counted == tick.close:
        return 0.0  # Two snapshots of one second, out of order.
    state.counter, state.counted = count, tick.close
    if new_day or not counted:
        # Joining in mid-session, the count so far belongs to bars that were never seen.
        return count if new_day and first_bar else 0.0
    return float(count - before) if count >= before else count


@cached_njit()
def _close_until(time: int, accepted: Any, bars: Any, shared: Any, out: Any) -> None:
    """Seal the bars that end by `time`. While the symbol is quiet, each next one repeats its quote."""
    bar, sealed, length = bars[OPEN], bars[SEALED], shared[LENGTH]
    while True:
        if sealed.time and (
            time > sealed.time + shared[LATENCY] or sealed.time == accepted.close or not shared[LATENCY]
        ):
            if sealed.close > 0:
                out[shared[WRITTEN]] = sealed
                shared[WRITTEN] += 1
            sealed.time = 0
        if not bar.time or time < bar.time + (GRACE if bar.time == accepted.close else 0):
            return
        bar.late_bid, bar.late_ask = bar.bid, bar.ask
        bar.late_age = max(bar.time + shared[LATENCY] - accepted.time, 0) / SECOND
        bars[SEALED] = bar
        following = min(bar.time + length, accepted.close)
        if following == bar.time or following - accepted.time > shared[QUIET]:
            bar.time = 0
        else:
            # Times zero, because a volume that was never known stays unknown.
            bar.time, bar.roll, bar.open, bar.volume = following, 0, np.nan, bar.volume * 0
            bar.suspended = accepted.flags & SUSPENDED
            _reach_afresh(bar, bar.bid, bar.ask)


@cached_njit(nogil=True)
def telling_rows(times: Times, prices: Floats, segments: Floats, step: int, cuts: Times) -> Flags:
    """The rows with the first, the highest, the lowest and the last price of each stretch.

    Of prices sampled many times a bar, only these shape the bar, and picking them first spares `feed`.
    A stretch ends at every multiple of `step`, at each of the sorted `cuts`, and with its segment.
    """
    keep = np.zeros(len(times), np.bool_)
    high = low = last = -1
    start = end = cut = 0
    for row in range(len(times)):
        if not 0 < prices[row] < NO_PRICE:
            continue
        if last < 0 or not start <= times[row] < end or segments[row] != segments[last]:
            if last >= 0:
                keep[high] = keep[low] = keep[last] = True
            keep[row], high, low, start = True, row, row, times[row]
            end = (start // step + 1) * step
            while cut < len(cuts) and cuts[cut] <= start:
                cut += 1
            end = min(end, cuts[cut]) if cut < len(cuts) else end
        high = row if prices[row] > prices[high] else high
        low = row if prices[row] < prices[low] else low
        last = row
    if last >= 0:
        keep[high] = keep[low] = keep[last] = True
    return keep
