"""Hours that repeat every week in a named zone: the user's own, or those learned from bars."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars.base import NEVER, Sessions
from tailedge.core.calendars.holidays import years_of
from tailedge.core.calendars.settings import CalendarSettings, HoursOverride
from tailedge.core.calendars.venues import Span, parse_span, parse_weekdays
from tailedge.core.calendars.yearly import YearlyCalendar, as_days, in_force, midnights
from tailedge.core.time import DAY, HOUR, WEEK, Days, Times, from_local, to_local

EARLY_QUOTES = 3 * HOUR
Week = tuple[tuple[int, int], ...]
"""Opens and closes on the wall clock, from Monday's midnight. The last close may lie in the next week."""
ALWAYS: Week = ((0, WEEK),)


class _Weekly(YearlyCalendar):
    def __init__(self, timezone: str, week: Week, day_end: int) -> None:
        super().__init__()
        self.timezone, self._day_end = timezone, day_end
        self._weekmask = [_ends_a_day(week, day * DAY + day_end) for day in range(7)]

    def trading_days(self, times: Times) -> Days:
        return self._days_of(to_local(times, self.timezone))

    def _days_of(self, local: Times) -> Days:
        days = ((local - 1 + DAY - self._day_end) // DAY).astype("datetime64[D]")
        if self._day_end == DAY or not any(self._weekmask):
            return days
        return np.busday_offset(days, 0, roll="forward", weekmask=self._weekmask)

    def _repeat(self, week: Week, days: Days) -> Times:
        """The week's sessions over these days, as rows of local open and close."""
        mondays = midnights(days[np.is_busday(days, "Mon")])
        return (mondays[:, None, None] + np.array(week, dtype=np.int64).reshape(-1, 2)).reshape(-1, 2)

    def _zoned(self, local: Times) -> tuple[Times, Times]:
        opens, closes = from_local(local.ravel(), self.timezone).reshape(-1, 2).T
        return opens, closes


def _ends_a_day(week: Week, instant: int) -> bool:
    # A broker's week may open a little before Sunday's day end. Those hours are Monday's.
    begun = [(start + EARLY_QUOTES * (end - start > DAY), end) for start, end in week]
    return any(start < at <= end for start, end in begun for at in (instant, instant + WEEK))


class OwnSessions(_Weekly):
    """Sessions from the config. A trading day runs through them in the order in which they are listed."""

    name = "own sessions"

    def __init__(self, settings: CalendarSettings, timezone: str) -> None:
        self._settings = settings.model_copy(update={"timezone": timezone})
        spans = [parse_span(text) for text in settings.sessions]
        super().__init__(timezone, self._week(settings.sessions), _day_end(spans))

    def schedule_key(self, symbol: str) -> Hashable:
        return tuple(self._overrides(symbol))

    def knows_holidays(self, days: Days) -> NDArray[np.bool_]:
        return np.isin(years_of(days), self._settings.complete_years)

    def _overrides(self, symbol: str) -> list[HoursOverride]:
        return [other for other in self._settings.overrides if not other.symbols or symbol in other.symbols]

    def _week(self, sessions: Sequence[str]) -> Week:
        weekdays = parse_weekdays(self._settings.weekdays)
        return tuple(
            (day * DAY + span.open, day * DAY + span.close)
            for span in map(parse_span, sessions)
            for day in span.weekdays or weekdays
        )

    def _build(self, symbol: str, days: Days) -> tuple[Times, Times]:
        local = self._repeat(self._week(self._settings.sessions), days)
        for override in self._overrides(symbol):
            other = self._repeat(self._week(override.sessions), days)
            kept = local[~in_force(override, self._days_of(local[:, 0] + 1))]
            local = np.concatenate([kept, other[in_force(override, self._days_of(other[:, 0] + 1))]])
        closed = np.isin(self._days_of(local[:, 0] + 1), as_days(self._settings.holidays))
        return self._zoned(local[~closed])


def _day_end(spans: Sequence[Span]) -> int:
    """Midnight, unless the day starts on the evening before: then the close of its last session."""
    evening_first = spans[0].open > spans[-1].open and spans[0].open >= 17 * DAY // 24
    if evening_first or any(span.close > DAY for span in spans):
        return spans[-1].close % DAY or DAY
    return DAY


class LearnedSessions(_Weekly):
    """Each symbol's hours as its first weeks showed them. A symbol not seen has the whole market's."""

    name = "inferred sessions"

    def __init__(self, timezone: str, market: Week, symbols: Mapping[str, Week], day_end: int) -> None:
        super().__init__(timezone, market, day_end)
        self._market, self._symbols = market, {s: week for s, week in symbols.items() if week != market}

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": "learned",
            "timezone": self.timezone,
            "market": [list(session) for session in self._market],
            "symbols": {s: [list(session) for session in week] for s, week in sorted(self._symbols.items())},
            "day_end": self._day_end,
        }

    def schedule_key(self, symbol: str) -> Week:
        return self._symbols.get(symbol, self._market)

    def knows_holidays(self, days: Days) -> NDArray[np.bool_]:
        return np.zeros(len(days), np.bool_)

    def sessions(self, symbol: str, start: int, end: int) -> Sessions:
        if self.schedule_key(symbol) == ALWAYS:
            return Sessions(np.array([-NEVER]), np.array([NEVER]))
        return super().sessions(symbol, start, end)

    def _build(self, symbol: str, days: Days) -> tuple[Times, Times]:
        return self._zoned(self._repeat(self.schedule_key(symbol), days))
