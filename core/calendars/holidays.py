"""China's holidays, and what can be said of any beyond the published tables."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import Calendar
from tailedge.core.notices import Doubt
from tailedge.core.time import DAY, MINUTE, ONE_DAY, Days, Times

_PROBE_STEP = 15 * MINUTE
_LAST_YEAR = 2100


def chinese_years() -> range:
    """The years for which exchange_calendars lists Shanghai's holidays."""
    years = years_of(_shanghai_holidays())
    return range(years.min(), years.max() + 1)


@cache
def chinese_holidays() -> Days:
    """The days on which the mainland's stock and futures exchanges close: as published, then by statute.

    A day in doubt stays open. That costs a day without bars, whereas closing it could drop real ones.
    """
    return np.append(_shanghai_holidays(), chinese_statutory_days(chinese_years()[-1]))


@cache
def _shanghai_holidays() -> Days:
    # Only Chinese data pays for the import. The class has the list, so no calendar is built.
    from exchange_calendars.exchange_calendar_xshg import XSHGExchangeCalendar

    return np.asarray(XSHGExchangeCalendar.precomputed_holidays(), "datetime64[D]")


def chinese_statutory_days(after_year: int) -> Days:
    """The 13 days a year that the statute has closed since 2025. The lunar ones are known to 2049.

    The days around them, and those in place of a weekend, are announced late in the year before.
    """
    from exchange_calendars import lunisolar_holidays as lunar

    dates = ("01-01", "05-01", "05-02", "10-01", "10-02", "10-03")
    fixed = [f"{year}-{date}" for year in range(after_year + 1, _LAST_YEAR) for date in dates]
    new_years = np.asarray(lunar.chinese_lunar_new_year_dates, "datetime64[D]")
    eve_and_three_days = new_years[:, None] + np.arange(-1, 3) * ONE_DAY
    single = lunar.qingming_festival_dates, lunar.dragon_boat_festival_dates, lunar.mid_autumn_festival_dates
    days = np.concatenate(
        [np.asarray(part, "datetime64[D]").ravel() for part in (fixed, eve_and_three_days, *single)]
    )
    return np.unique(days[years_of(days) > after_year])


def years_of(days: Days) -> Times:
    return days.astype("datetime64[Y]").astype(np.int64) + 1970


def unknown_years_warning(calendar: Calendar, start: int, end: int) -> list[str]:
    """A warning, if the calendar lacks the holidays of any day between these times."""
    first, last = calendar.trading_days(np.array([start, end]))
    days = np.arange(first, last + ONE_DAY)
    if not (years := np.unique(years_of(days[~calendar.knows_holidays(days)])).tolist()):
        return []
    warning = Doubt(
        "unknown holidays",
        "The holidays of {calendar} are not known for {years:3}, so some will count as trading days. Copy "
        "each year's closed days from the exchange's notice to data.calendar.holidays, and add the year to "
        "data.calendar.complete_years. A later release of exchange_calendars, if there is one, may have "
        "them.",
    )(calendar=calendar.name, years=[*map(str, years)])
    return [warning]


def silent_days(calendar: Calendar, symbols: Sequence[str], times: Times) -> list[str]:
    """The probable holidays among one market's sorted bar `times`: days that should have bars, and have none.

    Where the holidays are known, such a day is missing data instead, and is not named.
    """
    own, _ = calendar.market_of(symbols[0])
    first, last = calendar.trading_days(times[[0, -1]])
    if own.knows_holidays(np.arange(first, last + ONE_DAY)).all():
        return []
    probes = np.arange(times[0], times[-1], _PROBE_STEP)
    days = calendar.trading_days(probes)
    silent = ~np.isin(days, calendar.trading_days(times)) & ~own.knows_holidays(days)
    in_session = [calendar.holds(symbols[group[0]], probes[silent]) for group in calendar.group(symbols)]
    return [str(day) for day in np.unique(days[silent][np.any(in_session, axis=0)])]


def silence_warning(calendar: Calendar, days: Sequence[str]) -> str:
    return Doubt(
        "silent days",
        "The whole market was silent on {days:5}: probably a holiday that {calendar} lacks. If so, name the "
        "calendar or its sessions in data.calendar, with such days under holidays.",
    )(days=days, calendar=calendar.name)


def probable_holidays(bars: Bars) -> Iterator[str]:
    """Warnings about silent days. Daily bars step over a holiday, and need none."""
    for calendar, columns in bars.calendar.markets(bars.symbols) if bars.bar_ns < DAY else ():
        times = bars.times[np.isfinite(bars.close).take(columns, axis=1).any(axis=1)]
        if len(times) and (days := silent_days(calendar, [bars.symbols[c] for c in columns], times)):
            yield silence_warning(calendar, days)
