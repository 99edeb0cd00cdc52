"""Times are int64 nanoseconds since the epoch, in UTC. These helpers convert at the edges."""

import re
from datetime import timedelta
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Times = NDArray[np.int64]
Days = NDArray[np.datetime64]

SECOND = 1_000_000_000
MILLISECOND = SECOND // 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
ONE_DAY = np.timedelta64(1, "D")  # The step between `Days`, to which NumPy wants no bare integer added.

_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": MILLISECOND}
_SPELLINGS = {
    **dict.fromkeys(["day", "days"], "d"),
    **dict.fromkeys(["hr", "hour", "hours"], "h"),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], "m"),
    **dict.fromkeys(["sec", "secs", "second", "seconds"], "s"),
}
zone_names = cache(available_timezones)  # Each listing opens every file of the zone database.


def parse_duration(text: str) -> timedelta:
    """Read `30s`, `1m`, `5min`, `1h`, `1d` or `250ms`. `m` is always minutes."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([a-z]+)", text.strip().lower())
    if match and (unit := _UNITS.get(_SPELLINGS.get(match[2], match[2]))):
        return to_timedelta(round(float(match[1]) * unit))
    raise ValueError(f"{text!r} is not a duration. Write a number and a unit, such as 30s, 1m, 1h or 1d")


def format_duration(duration: timedelta | int) -> str:
    """Spell a duration (or nanoseconds) in the largest unit that divides it."""
    length = duration if isinstance(duration, int) else nanoseconds(duration)
    for name, unit in _UNITS.items():
        if length >= unit and length % unit == 0:
            return f"{length // unit}{name}"
    return f"{length / SECOND:.9f}".rstrip("0").rstrip(".") + "s"


def nanoseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1) * 1000


def to_timedelta(length: int) -> timedelta:
    return timedelta(microseconds=length // 1000)


def different(times: Times) -> Times:
    """The different values, sorted. On nearly sorted times it is far quicker than `np.unique`."""
    times = np.sort(times, axis=None, kind="stable")
    return times.compress(np.append(True, times[1:] != times[:-1])[: len(times)])


def to_index(times: Times, timezone: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC", name="time").tz_convert(timezone)


def from_index(index: pd.DatetimeIndex) -> Times:
    """Nanoseconds of a zone-aware index, whatever its resolution."""
    return index.tz_convert(None).to_numpy("datetime64[ns]").view(np.int64)


def to_local(times: Times, timezone: str) -> Times:
    """The zone's wall clock, counted in nanoseconds as if it were UTC."""
    return to_index(times, timezone).tz_localize(None).to_numpy("datetime64[ns]").view(np.int64)


def from_local(local: Times, timezone: str) -> Times:
    """Undo `to_local`. A time that the clocks pass twice is the first; one they skip, the next there is."""
    index = pd.DatetimeIndex(local.view("datetime64[ns]"))
    summer = np.ones(len(local), dtype=bool)
    return from_index(index.tz_localize(timezone, ambiguous=summer, nonexistent="shift_forward"))


def format_time(time: int, timezone: str = "UTC") -> str:
    """ISO 8601 with an offset."""
    return pd.Timestamp(time, tz="UTC").tz_convert(timezone).isoformat()


def format_times(times: Times, timezone: str = "UTC") -> NDArray[np.str_]:
    """`format_time` for many times at once."""
    local = to_local(times, timezone)
    offsets, which = np.unique((local - times) // MINUTE, return_inverse=True)
    suffixes = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in offsets.tolist()]
    clock = np.datetime_as_string(local.view("datetime64[ns]"), unit="us" if (times % SECOND).any() else "s")
    return np.strings.add(clock, np.array(suffixes, dtype=np.str_)[which])
