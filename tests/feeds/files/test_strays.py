"""Rows whose time cannot be right, and sparse histories that only look like them."""

import numpy as np
import pandas as pd
import pytest

from support.files import walk
from tailedge.errors import DataError
from tailedge.feeds.files.read import ticks
from tailedge.feeds.read import bars_from_frame, read_bars
from tailedge.feeds.settings import DataSettings

HOURS = pd.date_range("2024-03-04 01:00", periods=24 * 20, freq="h")
DAYS = pd.bdate_range("2024-03-04", periods=60)
TICKS = pd.date_range("2024-03-04 09:00:00.250", periods=600, freq="7100ms")
TODAY = pd.Timestamp.now("UTC").tz_localize(None).normalize()


def rows(times, symbol="A", price="close"):
    return pd.DataFrame({"time": times.astype(str), "symbol": symbol, price: walk(len(times))})


def with_rows(frame, at, times):
    extra = frame.iloc[[0] * len(times)].assign(time=times)
    return pd.concat([frame[:at], extra, frame[at:]])


def read(folder, **frames):
    folder.mkdir(exist_ok=True)
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return read_bars(DataSettings(path=folder, timezone="UTC", stamp="close"))


def facts(bars):
    return bars.fingerprint(), bars.bar, bars.calendar.to_json()


def strays(bars):
    return [warning for warning in bars.warnings if "cannot be right" in warning]


@pytest.mark.parametrize("where", [0, 0.5, 1])
@pytest.mark.parametrize("year", [1900, 1970, 2014, 2023, 2025, 2200])
@pytest.mark.parametrize(("times", "price"), [(HOURS, "close"), (DAYS, "close"), (TICKS, "last")])
def test_stray_row_is_named_and_changes_nothing(tmp_path, times, price, year, where):
    clean, at = rows(times, price=price), int(where * len(times))

    bars = read(tmp_path / "dirty", a=with_rows(clean, at, [f"{year}-03-09 10:17:00"]))

    assert facts(bars) == facts(read(tmp_path / "clean", a=clean))
    [warning] = strays(bars)
    assert f"a.csv, line {at + 2}: the date {year}-03-09" in warning


@pytest.mark.parametrize("at", [0, 100, len(HOURS)])
@pytest.mark.parametrize("time", ["0", "1899-12-30 00:00:00", "9999-12-31 00:00:00"])
def test_time_that_no_clock_holds_is_refused_with_its_line(tmp_path, time, at):
    with pytest.raises(DataError, match=rf"a\.csv, line {at + 2}:"):
        read(tmp_path, a=with_rows(rows(HOURS), at, [time]))


def test_strays_in_every_file_do_not_vouch_for_each_other(tmp_path):
    clean = {name: rows(HOURS, name) for name in "ab"}
    wrong = ["1970-01-01 00:00:00", "1970-01-01 01:00:00", "2200-01-01 00:00:00"]
    dirty = {name: with_rows(frame, 0, wrong) for name, frame in clean.items()}

    bars = read(tmp_path / "dirty", **dirty)

    assert facts(bars) == facts(read(tmp_path / "clean", **clean))
    assert len(strays(bars)) == 2


@pytest.mark.parametrize(("wrong", "years"), [(np.s_[:3], -1), (np.s_[-3:], 1), (np.s_[-3:], -2)])
def test_few_daily_rows_with_a_mistyped_year_at_an_end_are_left_out(tmp_path, wrong, years):
    times = DAYS.to_numpy().copy()
    times[wrong] = DAYS[wrong] + pd.DateOffset(years=years)

    bars = read(tmp_path, a=rows(pd.DatetimeIndex(times)))

    assert len(bars) == len(DAYS) - 3
    assert "with 2 more rows like it" in strays(bars)[0]


def test_mistyped_year_inside_another_symbols_history_is_left_out(tmp_path):
    long, short = rows(pd.bdate_range("2022-01-03", "2024-06-01"), "B"), rows(DAYS)

    bars = read(tmp_path / "dirty", a=pd.concat([long, with_rows(short, 4, ["2023-03-08"])]))

    assert facts(bars) == facts(read(tmp_path / "clean", a=pd.concat([long, short])))


@pytest.mark.parametrize("size", [2000, 1 << 20])
def test_ticks_after_a_clock_that_jumps_and_returns_are_kept(tmp_path, monkeypatch, size):
    monkeypatch.setattr(ticks, "_CHUNK_BYTES", size)
    clean = rows(TICKS, price="last")
    jumped = (TICKS[300:305] + pd.DateOffset(years=1)).astype(str)

    bars = read(tmp_path / "dirty", a=with_rows(clean, 300, jumped))

    assert facts(bars) == facts(read(tmp_path / "clean", a=clean))


def test_stray_row_of_a_frame_is_named():
    times = HOURS.insert(0, pd.Timestamp(0)).tz_localize("UTC")

    bars = bars_from_frame(pd.DataFrame({"A": walk(len(times)), "B": walk(len(times), 1)}, times))

    assert len(bars) == len(HOURS)
    assert "row 1: the date 1970-01-01" in strays(bars)[0]


def test_rows_may_run_days_ahead_of_the_clock_but_not_weeks(tmp_path):
    times = pd.date_range(end=TODAY + pd.Timedelta(days=3), periods=40)

    bars = read(tmp_path, a=with_rows(rows(times), 40, [str((TODAY + pd.Timedelta(days=20)).date())]))

    assert len(bars) == 40
    assert "in the future" in strays(bars)[0]


@pytest.mark.parametrize("years", [-44, 100])
@pytest.mark.parametrize(("times", "price"), [(HOURS, "close"), (TICKS, "last")])
def test_file_of_nothing_but_strays_is_refused(tmp_path, times, price, years):
    wrong = rows(times[:5] + pd.DateOffset(years=years), price=price)

    with pytest.raises(DataError, match=r"b\.csv, line 2: .* cannot be right"):
        read(tmp_path, a=rows(times, price=price), b=wrong)


def test_stray_first_row_decides_neither_the_zone_nor_that_bars_are_ticks(tmp_path):
    times = pd.date_range("2024-06-03", periods=100, freq="h", tz="America/New_York")
    with_rows(rows(times, price="last"), 0, ["1969-12-31 19:00:07-05:00"]).to_csv(
        tmp_path / "a.csv", index=False
    )

    bars = read_bars(DataSettings(path=tmp_path))

    assert (len(bars), bars.calendar.timezone) == (100, "America/New_York")


LATER = pd.Timedelta(weeks=90)


@pytest.mark.parametrize(
    "files",
    [
        {"a": rows(DAYS.append(DAYS[-3:] + LATER))},
        {"a": rows(DAYS[:3].append(DAYS + LATER))},
        {"a": rows(HOURS.append(HOURS[:24] + LATER))},
        {"a": rows(DAYS.append(DAYS[-1:] + LATER)), "b": rows(DAYS + LATER, "B")},
        {"a": rows(DAYS - 20 * LATER), "b": rows(DAYS[:2], "B")},
        {"a": rows(DAYS - 30 * LATER), "b": rows(DAYS, "B")},
        {"a": rows(HOURS), "b": rows(HOURS[:3] + LATER)},
        {"a": rows(pd.bdate_range("2020-01-01", periods=900)).sample(frac=1, random_state=0)},
    ],
    ids=["resumed", "suspended", "hourly", "beside others", "recent", "old", "new month", "shuffled"],
)
def test_sparse_history_keeps_every_row(tmp_path, files):
    bars = read(tmp_path, **files)

    assert np.isfinite(bars.close).sum() == sum(map(len, files.values()))
    assert not strays(bars)
