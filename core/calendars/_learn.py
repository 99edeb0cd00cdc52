"""Learn a market's weekly hours from its bars, and the clock that it keeps if they are stamped in UTC."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars._weekly import ALWAYS, EARLY_QUOTES, LearnedSessions, Week
from tailedge.core.calendars.base import AlwaysOpen, Calendar
from tailedge.core.calendars.venues import NEW_YORK, US_EXTENDED, US_REGULAR, VENUES, Venue, parse_span
from tailedge.core.time import DAY, HOUR, MINUTE, WEEK, Times, different, to_local

Mask = NDArray[np.bool_]
"""One flag for each minute of a day, or of a week from Monday."""

_DAY, _WEEK = DAY // MINUTE, WEEK // MINUTE
_SATURDAY = 5 * _DAY
_SHORTEST_BREAK, _NIGHT, _WEEKEND = 10, 4 * 60, 20 * 60
_DENSE = 0.5
# The currency week and the American futures day.
_ALL_HOURS = (Venue(NEW_YORK, "17:00-17:00"), Venue("America/Chicago", "17:00-16:00"))
_CHANGING_CLOCKS = (NEW_YORK, "Europe/Berlin", "Australia/Sydney")
_TOLERANCE = 10 * MINUTE


def learn_calendar(evidence: Mapping[str, Times], bar: int, timezone: str) -> Calendar:
    """A calendar from each symbol's first closes; 24x7 if they show no break.

    A gap is a break only if it comes back every day, or every weekend.
    """
    alike: dict[bytes, list[str]] = {}
    for symbol, closes in evidence.items():
        alike.setdefault(closes.tobytes(), []).append(symbol)
    minutes = {tuple(symbols): _minutes(evidence[symbols[0]], bar, timezone) for symbols in alike.values()}
    market = _open_minutes(different(np.concatenate(list(minutes.values()))))
    weeks: dict[str, Week] = {}
    for symbols, seen in minutes.items():
        own = _open_minutes(seen)
        # A thinly traded symbol leaves gaps by chance, and a new one has shown no break yet.
        dense = len(seen) >= _DENSE * own[np.arange(seen[0], seen[-1] + 1) % _WEEK].sum()
        if dense and (not own.all() or seen[-1] - seen[0] > _WEEK):
            weeks |= dict.fromkeys(symbols, _sessions(own))
    if market.all() and set(weeks.values()) <= {ALWAYS}:
        return AlwaysOpen(timezone)
    return LearnedSessions(timezone, _sessions(market), weeks, _day_end(market))


def _minutes(closes: Times, bar: int, timezone: str) -> Times:
    """The wall-clock minutes that the bars cover, counted from a Monday."""
    last = different((to_local(closes, timezone) - 1) // MINUTE) + 3 * _DAY
    return different(last[:, None] - np.arange(max(bar // MINUTE, 1)))


def _open_minutes(seen: Times) -> Mask:
    daily = np.ones(_DAY, dtype=bool)
    for start, length in _gaps(seen, _DAY):
        if length >= _SHORTEST_BREAK and _crossings(seen, start, _DAY) >= (2 if length >= _NIGHT else 3):
            daily[(start + np.arange(length)) % _DAY] = False
    weekly = np.tile(daily, 7)
    for start, length in _gaps(seen, _WEEK):
        closed = (start + np.arange(length)) % _WEEK
        if length < _WEEKEND or _SATURDAY + _DAY // 2 not in closed:
            continue
        crossings = _crossings(seen, start, _WEEK)
        if crossings >= 2:
            weekly[closed] = False
        elif crossings and not daily.all():
            # The one weekend seen may have had a holiday beside it.
            weekly[closed[closed >= _SATURDAY]] = False
    return weekly


def _gaps(seen: Times, period: int) -> Iterator[tuple[int, int]]:
    """Start and length of each part of the period in which no bar was ever seen."""
    return _runs(np.bincount(seen % period, minlength=period) == 0)


def _crossings(seen: Times, minute: int, period: int) -> int:
    """How many separate gaps in the data lie over this minute of the period."""
    return len(np.unique((seen - minute) // period)) - 1


def _runs(mask: Mask) -> Iterator[tuple[int, int]]:
    """Start and length of each run of true values around a circle."""
    starts = np.flatnonzero(mask & ~np.roll(mask, 1))
    ends = np.flatnonzero(~mask & np.roll(mask, 1))
    for start in starts.tolist():
        yield start, int(((ends - start) % len(mask)).min())


def _sessions(weekly: Mask) -> Week:
    return tuple((start * MINUTE, (start + length) * MINUTE) for start, length in _runs(weekly)) or ALWAYS


def _day_end(weekly: Mask) -> int:
    """Midnight, unless the market trades through it: then the start of the evening's longest break."""
    daily = np.asarray(weekly.reshape(7, _DAY).any(axis=0))
    if not (daily[0] and daily[-1]):
        return DAY
    breaks = [(length, start % _DAY * MINUTE) for start, length in _runs(~(weekly if daily.all() else daily))]
    return max((found for found in breaks if found[1] >= 12 * HOUR), default=(0, DAY))[1]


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
