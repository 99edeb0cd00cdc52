"""The usual hours of the larger share markets, and how their symbols are told apart."""

from typing import NamedTuple

from tailedge.core.calendars._hours import parse_span

NEW_YORK = "America/New_York"
US_REGULAR, US_EXTENDED = parse_span("09:30-16:00"), parse_span("04:00-20:00")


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
_BY_MARK = {mark: venue for venue in VENUES for mark in venue.marks.split()}


def venue_of(symbol: str) -> Venue | None:
    """Where a symbol such as 7203.T or ^FTSE trades."""
    name, dot, suffix = symbol.rpartition(".")
    return _BY_MARK.get(dot + suffix if name else symbol)
