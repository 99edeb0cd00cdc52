"""Whether the feed is doing its job. A closed market is not a fault."""

from datetime import timedelta

import numpy as np

from tailedge.core.calendars.base import Calendar
from tailedge.core.time import DAY, SECOND, format_duration, nanoseconds
from tailedge.feeds.live.lag import FeedLag
from tailedge.wire.clock import SKEW

_RECONNECT = 5 * SECOND
_MOST_AHEAD = 2.0  # seconds


class FeedWatch:
    """It has no clock: every `now` is nanoseconds since the epoch."""

    def __init__(self, address: str, bar: timedelta, silence: timedelta | None, now: int) -> None:
        self._address, self._daily = address, nanoseconds(bar) >= DAY
        # Daily bars must be allowed a long weekend.
        usual = nanoseconds(bar) + 4 * DAY if self._daily else max(3 * nanoseconds(bar), 30 * SECOND)
        self._limit = usual if silence is None else nanoseconds(silence)
        self._last_bar = now
        self._last_connected: int | None = None
        self.market_open = True
        self._closed_at = 0

    def shift(self, step: int) -> None:
        """The clock has been set forward or back by `step`, which is no time that has passed."""
        self._last_bar += step
        self._closed_at += step
        if self._last_connected is not None:
            self._last_connected += step

    def heard(self, now: int) -> None:
        self._last_bar = self._last_connected = now

    def fault(
        self, now: int, calendar: Calendar, symbols: tuple[str, ...], *, connected: bool, replay: bool = False
    ) -> str:
        """What is wrong; empty if nothing is. A replay must be connected at any hour."""
        if connected:
            self._last_connected = now
        names = [symbols[group[0]] for group in calendar.group(symbols)] or [""]
        self.market_open = any(calendar.is_open(name, now) for name in names)
        if not self.market_open:
            self._closed_at = now
        gone = self._last_connected is None or now - self._last_connected > _RECONNECT
        if gone and replay:
            return f"No feed is connected at {self._address}: the replay has stopped."
        if not self.market_open:
            return ""
        if gone:
            return f"No feed is connected at {self._address}, and the market is open."
        if now - self._last_bar > self._limit and self._silent_for(now, calendar, names) > self._limit:
            return (
                f"The feed has given no bar for over {format_duration(self._limit)}, and the market is open."
            )
        return ""

    def lag_fault(self, lag: FeedLag, limit: timedelta, *, real_time: bool, historic: bool = False) -> str:
        """A feed that is days old, and never was on time, is a replay. Hours are more likely a wrong zone."""
        seconds = lag.seconds
        if seconds is None:
            return ""
        # Also while the market seems closed, since that is judged by the clock which is in doubt.
        if -seconds > _MOST_AHEAD and lag.measured_at > self._closed_at - self._limit:
            return (
                f"Prices are stamped {-seconds:,.0f} s ahead of this machine's clock, and those over "
                f"{format_duration(SKEW)} ahead are dropped. Check both clocks."
            )
        if historic or lag.measured_at <= self._closed_at or (not real_time and seconds > DAY / SECOND):
            return ""
        if seconds > limit.total_seconds():
            return (
                f"Prices arrive {seconds:,.0f} s after their stamps, and live.max_lag is "
                f"{format_duration(limit)}. The feed is slow, or a clock is wrong."
            )
        return ""

    def _silent_for(self, now: int, calendar: Calendar, names: list[str]) -> int:
        """Only trading time counts, so that a session's first minute is not blamed for the night."""
        if self._daily:
            return now - self._last_bar
        found = [calendar.sessions(name, self._last_bar, now) for name in names]
        return max(
            int((np.minimum(s.closes, now) - np.maximum(s.opens, self._last_bar)).sum()) for s in found
        )


def skew_fault(skew: float | None) -> str:
    if skew is None or abs(skew) <= SKEW / SECOND:
        return ""
    side = "ahead of" if skew > 0 else "behind"
    return f"The publisher's clock is {abs(skew):,.0f} s {side} this machine's. Set both by NTP."
