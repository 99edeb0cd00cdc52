"""Entries of data.path with settings of their own."""

import copy
import pickle
from pathlib import Path

import pytest

from support.files import clocks, listing, read, span, walk, write
from tailedge._config.load import dump_config, load_config
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.settings import DataSettings

CONFIG = """
data:
  stamp: close
  path:
    - {path: a, timezone: UTC, prefix: a.}
    - {path: b, timezone: Etc/GMT+5, stamp: open, columns: {close: Ende}, prefix: b.}
"""


@pytest.fixture
def venues(tmp_path):
    write(tmp_path / "a/EURUSD.csv", "time,close", "2024-03-04 15:01,1.10", "2024-03-04 15:02,1.11")
    write(tmp_path / "b/EURUSD.csv", "time,Ende", "2024-03-04 10:00,1.12", "2024-03-04 10:01,1.13")
    return load_config(write(tmp_path / "tailedge.yaml", CONFIG))


def test_one_symbol_at_two_venues_lines_up_under_two_names(venues):
    assert listing(read(venues.data.path, stamp="close"), "%H:%M") == [
        ("15:01", "a.EURUSD", 1.10),
        ("15:01", "b.EURUSD", 1.12),
        ("15:02", "a.EURUSD", 1.11),
        ("15:02", "b.EURUSD", 1.13),
    ]


def test_entries_serve_as_paths_and_keep_their_settings_when_copied_or_written(venues, tmp_path):
    data = venues.data

    assert list(map(Path, data.path)) == [tmp_path / "a", tmp_path / "b"]
    assert load_config(write(tmp_path / "again.yaml", dump_config(venues))).data == data
    assert pickle.loads(pickle.dumps(data)) == copy.deepcopy(data) == data
    assert DataSettings(**data.model_dump()) == data
    assert DataSettings(path=[{"path": "a", "prefix": "x"}]) != DataSettings(
        path={"path": "a", "prefix": "y"}
    )


def test_symbols_are_chosen_by_their_prefixed_names(venues):
    assert read(venues.data.path, stamp="close", symbols="b.*").symbols == ("b.EURUSD",)
    with pytest.raises(DataError, match=r"names EURUSD, which is not in the data. Did you mean [ab].EURUSD"):
        read(venues.data.path, stamp="close", symbols="EURUSD")


def test_two_venues_without_a_prefix_are_refused_unless_one_is_preferred(venues, tmp_path):
    first = {"path": tmp_path / "a", "timezone": "UTC", "stamp": "close"}
    second = {"path": tmp_path / "b", "timezone": "Etc/GMT+5", "stamp": "open", "columns": {"close": 2}}

    with pytest.raises(DataError, match=r"EURUSD is in both .* \(1.1, 1.12\).* a prefix"):
        read([first, second])
    assert read([first, second], duplicates="first").close[:, 0].tolist() == [1.10, 1.11]
    assert read([first, second], duplicates="last").close[:, 0].tolist() == [1.12, 1.13]


@pytest.mark.parametrize(
    ("given", "missing"), [({"stamp": "close"}, "timezone"), ({"timezone": "UTC"}, "stamp")]
)
def test_a_guess_beside_another_entry_is_refused_with_the_entry_to_write(venues, tmp_path, given, missing):
    with pytest.raises(DataError, match=rf"out of step .* {{path: .*a, {missing}: "):
        read([{"path": tmp_path / "a", **given}, venues.data.path[1]])


def test_each_entry_keeps_its_own_calendar_which_survives_json(tmp_path):
    times = span("2024-03-04 09:00", "2024-03-04 17:00", "30min")
    for name in ("AAA", "BTC"):
        write(tmp_path / f"{name}.csv", "time,close", *map("{},{}".format, times, walk(len(times))))
    share = {"path": tmp_path / "AAA.csv", "calendar": "XNYS", "prefix": "us:"}
    coin = {"path": tmp_path / "BTC.csv", "calendar": "24x7", "timezone": "America/New_York"}

    bars = read([share, coin], stamp="close")

    assert (bars.close > 0).sum(axis=0).tolist() == [17, 13]
    assert clocks(bars)[0] == "09:00"
    again = calendar_from_json(bars.calendar.to_json())
    assert again.to_json() == bars.calendar.to_json()
    assert [again.is_open(name, int(bars.times[-1])) for name in ("BTC", "us:AAA", "us:NEW")] == [1, 0, 0]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{path: a, timezon: UTC}", r"line 1.*timezon is not a setting. Did you mean timezone"),
        ("{timezone: UTC}", r"path is required"),
        ("{path: a, timezone: Beijing}", "Did you mean Asia/Shanghai"),
        ("{path: [a, b]}", "must be a file path"),
        ("{path: a, bar: 1m}", r"Did you mean data\.bar"),
    ],
)
def test_a_bad_entry_is_refused_with_its_fix(tmp_path, entry, message):
    with pytest.raises(ConfigError, match=message):
        load_config(write(tmp_path / "tailedge.yaml", f"data: {{path: [{entry}]}}"))
