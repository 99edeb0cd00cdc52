"""Learn weekly hours from bars. A gap is a break only if it comes back every day, or every weekend."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars._weekly import ALWAYS, LearnedSessions, Week
from tailedge.core.calendars.base import AlwaysOpen, Calendar
from tailedge.core.time import DAY, HOUR, MINUTE, WEEK, Times, different, to_local

Mask = NDArray[np.bool_]
"""One flag for each minute of a day, or of a week from Monday."""

_DAY, _WEEK = DAY // MINUTE, WEEK // MINUTE
_SATURDAY = 5 * _DAY
_SHORTEST_BREAK, _NIGHT, _WEEKEND = 10, 4 * 60, 20 * 60
_DENSE = 0.5


def learn_calendar(evidence: Mapping[str, Times], bar: int, timezone: str) -> Calendar:
    """A calendar from each symbol's first closes; 24x7 if they show no break."""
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
