"""Whether the feed does its job, also for each symbol that is needed. A closed market is not a fault."""

from collections.abc import Collection
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.core.phrases import counted, listed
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


class Absences(NamedTuple):
    silent: tuple[str, ...] = ()
    """They have had prices, and stopped."""
    unknown: tuple[str, ...] = ()
    """They have had none since the service started."""


class SymbolWatch:
    """Counts the bars in a row that each symbol has missed while its own market was open."""

    def __init__(self, calendar: Calendar, bar: int, limit: int) -> None:
        self._calendar, self._daily, self._limit = calendar, bar >= DAY, limit
        self._missed: dict[str, int] = {}
        self._seen: set[str] = set()
        self._sessions: dict[str, tuple[int, int]] = {}
        self._symbols: tuple[str, ...] = ()
        self._without_column: Collection[str] = ()

    def add(self, bar: MarketBar) -> None:
        missed = self._missed
        if not missed and not self._without_column and bar.symbols is self._symbols and bar.fully_priced:
            return
        absent = [bar.symbols[column] for column in np.flatnonzero(~(bar.close > 0)).tolist()]
        self._symbols = bar.symbols
        if len(self._seen) < len(bar.symbols):
            self._seen |= set(bar.symbols).difference(absent)
        absent += [name for name in self._without_column if name not in bar.symbols]
        self._missed = {name: missed.get(name, 0) + self._is_open(name, bar.time) for name in absent}

    def absences(self, needed: set[str]) -> Absences:
        self._without_column = needed.difference(self._symbols)
        names = sorted(name for name in needed if self._missed.get(name, 0) >= self._limit)
        return Absences(
            tuple(name for name in names if name in self._seen),
            tuple(name for name in names if name not in self._seen),
        )

    def fault(self, absences: Absences) -> str:
        """What is wrong; empty if nothing is."""
        silent, unknown = absences
        found = []
        if silent:
            bars = counted(self._limit, "bar")
            found.append(f"Trading depends on {listed(silent, 20)}, with no price for {bars} or more.")
        if unknown:
            found.append(
                f"Trading depends on {listed(unknown, 20)}, which the feed has not sent since the start. "
                f"It sends {listed(sorted(self._seen))}."
            )
        return " ".join(found)

    def _is_open(self, symbol: str, time: int) -> bool:
        if self._daily:
            return True
        session = self._sessions.get(symbol)
        if session is None or time > session[1]:
            session = self._sessions[symbol] = self._calendar.session_at(symbol, time)
        return session[0] < time
