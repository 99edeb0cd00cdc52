"""2040 stands for a year whose holidays no installed package has yet."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tailedge._config.load import load_config
from tailedge.core.calendars.holidays import chinese_statutory_days
from tailedge.core.calendars.resolve import calendar_from_json, resolve_calendar
from tailedge.core.time import DAY, HOUR
from tailedge.errors import ConfigError
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.signals.live.observer import Status
from tailedge.signals.live.service._feed_check import HolidayWatch

both = pytest.mark.parametrize("name", ["china-futures", "XSHG"])


def at(text):
    return pd.Timestamp(text, tz="Asia/Shanghai").value


def closed_weekdays(calendar, first, last):
    days = pd.bdate_range(first, last, tz="Asia/Shanghai", unit="ns")
    return days[~calendar.holds("rb", days.asi8 + 10 * HOUR)].strftime("%Y-%m-%d").tolist()


@both
def test_every_closed_day_of_2027_is_known(name):
    calendar = resolve_calendar(name)
    by_statute = "01-01 02-05 02-08 04-05 06-09 09-15 10-01"
    by_notice = "02-09 02-10 02-11 02-12 05-03 05-04 05-05 10-04 10-05 10-06 10-07"

    closed = closed_weekdays(calendar, "2027", "2027-12-31")

    assert closed == sorted(f"2027-{day}" for day in f"{by_statute} {by_notice}".split())
    assert calendar.warnings(["rb"], at("2027-01-04"), at("2027-12-31 15:00")) == []


@pytest.mark.parametrize("day", ["2004-01-19", "2005-02-07", "2006-01-26", "2024-02-09"])
def test_the_futures_close_on_the_working_days_that_the_exchanges_took_off(day):
    assert closed_weekdays(resolve_calendar("china-futures"), day, day) == [day]


@pytest.mark.parametrize(
    ("evening", "has_night"),
    [
        *((day, False) for day in ("2024-02-08", "2026-12-31", "2027-02-04", "2027-02-12", "2027-04-30")),
        *((day, True) for day in ("2024-02-07", "2027-02-03", "2027-02-15", "2027-04-29", "2027-10-08")),
    ],
)
def test_there_is_no_night_before_a_holiday_or_at_its_end(evening, has_night):
    assert resolve_calendar("china-futures").is_open("rb", at(f"{evening} 21:30")) == has_night


def test_the_statutes_days_were_holidays_in_the_published_years():
    days = chinese_statutory_days(2024)
    days = days[days < np.datetime64("2028")]

    assert len(days) == 3 * 13
    assert {str(day) for day in days[np.is_busday(days)]} < set(
        closed_weekdays(resolve_calendar("china-futures"), "2025", "2027-12-31")
    )


@both
def test_days_closed_by_statute_are_closed_past_the_table(name):
    calendar = resolve_calendar(name)
    statutory = [f"2040-{day}" for day in ("02-13", "02-14", "04-04", "05-01", "06-14", "09-20", "10-01")]

    assert set(statutory) <= set(closed_weekdays(calendar, "2040", "2040-12-31"))
    assert closed_weekdays(calendar, "2060-09-01", "2060-10-31") == ["2060-10-01"]
    assert not calendar.is_open("rb", at("2040-04-30 21:30"))


@both
def test_a_year_is_known_only_when_it_is_said_to_be_complete(name):
    def warnings(first="2040-03-01", last="2040-04-01", **setting):
        calendar = calendar_from_json(resolve_calendar({"name": name, **setting}).to_json())
        return " ".join(calendar.warnings(["rb"], at(first), at(last)))

    assert warnings("2024-01-02", "2026-12-31") == ""
    assert "not known for 2040," in warnings()
    assert "not known for 2040," in warnings(holidays=["2040-01-02"])
    assert warnings(holidays=["2040-01-02"], complete_years=2040) == ""
    assert "not known for 2039, 2041," in warnings(
        "2039-06", "2041-06", holidays="2040-01-02", complete_years=2040
    )


def test_a_complete_year_without_a_holiday_is_refused():
    with pytest.raises(ConfigError, match="complete_years has 2040, and holidays has no day of it"):
        load_config({"data": {"calendar": {"name": "XSHG", "complete_years": [2040]}}})


@pytest.mark.parametrize(
    ("year", "calendar", "reported"),
    [
        (2040, "china-futures-day", True),
        (2040, {"name": "china-futures-day", "holidays": "2040-03-07"}, False),
        (2040, {"name": "china-futures-day", "holidays": "2040-01-02", "complete_years": 2040}, False),
        (2023, "china-futures-day", False),
        (2023, "09:00-10:15", True),
    ],
)
def test_a_silent_day_in_files_is_a_probable_holiday_where_holidays_are_unknown(
    tmp_path, year, calendar, reported
):
    days = pd.bdate_range(f"{year}-03-01", f"{year}-03-14").drop(f"{year}-03-07")
    times = [day + pd.Timedelta(hours=9, minutes=minute) for day in days for minute in range(5, 80, 5)]
    pd.DataFrame({"time": times, "close": 3500 + np.arange(len(times)) % 7}).to_csv(
        tmp_path / "rb.csv", index=False
    )

    bars = read_bars(DataSettings(path=tmp_path, calendar=calendar, timezone="Asia/Shanghai", stamp="close"))

    found = [text.split(":")[0] for text in bars.warnings if "probably a holiday" in text]
    assert found == [f"The whole market was silent on {year}-03-07"] * reported


def test_a_running_service_warns_each_day_and_names_a_silent_one():
    status = Status(timedelta(minutes=1), resolve_calendar("china-futures"), symbols=("rb",))
    watch, said = HolidayWatch(status, at("2040-03-05 08:00")), []

    for now in range(at("2040-03-05 08:00"), at("2040-03-05 08:00") + 8 * DAY, HOUR):
        if status.calendar.is_open("rb", now) and not at("2040-03-06 18:00") < now < at("2040-03-07 18:00"):
            status.last_bar = now
        said += [(now, text) for text in watch.warnings(now)]

    assert [now for now, text in said if "not known" in text] == [
        at(f"2040-03-{day}") for day in range(6, 14)
    ]
    [(now, text)] = [(now, text) for now, text in said if "silent" in text]
    assert (now, "on 2040-03-07: probably a holiday" in text) == (at("2040-03-07 19:00"), True)
