"""The market that the service runs on: its bars and trading days, and how far its feed has got."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from time import monotonic_ns, time_ns
from typing import Self

import numpy as np

from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.core.time import DAY, format_time, from_local, nanoseconds, parse_duration, to_local
from tailedge.signals.live.observer import Event
from tailedge.signals.live.store.journal import JournalReader
from tailedge.wire.clock import is_future

_DAYS_AHEAD = 250  # How far a calendar is asked for trading days. Beyond that every day counts.
_LONGEST_HOLD = 100 * 365  # days


@dataclass(frozen=True)
class Market:
    """The bar size and calendar of a feed, and whether its prices are simulated."""

    bar: timedelta
    calendar: Calendar
    simulated: bool = False

    @classmethod
    def of(cls, journal: JournalReader) -> Self | None:
        """As the service last ran."""
        event = journal.latest("settings")
        return None if event is None else cls.from_settings(event, bool(journal.fact("simulated")))

    @classmethod
    def from_settings(cls, event: Event, simulated: bool = False) -> Self:
        return cls(
            parse_duration(event.details["bar"]), calendar_from_json(event.details["calendar"]), simulated
        )

    def day_of(self, time: int) -> np.datetime64:
        day: np.datetime64 = self.calendar.trading_days(np.array([time]))[0]
        return day

    def day_number(self, time: int) -> int:
        return int(self.day_of(time).astype(np.int64))

    def open_day(self, symbols: Sequence[str], time: int | None) -> np.datetime64:
        """The first trading day that still has bars to come at `time`, or now."""
        return self.day_of(self.next_close(symbols, time_ns() if time is None else time))

    def same_day_until(self, time: int) -> int:
        return self.calendar.same_day_until(time, nanoseconds(self.bar))

    def next_close(self, symbols: Sequence[str], time: int) -> int:
        """When the bar after the one at `time` is due."""
        bar = nanoseconds(self.bar)
        opens = min(
            (self.calendar.session_at(one, time + 1)[0] for one in self._one_each(symbols)), default=0
        )
        return (max(opens, time) if opens < NEVER and bar < DAY else time) + bar

    def days_since(self, symbols: Sequence[str], start: int, time: int) -> int:
        """How many trading days the calendar has after that of `start`, up to and with that of `time`."""
        first, last = self.day_of(start), self.day_of(time)
        if last <= first:
            return 0
        if self.calendar.always_open:
            return int((last - first) / np.timedelta64(1, "D"))
        return len({last, *self._days_after(symbols, start, time)})

    def daily_close_after(self, symbol: str, time: int, bars: int) -> int:
        """For bars of a day or more: the close `bars` bars after `time`, at the same local time."""
        ahead, zone = bars * nanoseconds(self.bar), self.calendar.timezone
        if bars and nanoseconds(self.bar) == DAY and not self.calendar.always_open:
            known = self._days_after([symbol], time, time + (2 * min(bars, _DAYS_AHEAD) + 14) * DAY)[:bars]
            if known:
                ahead += (int((known[-1] - self.day_of(time)) / np.timedelta64(1, "D")) - len(known)) * DAY
        local = to_local(np.array([time]), zone) + min(ahead, _LONGEST_HOLD * DAY)
        return int(from_local(local, zone)[0])

    def _days_after(self, symbols: Sequence[str], start: int, end: int) -> list[np.datetime64]:
        """The trading days after that of `start` which have a session before `end`, in order."""
        days: set[np.datetime64] = set()
        for symbol in self._one_each(symbols):
            found = self.calendar.sessions(symbol, start, end)
            # A session may last for days, as those of currencies do.
            for opened, closed in zip(found.opens.tolist(), found.closes.tolist(), strict=True):
                inside = np.arange(min(closed, end), max(opened, start), -DAY)[::-1]
                days.update(self.calendar.trading_days(inside.copy()))
        first = self.day_of(start)
        return sorted(day for day in days if day > first)

    def _one_each(self, symbols: Sequence[str]) -> list[str]:
        return [symbols[group[0]] for group in self.calendar.group(symbols)]


@dataclass
class FeedProgress:
    """How far the feed has got. A fit may see nothing later, since `data` may hold a replay's future."""

    last_bar: int | None = None
    day_begun: int | None = None
    """The first close of the latest trading day, known just before that bar is journalled."""
    real_time: bool = False
    """Whether bars have ever come as they closed."""
    heard: int | None = None
    """When `last_bar` came, by `monotonic_ns`; None if that was before this process began."""

    @classmethod
    def of(cls, journal: JournalReader) -> Self:
        return cls(journal.last_bar(), journal.fact("day_begun"), bool(journal.fact("real_time")))

    def feed_time(self) -> int | None:
        """The time by the feed: its last close, and what has passed since. No change of a clock moves it."""
        if self.last_bar is None or self.heard is None:
            return None
        return self.last_bar + monotonic_ns() - self.heard

    def clock_fault(self, now: int) -> str:
        """Why nothing may be held or fitted at this wall time; empty unless the last bar is later."""
        if self.last_bar is None or not is_future(self.last_bar, now):
            return ""
        return (
            f"The journal's last bar closed at {format_time(self.last_bar)}, which is in the future by this "
            "machine's clock. Nothing is held or fitted until the clock reaches it. If the clock is wrong, "
            "set it. If the bar was wrong and you cannot wait, stop the service and restore a backup; or "
            "move journal.sqlite out of live.state, start the service, and run `tailedge resume`."
        )

    def horizon(self) -> int | None:
        """The last close that is not in the future; None for no limit."""
        if self.real_time:
            # A clock that leaps ahead must not end a day whose bars are still coming.
            return min(time_ns(), self.feed_time() or NEVER)
        return self.day_begun - 1 if self.last_bar is None and self.day_begun else self.last_bar

    def boundary(self, market: Market, symbols: tuple[str, ...]) -> int | None:
        """The start of the first trading day that is not over; None before any bar."""
        if self.last_bar is None or self.day_begun is None:
            return self.day_begun
        upcoming = max(market.next_close(symbols, self.last_bar), self.horizon() or 0)
        return upcoming if market.day_of(upcoming) > market.day_of(self.day_begun) else self.day_begun

    def next_bar(self, market: Market, symbols: tuple[str, ...]) -> int | None:
        """When the next bar is expected; None if it may be at any time."""
        if self.last_bar is None:
            return self.day_begun
        return max(market.next_close(symbols, self.last_bar), self.horizon() or 0)
