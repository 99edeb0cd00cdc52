"""Trading hours as people write them, such as `sun-thu 18:00-17:00`, and those of the larger markets."""

import re
from typing import NamedTuple

from tailedge.core.time import DAY, HOUR, MINUTE

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SESSION = re.compile(r"(?:([a-z][a-z, -]*?)\s+)?(\d\d?):([0-5]\d)\s*[-–~]\s*(\d\d?):([0-5]\d)")
NEW_YORK = "America/New_York"


class Span(NamedTuple):
    """One session on the local clock, in nanoseconds from the midnight before it opens."""

    open: int
    close: int
    weekdays: tuple[int, ...] | None = None
    """The days on which it opens, Monday being 0. None leaves that to the calendar."""


def parse_weekdays(text: str) -> tuple[int, ...]:
    """Read `mon-fri`, `sun-thu` or `mon,wed`."""
    days: set[int] = set()
    for part in text.lower().split(","):
        ends = [name.strip()[:3] for name in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(WEEKDAYS):
            raise ValueError(f"{text!r} does not name weekdays. Write them as mon-fri or mon,wed,fri")
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        days.update((first + step) % 7 for step in range((last - first) % 7 + 1))
    return tuple(sorted(days))


def parse_span(text: str) -> Span:
    """Read one session. A close at or before the open is on the next day."""
    if match := _SESSION.fullmatch(text.strip().lower()):
        opens, closes = (int(match[i]) * HOUR + int(match[i + 1]) * MINUTE for i in (2, 4))
        if opens < DAY and closes <= DAY:
            weekdays = parse_weekdays(match[1]) if match[1] else None
            return Span(opens, closes if closes > opens else closes + DAY, weekdays)
    raise ValueError(f"{text!r} is not a session. Write it as 09:30-16:00, or as sun-thu 18:00-17:00")


def split_sessions(text: str) -> list[str]:
    """Split a line of sessions at the commas that follow a time, leaving those in `mon,wed` alone."""
    return re.split(r"(?<=\d)\s*[,;]\s*", text.strip())


class Venue(NamedTuple):
    """Exchanges that keep one clock and one set of hours. `marks` are suffixes of symbols, and indices."""

    zone: str
    hours: str
    marks: str = ""
    code: str = ""
    """Its name in exchange_calendars, if bars that keep these hours are tried against that calendar."""


# The hours are those of exchange_calendars, and the marks are Yahoo's. New York's shares have no suffix.
VENUES = (
    Venue(NEW_YORK, "09:30-16:00", ".TO .V ^GSPC ^DJI ^IXIC ^NDX ^RUT ^GSPTSE", "XNYS"),
    Venue("Asia/Shanghai", "09:30-15:00", ".SS .SH .SZ .BJ .XSHG .XSHE", "XSHG"),
    Venue("Asia/Tokyo", "09:00-15:30", ".T .KS .KQ ^N225 ^KS11"),
    Venue("Europe/Berlin", "09:00-17:30", ".DE .PA .AS .BR .MI .MC .SW .ST .VI ^GDAXI ^FCHI ^STOXX50E ^SSMI"),
    Venue("Europe/London", "08:00-16:30", ".L ^FTSE", "XLON"),
    Venue("Asia/Hong_Kong", "09:30-16:00", ".HK ^HSI", "XHKG"),
    Venue("Asia/Taipei", "09:00-13:30", ".TW ^TWII"),
    Venue("Asia/Singapore", "09:00-17:00", ".SI ^STI"),
    Venue("Asia/Kolkata", "09:15-15:30", ".NS .BO ^NSEI ^BSESN", "XBOM"),
    Venue("Australia/Sydney", "10:00-16:00", ".AX ^AXJO"),
    Venue("Pacific/Auckland", "10:00-16:45", ".NZ"),
    Venue("Africa/Johannesburg", "09:00-17:00", ".JO"),
    Venue("America/Sao_Paulo", "10:00-18:00", ".SA ^BVSP"),
    Venue("America/Mexico_City", "08:30-15:00", ".MX ^MXX"),
)
US_REGULAR, US_EXTENDED = parse_span("09:30-16:00"), parse_span("04:00-20:00")
_BY_MARK = {mark: venue for venue in VENUES for mark in venue.marks.split()}


def venue_of(symbol: str) -> Venue | None:
    """Where a symbol such as 7203.T or ^FTSE trades."""
    name, dot, suffix = symbol.rpartition(".")
    return _BY_MARK.get(dot + suffix if name else symbol)
