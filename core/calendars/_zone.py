"""Find the clock that a market keeps from the hours in which it trades, when its stamps are in UTC."""

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars._hours import parse_span
from tailedge.core.calendars._weekly import EARLY_QUOTES
from tailedge.core.calendars.venues import NEW_YORK, US_EXTENDED, US_REGULAR, VENUES, Venue
from tailedge.core.time import DAY, HOUR, MINUTE, WEEK, Times, to_local

# The currency week and the American futures day.
_ALL_HOURS = (Venue(NEW_YORK, "17:00-17:00"), Venue("America/Chicago", "17:00-16:00"))
_CHANGING_CLOCKS = (NEW_YORK, "Europe/Berlin", "Australia/Sydney")
_TOLERANCE = 10 * MINUTE


def find_zone(closes: Times, bar: int, fallback: str) -> str:
    """The zone on whose clock the hours stay put. `closes` are those of all symbols, and may repeat."""
    if has_us_extended_hours(closes, bar):
        return NEW_YORK
    closes = np.unique(closes)
    gaps = np.diff(closes) - bar
    breaks = np.flatnonzero(gaps >= (4 * HOUR if np.count_nonzero(gaps >= 4 * HOUR) > 4 else 45 * MINUTE))
    if not len(breaks):
        return fallback
    for venue in (*VENUES, *_ALL_HOURS):
        span = parse_span(venue.hours)
        ends, starts = (to_local(times, venue.zone) for times in (closes[breaks], closes[breaks + 1] - bar))
        early = EARLY_QUOTES * (span.close - span.open == DAY)
        if np.mean(_near(ends, span.close) & _near(starts, span.open, early)) > 0.6:
            return venue.zone
    # Where the clocks change within the evidence, any other zone sees the breaks move, and so shorten.
    rests = {zone: _rests(to_local(closes, zone)) for zone in (fallback, *_CHANGING_CLOCKS)}
    best = max(rests, key=rests.__getitem__)
    return best if rests[best] >= rests[fallback] + 45 * MINUTE else fallback


def has_us_extended_hours(closes: Times, bar: int) -> bool:
    """Whether bars lie around New York's regular hours as those of its early and late sessions do."""
    for some in (closes[:2000], closes):  # A few rule out most markets, and quickly.
        clock = (to_local(some, NEW_YORK) - 1) % DAY + 1
        first, last = int(clock.min()) - bar, int(clock.max())
        if first < US_EXTENDED.open - bar or last > US_EXTENDED.close + bar:
            return False
    if first >= US_REGULAR.open - _TOLERANCE or last < US_REGULAR.close + 90 * MINUTE:
        return False
    regular = np.mean((clock > US_REGULAR.open) & (clock <= US_REGULAR.close))
    busier = regular > 1.2 * (US_REGULAR.close - US_REGULAR.open) / (last - first)
    return bool(busier) or (last > US_EXTENDED.close - _TOLERANCE and first <= US_EXTENDED.open + 4 * HOUR)


def _near(local: Times, clock: int, early: int = 0) -> NDArray[np.bool_]:
    return (local - clock + early + _TOLERANCE) % DAY <= early + 2 * _TOLERANCE


def _rests(local: Times) -> int:
    """The longest stretch of the day without a bar on any day, plus that of the week."""
    folded = [(np.unique(local % period), period) for period in (DAY, WEEK)]
    return sum(int(np.diff(times, append=times[0] + period).max()) for times, period in folded)
