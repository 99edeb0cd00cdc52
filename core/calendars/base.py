"""The calendar interface that bars, the engine and the live service rely on."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.time import DAY, HOUR, Days, Times, from_local, to_local

NEVER = int(np.iinfo(np.int64).max)


@dataclass(frozen=True)
class Sessions:
    """Periods of continuous trading, in order. A bar belongs to one if `open < its close time <= close`."""

    opens: Times
    closes: Times


class Calendar(ABC):
    """When each symbol trades, and which trading day a time belongs to."""

    name: str
    timezone: str
    always_open: bool = False
    is_mixed: bool = False
    """Whether it holds several markets, whose bars may close at different times."""

    @abstractmethod
    def sessions(self, symbol: str, start: int, end: int) -> Sessions:
        """Every session that closes at or after `start` and opens at or before `end`, in full."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """What `calendar_from_json` needs to build this calendar again."""

    def trading_days(self, times: Times) -> Days:
        """The trading day of each bar close. Never decreasing, and the same for every symbol."""
        return (to_local(times - 1, self.timezone) // DAY).astype("datetime64[D]")

    def same_day_until(self, time: int, bar: int) -> int:
        """A moment up to which every close shares the trading day of `time`. It spares asking at each bar."""
        ahead = np.arange(time, time + DAY, max(bar, DAY // 288))
        days = self.trading_days(ahead)
        return int(ahead[days == days[0]][-1])

    def schedule_key(self, symbol: str) -> Hashable:
        """Equal for symbols that share all their sessions, so that callers look them up once."""
        return None

    def group(self, symbols: Sequence[str]) -> list[list[int]]:
        """The positions in `symbols`, gathered by shared schedule."""
        groups: dict[Hashable, list[int]] = {}
        for column, symbol in enumerate(symbols):
            groups.setdefault(self.schedule_key(symbol), []).append(column)
        return list(groups.values())

    def market_of(self, symbol: str) -> tuple["Calendar", str]:
        """The calendar of the symbol's own market, and the symbol's name there, without any prefix."""
        return self, symbol

    def markets(self, symbols: Sequence[str]) -> list[tuple["Calendar", list[int]]]:
        """The positions in `symbols`, gathered by market, with a calendar for each market alone."""
        return [(self, list(range(len(symbols))))]

    def session_at(self, symbol: str, time: int) -> tuple[int, int]:
        """Open and close of the session that holds `time`, or else of the next one."""
        since, opens, closes = self._next_sessions.get(symbol, (NEVER, [], []))
        if closes and since <= time <= closes[-1]:
            at = bisect_left(closes, time)
            return opens[at], closes[at]
        for horizon in (4 * DAY, 400 * DAY):
            found = self.sessions(symbol, time, time + horizon)
            if len(found.opens):
                self._next_sessions[symbol] = time, found.opens.tolist(), found.closes.tolist()
                return int(found.opens[0]), int(found.closes[0])
        return NEVER, NEVER

    @cached_property
    def _next_sessions(self) -> dict[str, tuple[int, list[int], list[int]]]:
        """By symbol: the time last looked up, and the opens and closes that follow. A live bar asks often."""
        return {}

    def is_open(self, symbol: str, time: int) -> bool:
        return self.session_at(symbol, time)[0] < time

    def session_closes(self, symbol: str, times: Times) -> Times:
        """The close of the session that holds each of the sorted `times`; the time itself outside one."""
        opens, closes = self._around(symbol, times)
        return np.where(opens < times, closes, times)

    def holds(self, symbol: str, times: Times) -> NDArray[np.bool_]:
        """Whether each bar close lies in a session."""
        opens, _ = self._around(symbol, times)
        return opens < times

    def clip_closes(self, symbol: str, closes: Times, bar: int) -> Times:
        """End each bar that a break cuts short at its session's close: an hour from 11:00 ends at 11:30."""
        if bar >= DAY:
            return closes
        opens, ends = self._around(symbol, closes - bar + 1)
        cut = (opens < closes) & ~self.holds(symbol, closes)
        return np.where(cut, ends, closes)

    def knows_holidays(self, days: Days) -> NDArray[np.bool_]:
        """For each day, whether the calendar would know if it were a holiday."""
        return np.ones(len(days), np.bool_)

    def warnings(self, symbols: Sequence[str], start: int, end: int) -> list[str]:
        """Warnings about hours or holidays that are unknown for these symbols between these times."""
        return []

    def _around(self, symbol: str, times: Times) -> tuple[Times, Times]:
        """Open and close of the first session that closes at or after each time."""
        if not len(times):
            return times, times
        found = self.sessions(symbol, int(times.min()), int(times.max()) + DAY)
        position = np.searchsorted(found.closes, times)
        return np.append(found.opens, NEVER)[position], np.append(found.closes, NEVER)[position]

    def longest_step(self, bar: int) -> int:
        """The longest time between two closes that still counts as one bar."""
        if bar < DAY:
            return bar
        # Daily bars step over weekends and single holidays, and over a change of the clocks.
        return bar + (HOUR if self.always_open else 3 * DAY + 12 * HOUR)


class AlwaysOpen(Calendar):
    """A market with no breaks. Its trading days are the zone's calendar days."""

    name = "24x7"
    always_open = True

    def __init__(self, timezone: str = "UTC") -> None:
        self.timezone = timezone

    def sessions(self, symbol: str, start: int, end: int) -> Sessions:
        return Sessions(np.array([-NEVER]), np.array([NEVER]))

    def to_json(self) -> dict[str, Any]:
        return {"kind": "24x7", "timezone": self.timezone}


class ChinaDaySessions(Calendar):
    """Chinese commodity day sessions on every weekday, without holidays: the simulated market's hours."""

    name = "china-day-sessions"
    timezone = "Asia/Shanghai"
    _MINUTES = np.array([[540, 615], [630, 690], [810, 900]])

    def sessions(self, symbol: str, start: int, end: int) -> Sessions:
        opens, closes = self._on_days(start // DAY - 1, end // DAY + 2)
        keep = (closes >= start) & (opens <= end)
        return Sessions(opens[keep], closes[keep])

    @classmethod
    @lru_cache(maxsize=512)  # An engine asks at every break.
    def _on_days(cls, first: int, stop: int) -> Times:
        days = np.arange(first, stop)
        days = days[np.is_busday(days.astype("datetime64[D]"))]
        local = (days[:, None, None] * DAY + cls._MINUTES * (HOUR // 60)).ravel()
        return from_local(local, cls.timezone).reshape(-1, 2).T

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.name}
