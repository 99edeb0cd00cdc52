"""Any market that the exchange_calendars package knows."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.core.calendars.holidays import chinese_holidays, unknown_years_warning, years_of
from tailedge.core.calendars.settings import XNYS_EXTENDED, CalendarSettings
from tailedge.core.calendars.venues import US_EXTENDED, US_REGULAR
from tailedge.core.calendars.yearly import YearlyCalendar, as_days, midnights
from tailedge.core.time import DAY, HOUR, MINUTE, Days, Times, from_index, from_local, to_local


@lru_cache(maxsize=64)
def _library_calendar(code: str, start: str | None = None, end: str | None = None) -> Any:
    """None if it has no session between these days."""
    import exchange_calendars  # Only the data of such a market pays for the import.

    with suppress(exchange_calendars.errors.NoSessionsError):
        return exchange_calendars.get_calendar(code, start=start, end=end)


def _since_midnight(clock: time, days: int = 0) -> int:
    return days * DAY + clock.hour * HOUR + clock.minute * MINUTE


class ExchangeCalendar(YearlyCalendar):
    """Regular hours, lunch breaks, half days and holidays. Beyond the known years, its hours by weekday."""

    def __init__(self, settings: CalendarSettings) -> None:
        super().__init__()
        self._settings, self.name = settings, str(settings.name)
        self._code = "XNYS" if self.name == XNYS_EXTENDED else self.name
        model = _library_calendar(self._code)
        self.timezone, self._weekmask = str(model.tz), str(model.weekmask)
        self._first: date = (model.bound_min() or pd.Timestamp("1900-01-01")).date()
        self._last: date = (model.bound_max() or pd.Timestamp("2200-01-01")).date()
        self._hours = [_since_midnight(model.open_times[-1][1], model.open_offset)]
        if model.break_start_times and model.break_start_times[-1][1]:
            self._hours += [
                _since_midnight(t[-1][1]) for t in (model.break_start_times, model.break_end_times)
            ]
        self._hours.append(_since_midnight(model.close_times[-1][1], model.close_offset))

    def trading_days(self, times: Times) -> Days:
        # A market that opens the evening before, as CME does, starts its day at that hour.
        shift = max(-self._hours[0], 0)
        return ((to_local(times - 1, self.timezone) + shift) // DAY).astype("datetime64[D]")

    def knows_holidays(self, days: Days) -> NDArray[np.bool_]:
        return self._in_library(days) | np.isin(years_of(days), self._settings.complete_years)

    def warnings(self, symbols: Sequence[str], start: int, end: int) -> list[str]:
        return unknown_years_warning(self, start, end)

    def _in_library(self, days: Days) -> NDArray[np.bool_]:
        return np.asarray((np.datetime64(self._first) <= days) & (days <= np.datetime64(self._last)))

    def _build(self, symbol: str, days: Days) -> tuple[Times, Times]:
        known, holidays = self._in_library(days), as_days(self._settings.holidays)
        if self.name == "XSHG":
            holidays = np.append(holidays, chinese_holidays())
        beyond = days[~known & np.is_busday(days, self._weekmask, holidays)]
        edges = [from_local((midnights(beyond)[:, None] + self._hours).ravel(), self.timezone)]
        if known.sum() > 1:
            edges.append(self._known_edges(days[known], holidays))
        opens, closes = np.concatenate(edges).reshape(-1, 2).T
        if self.name == XNYS_EXTENDED:
            # From 04:00 to 20:00 as one session. A half day ends at 17:00, four hours after its close.
            return opens + US_EXTENDED.open - US_REGULAR.open, closes + US_EXTENDED.close - US_REGULAR.close
        return opens, closes

    def _known_edges(self, days: Days, holidays: Days) -> Times:
        """Open, close, open, close and so on."""
        model, (first, last) = _library_calendar(self._code), pd.DatetimeIndex(days[[0, -1]])
        # Each calendar takes long to build, and the library's default one spans the last twenty years.
        if not model.first_session <= first <= last <= model.last_session:
            model = _library_calendar(self._code, str(days[0]), str(days[-1]))
        if model is None:
            return np.empty(0, dtype=np.int64)
        table = model.schedule.loc[first:last]
        table = table[~np.isin(table.index.to_numpy("datetime64[D]"), holidays)]
        columns = [pd.DatetimeIndex(table[name]) for name in ("open", "break_start", "break_end", "close")]
        edges = np.column_stack([from_index(pd.to_datetime(column, utc=True)) for column in columns])
        return np.asarray(edges[np.column_stack([column.notna() for column in columns])])
