import numpy as np
import pandas as pd
import pytest

from tailedge._config.load import load_config
from tailedge.core.time import format_time
from tailedge.errors import ConfigError
from tailedge.signals.live.refit._cron import Cron


def times(line, count, start="2024-03-01 00:00", zone="Asia/Shanghai"):
    """The first of March 2024 was a Friday."""
    cron, time, found = Cron(line, zone), pd.Timestamp(start, tz=zone).value, []
    for _ in range(count):
        time = cron.next_after(time)
        found.append(format_time(time, zone))
    return found


@pytest.mark.parametrize(
    ("line", "days"),
    [
        ("30 15 * * mon-fri", [1, 4, 5, 6]),
        ("30 15 * * 1-5", [1, 4, 5, 6]),
        ("30 15 * * 0", [3, 10, 17, 24]),
        ("30 15 * * 7", [3, 10, 17, 24]),
        ("30 15 * * SUN-tue", [3, 4, 5, 10]),
        ("30 15 * * fri-sun", [1, 2, 3, 8]),
        ("30 15 * * */3", [2, 3, 6, 9]),
        ("30 15 */10 mar *", [1, 11, 21, 31]),
    ],
)
def test_weekdays_count_from_sunday_as_in_cron(line, days):
    assert times(line, 4) == [f"2024-03-{day:02}T15:30:00+08:00" for day in days]


def test_day_of_month_and_weekday_both_given_mean_either():
    assert [time[8:10] for time in times("0 9 13 * mon", 4)] == ["04", "11", "13", "18"]


def test_day_field_that_starts_with_a_star_must_match_with_the_weekday():
    assert [time[5:10] for time in times("0 9 */2 * mon", 3)] == ["03-11", "03-25", "04-01"]


def test_named_months_take_a_step():
    assert [time[:7] for time in times("0 9 2 jan-dec/4 *", 3)] == ["2024-05", "2024-09", "2025-01"]


def test_time_on_the_schedule_gives_the_next_one():
    assert times("@daily", 1) == ["2024-03-02T00:00:00+08:00"]


def test_local_time_holds_across_a_change_of_the_clocks():
    found = times("30 16 * * *", 2, "2024-03-09", "America/New_York")
    assert found == ["2024-03-09T16:30:00-05:00", "2024-03-10T16:30:00-04:00"]


@pytest.mark.parametrize(
    ("line", "zone", "start", "expected"),
    [
        ("0 0 * * *", "America/New_York", "2027-03-13 12:00", ["03-14T00:00:00-05", "03-15T00:00:00-04"]),
        ("0 0 * * mon", "Europe/London", "2027-03-21", ["03-22T00:00:00+00", "03-29T00:00:00+01"]),
        ("30 2 * * *", "America/New_York", "2027-03-14", ["03-14T03:00:00-04", "03-15T02:30:00-04"]),
        ("30 1 * * *", "America/New_York", "2027-11-07", ["11-07T01:30:00-04", "11-08T01:30:00-05"]),
        ("30 * * * *", "America/New_York", "2027-11-07 00:45", ["11-07T01:30:00-04", "11-07T01:30:00-05"]),
    ],
)
def test_a_change_of_the_clocks_neither_skips_nor_doubles_a_day(line, zone, start, expected):
    assert [time[5:22] for time in times(line, 2, start, zone)] == expected


# Each line with the same in Python, and whether its time of day is fixed.
LINES = {
    "0 0 * * *": (lambda t: (t.hour == 0) & (t.minute == 0), True),
    "0 0 * * mon": (lambda t: (t.hour == 0) & (t.minute == 0) & (t.day_of_week == 0), True),
    "15,45 1-2 * * *": (lambda t: t.hour.isin([1, 2]) & t.minute.isin([15, 45]), True),
    "30 23 1 * sat": (
        lambda t: (t.hour == 23) & (t.minute == 30) & ((t.day == 1) | (t.day_of_week == 5)),
        True,
    ),
    "*/20 0-2,23 * * sat-sun": (
        lambda t: t.hour.isin([0, 1, 2, 23]) & (t.minute % 20 == 0) & (t.day_of_week >= 5),
        False,
    ),
    "10 */12 * * *": (lambda t: (t.hour % 12 == 0) & (t.minute == 10), False),
}


# Santiago's clocks move at midnight.
@pytest.mark.parametrize("zone", ["America/New_York", "Europe/London", "Asia/Shanghai", "America/Santiago"])
def test_a_year_of_times_equals_a_look_at_the_clock_every_minute(zone):
    minutes = pd.date_range("2027-01-01", "2028-01-01", freq="min", tz="UTC", unit="ns")
    clock = minutes.tz_convert(zone).tz_localize(None)
    readings = pd.date_range(clock[0], clock[-1], freq="min", unit="ns")
    # For each reading, the first minute at which the clock shows it or has passed it.
    reached = minutes[np.searchsorted(np.maximum.accumulate(clock.asi8), readings.asi8)]
    parts = {
        fixed: pd.DataFrame({name: getattr(index, name) for name in ("minute", "hour", "day", "day_of_week")})
        for fixed, index in ((True, readings), (False, clock))
    }

    for line, (names, fixed) in LINES.items():
        expected = np.unique((reached if fixed else minutes).asi8[names(parts[fixed])]).tolist()
        cron = Cron(line, zone)

        assert [cron.next_after(time) for time in [minutes[0].value - 1, *expected[:-1]]] == expected, line
        assert [cron.next_after(time - 1) for time in expected[::3]] == expected[::3], line


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("30 15 * *", "five fields"),
        ("0 30 15 * * *", "five fields"),
        ("60 15 * * *", "bad minute"),
        ("30 15 * * 8", "bad day-of-week"),
        ("30 15 * * monday", "bad day-of-week"),
        ("30 15 * * fri-mon", "bad day-of-week"),
        ("*/0 15 * * *", "bad minute"),
        ("0 0 30 2 *", "bad day-of-month"),
    ],
)
def test_bad_line_is_refused_with_the_config(line, cause):
    with pytest.raises(ConfigError, match=rf"(?s)refit\.schedule.*{cause}"):
        load_config("demo", {"refit.schedule": line})


def test_two_schedules_are_refused():
    with pytest.raises(ConfigError, match="Keep one"):
        load_config("demo", {"refit.schedule": "@daily", "refit.every": "5d"})
