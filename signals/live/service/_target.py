"""How long the published target is good for, by the wall clock, and its message."""

from collections.abc import Mapping
from functools import lru_cache

import msgspec
import numpy as np

from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.time import DAY, HOUR, MINUTE, SECOND, nanoseconds
from tailedge.signals.live.market import Market
from tailedge.signals.live.store.checkpoint import Published
from tailedge.signals.loop import Loop
from tailedge.strategies.netting import Hold
from tailedge.strategies.protocol import Signal
from tailedge.wire.messages import PositionsMessage, wire_time

# The holds that outlive the first one need a new message, which must be there before the old one lapses.
_HANDOVER = SECOND // 2
_SIXTY = [f"{number:02}" for number in range(60)]

encode = msgspec.json.Encoder().encode


class Expiry:
    """Ends the loop's holds when their bars do not come. It is told the time, and reads no clock."""

    def __init__(self, market: Market, loop: Loop, passed: int) -> None:
        self._market, self._loop, self._clock = market, loop, loop.engine.clock
        self._bar = nanoseconds(market.bar)
        # Otherwise holidays, or another market's bars, can move a hold's end and change the order of ends.
        self._regular = self._bar < DAY and not self._clock.mixed
        self._holds: list[Hold] = []
        self._locked: dict[str, float] = {}
        self.passed = passed
        """The wall time that `expire` was last given."""
        self.grace = 0
        """How long after a hold's end the bar that would end it, or renew it, is still waited for."""
        self.early = 0
        """How long before its session's close a hold ends, so that its exit can still be traded."""
        self.due = NEVER
        """The wall time at which `expire` is needed, if no bar has come by then."""
        self.valid_until = NEVER

    def end_of(self, target: str, hold: int) -> int:
        """When a hold ends that has this many bars to go from the last close of its target's market."""
        time = self._clock.last_close(target)
        return (
            time + hold * self._bar if self._bar < DAY else self._market.daily_close_after(target, time, hold)
        )

    def is_over(self, signal: Signal) -> bool:
        return self.end_of(signal.target, signal.hold) <= self.passed

    def lags(self, time: int, now: int) -> bool:
        """Whether `expire(now)` would change which signals of the bar at `time` count as over."""
        return max((now - time) // self._bar, 0) != max((self.passed - time) // self._bar, 0)

    def expire(self, now: int) -> int:
        """End the holds that are over at this wall time. Returns the last one's end, or the last close."""
        book, closes, self.passed = self._loop.book, self._loop.engine.session_closes, now
        ends = {hold: (end := self._end(hold)) - self.early * (end in closes) for hold in book.netting.holds}
        book.end(lambda hold: ends[hold] <= now)
        if (unlocks := self._unlocks()) <= now:
            book.unlock()
        self.update()
        return max([end for end in (*ends.values(), unlocks) if end <= now], default=self._clock.time or 0)

    def follow_bar(self) -> None:
        """`update`, unless the loop's last bar plainly changed nothing."""
        book = self._loop.book
        same = self._regular and book.netting.holds is self._holds and book.locked is self._locked
        if self._loop.held or not same:
            self.update()

    def update(self) -> None:
        """Work out how long the target is good for."""
        self._holds = holds = self._loop.book.netting.holds
        self._locked = self._loop.book.locked
        self.due = self.valid_until = unlocks = self._unlocks()
        if not holds:
            return
        ends = list(map(self._end, (min(holds), max(holds)) if self._regular else holds))
        end = min(ends)
        # No bar is waited for so long that the session would close first.
        closes = self._loop.engine.session_closes & {end, end + self._bar}
        self.due = min(end + self.grace, unlocks, *[close - self.early for close in closes])
        self.valid_until = self.due + _HANDOVER * (max(ends) > end or unlocks != NEVER)

    def _end(self, hold: Hold) -> int:
        return self.end_of(hold.symbol, hold.until - self._clock.of(hold.symbol))

    def _unlocks(self) -> int:
        """When what T+1 has locked may be sold."""
        locked = self._loop.book.locked
        return next_day_opens(self._market.calendar, min(locked), self._loop.market.day) if locked else NEVER


@lru_cache(maxsize=8)
def next_day_opens(calendar: Calendar, symbol: str, day: int) -> int:
    ahead = day * DAY + np.arange(-DAY, 20 * DAY, 15 * MINUTE)
    begins = ahead.item(calendar.trading_days(ahead + 1).astype(np.int64).searchsorted(day, "right"))
    return max(begins, calendar.session_at(symbol, begins + 1)[0])


def positions_body(time: int, before: Mapping[str, float], target: Published, evidence: str | None) -> bytes:
    """A `positions` message. It names the symbols that have just been left, with a weight of 0."""
    weights = dict.fromkeys(before, 0.0) | target.weights
    until = None if target.valid_until is None else stamp(target.valid_until)
    message = PositionsMessage(
        time=stamp(time), weights=weights, late=target.late, valid_until=until, evidence=evidence
    )
    return encode(message)


def stamp(time: int) -> str:
    """A quicker `wire_time`: a bar needs one for its close, its holds' end and their expiry."""
    seconds, fraction = divmod(time, SECOND)
    if fraction:
        return wire_time(time)
    return f"{_hour(seconds // 3600)}{_SIXTY[seconds // 60 % 60]}:{_SIXTY[seconds % 60]}Z"


@lru_cache(maxsize=8)
def _hour(number: int) -> str:
    return wire_time(number * HOUR).removesuffix("00:00Z")
