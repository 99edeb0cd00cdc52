"""The cache of built bars, on invented files. What it gives is held against a read without it."""

import dataclasses
import errno
import os
import shutil
import stat
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support.files import span, walk, write
from tailedge.core.calendars.base import Calendar
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.cache import _identity, session
from tailedge.feeds.cache.store import Store
from tailedge.feeds.files.formats.delimited import Delimited
from tailedge.feeds.read import read_data
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.ticks.prices import tick_prices_at

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path_factory, monkeypatch):
    """Turns the cache on, also for the smallest file."""
    path = tmp_path_factory.mktemp("user") / "cache"
    monkeypatch.setenv("TAILEDGE_CACHE_DIR", str(path))
    monkeypatch.delenv("TAILEDGE_CACHE_GB")
    monkeypatch.setattr(session, "LEAST_BYTES", 1)
    return path


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files that were read beyond their first rows."""
    names, chunks = set(), Delimited.chunks
    monkeypatch.setattr(Delimited, "chunks", lambda self, *rest: names.add(self.name) or chunks(self, *rest))
    return names


def plain(value):
    """Every field, in a form that == compares."""
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return type(value), [plain(item) for item in value]
    return value.to_json() if isinstance(value, Calendar) else "nan" if value != value else value


def read(path, latency_ms=None, **settings):
    return read_data(DataSettings(path=path, **settings), latency_ms=latency_ms)


def uncached(function, *arguments, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TAILEDGE_CACHE_GB", "0")
        return function(*arguments, **settings)


def checked(path, **settings):
    reading = read(path, **settings)
    assert plain(reading) == plain(uncached(read, path, **settings))
    return reading


def write_ticks(folder, part, *, seed=0, symbols=("AP405", "AP410"), spelling="%Y-%m-%d", last_line=()):
    """200 seconds of one session, so that a bar and the day's count of volume run on into the next part."""
    start = pd.Timestamp("2024-03-13 09:00:00.250") + pd.Timedelta(seconds=200 * part)
    bids = np.random.default_rng([part, seed]).integers(100, 110, 200)
    rows = [
        f"{start + pd.Timedelta(seconds=n):{spelling} %H:%M:%S.%f},{symbols[n % 2]},{bid},{bid},{bid + 1},"
        f"{200 * part + n}"
        for n, bid in enumerate(bids)
    ]
    return write(folder / f"part{part}.csv", "time,symbol,last,bid,ask,volume", *rows, *last_line)


def write_bars(path, first="2024-03-04 00:01", last="2024-03-04 01:00", seed=0):
    times = span(first, last)
    rows = (f"{time}Z,A,{close:.4f}" for time, close in zip(times, walk(len(times), seed, 500), strict=True))
    return write(path, "time,symbol,close", *rows)


def test_second_read_parses_nothing_and_gives_the_same(tmp_path, parsed):
    write_ticks(tmp_path / "ticks", 0, last_line=["Total,,1,1,1,1"])
    write_bars(tmp_path / "bars.csv")
    write(tmp_path / "ticks" / "notes.txt", "Not prices.")
    path = [tmp_path / "ticks", {"path": tmp_path / "bars.csv", "prefix": "b.", "stamp": "close"}]
    expected = plain(uncached(read, path, 250))
    assert plain(read(path, 250)) == expected
    parsed.clear()

    again = read(path, 250)

    assert not parsed
    assert plain(again) == expected
    assert again.bars.calendar.is_mixed
    assert any("footer" in warning for warning in again.bars.warnings)


@pytest.mark.parametrize(("symbols", "spelling"), [(("AP405", "AP410"), "%Y-%m-%d"), ("XY", "%d/%m/%Y")])
def test_new_tick_file_costs_only_its_own_parsing(tmp_path, parsed, symbols, spelling):
    for part in range(2):
        write_ticks(tmp_path, part, symbols=symbols, spelling=spelling, last_line=["Total,,1,1,1,1"])
    settings = {"latency_ms": 800, "symbols": symbols[0]} | ({"calendar": "24x7"} if symbols == "XY" else {})
    read(tmp_path, **settings)
    write_ticks(tmp_path, 2, symbols=(symbols[1],) * 2, spelling=spelling)
    parsed.clear()

    reading = read(tmp_path, **settings)

    assert parsed == {"part2.csv"}
    assert plain(reading) == plain(uncached(read, tmp_path, **settings))


def test_new_bar_file_costs_only_its_own_parsing(tmp_path, parsed):
    write_bars(tmp_path / "4.csv")
    read(tmp_path)
    write_bars(tmp_path / "5.csv", "2024-03-05 00:01", "2024-03-05 01:00")
    parsed.clear()

    reading = read(tmp_path)

    assert parsed == {"5.csv"}
    assert plain(reading) == plain(uncached(read, tmp_path))


def test_files_added_changed_or_removed_reach_the_bars_after_them(tmp_path):
    """The calendar is inferred, so each file has a say in it too."""
    for part in (1, 3):
        write_ticks(tmp_path, part, symbols="XY")
    checked(tmp_path)
    for part, seed in ((2, 0), (0, 0), (1, 1)):
        write_ticks(tmp_path, part, seed=seed, symbols="XY")
        checked(tmp_path)
    (tmp_path / "part2.csv").unlink()
    checked(tmp_path)


def test_date_order_that_another_file_settles_is_not_kept(tmp_path):
    write_ticks(tmp_path, 0, symbols="XY", spelling="01/02/%Y")
    months = []
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        write_ticks(tmp_path, 1, symbols="XY", spelling=spelling)
        months.append(checked(tmp_path, calendar="24x7").bars.index[0].month)
    assert months == [2, 1]


@pytest.mark.parametrize("how", ["just written", "settled", "clock that stands still", "in a zip"])
def test_file_rewritten_with_its_size_and_time_is_read_anew(tmp_path, monkeypatch, how):
    def save(seed):
        path = write_ticks(tmp_path, 0, seed=seed)
        if how == "in a zip":
            with zipfile.ZipFile(path := path.with_suffix(".zip"), "w") as archive:
                archive.writestr(zipfile.ZipInfo("ticks.csv"), path.with_suffix(".csv").read_bytes())
        os.utime(path, (1e9, 1e9))
        return path

    if how == "settled":
        monkeypatch.setattr(_identity, "_SETTLED_NS", -(10**9))
    if how == "clock that stands still":
        monkeypatch.setattr(_identity, "_status", lambda path, stat: str(path))
    path = save(0)
    size, before = path.stat().st_size, read(path)

    assert save(1).stat().st_size == size
    assert checked(path).bars.fingerprint() != before.bars.fingerprint()


@pytest.mark.parametrize(("trusted", "hashes"), [(True, 0), (False, 1)])
def test_settled_file_is_hashed_again_only_where_change_times_are_doubtful(
    tmp_path, monkeypatch, trusted, hashes
):
    monkeypatch.setattr(_identity, "_SETTLED_NS", -(10**9))
    monkeypatch.setattr(_identity, "_keeps_change_times", lambda folder, device: trusted)
    read(write_bars(tmp_path / "a.csv"))
    hashed, hash_file = [], _identity._hash_file
    monkeypatch.setattr(_identity, "_hash_file", lambda path: hashed.append(path) or hash_file(path))

    read(tmp_path / "a.csv")

    assert len(hashed) == hashes


@pytest.mark.parametrize("change", ["rewritten", "added"])
def test_what_changes_during_a_read_is_not_kept(tmp_path, monkeypatch, change):
    monkeypatch.setattr(_identity, "_status", lambda path, stat: str(path))
    saved = write_ticks(tmp_path, 0).stat().st_mtime_ns

    def meddle(label, done, total):
        if label == "Looking for changed files":
            write_ticks(tmp_path, int(change == "added"), seed=1)

    read_data(DataSettings(path=tmp_path), progress=meddle)
    (tmp_path / "part1.csv").unlink(missing_ok=True)
    os.utime(write_ticks(tmp_path, 0), ns=(saved, saved))

    checked(tmp_path)


def test_each_setting_gets_its_own_bars(tmp_path):
    path = write_ticks(tmp_path, 0)
    changes = [{}, {"latency_ms": 300}, {"latency_ms": 1300}, {"bar": "1s"}, {"bar": "1s", "quiet": "1s"}]
    changes += [{"symbols": "AP405"}, {"calendar": "24x7"}, {"columns": {"bid": "last", "last": "bid"}}]
    changes += [{"calendar": {"sessions": "09:01-15:00"}, "timezone": "Asia/Shanghai"}]

    assert len({str(plain(checked(path, **change))) for change in changes}) == len(changes)


def test_table_of_actions_is_an_input(tmp_path):
    days = pd.bdate_range("2024-03-04", periods=10)
    path = write(tmp_path / "A.csv", "date,close", *(f"{d:%F},{100 / (1 + (d.day > 8))}" for d in days))
    ratios = []
    for split in (2.0, 2.1):
        actions = write(tmp_path / "actions.csv", "date,symbol,split", f"2024-03-11,A,{split}")
        ratios.append(np.nanmax(checked(path, actions=actions).bars.share_ratio))
    assert ratios == [2.0, 2.1]


def test_time_of_saving_is_an_input(tmp_path):
    path = write_bars(tmp_path / "a.csv")
    path.write_text(path.read_text().replace("time,", "open_time,"))
    whole = read(path).bars
    os.utime(path, (pd.Timestamp("2024-03-04 01:00:20Z").timestamp(),) * 2)

    assert len(checked(path).bars) == len(whole) - 1


def test_the_programs_digest_covers_every_table_of_the_instruments():
    tables = {"markets.toml", "products.csv", "product_changes.csv"}

    assert tables <= {path.name for path in _identity._source_files()}


def test_edited_source_starts_afresh_and_keeps_nothing_until_restarted(tmp_path, monkeypatch, parsed):
    source = write(tmp_path / "library" / "invented_holidays" / "__init__.py", "DAYS = 1")
    monkeypatch.syspath_prepend(source.parents[1])
    monkeypatch.setattr(_identity, "_SOURCES", (*_identity._SOURCES, "invented_holidays"))
    path = write_bars(tmp_path / "a.csv")

    def parses(*, restart=False):
        if restart:
            monkeypatch.setattr(_identity, "IMPORTED_SOURCES", _identity.sources_digest())
        parsed.clear()
        read(path)
        return bool(parsed)

    assert [parses(restart=True), parses()] == [True, False]
    write(source, "DAYS = 2")
    assert [parses(restart=True), parses()] == [True, False]
    write(source, "DAYS = 3")
    write_bars(path, seed=1)
    assert [parses(), parses(), parses(restart=True), parses()] == [True, True, True, False]
    monkeypatch.setattr(_identity, "libraries_digest", lambda: "upgraded")
    assert parses()


def test_prices_for_other_signals_need_no_parsing(tmp_path, parsed):
    for part in range(2):
        write_ticks(tmp_path, part)
    settings, closes = DataSettings(path=tmp_path), read(tmp_path).bars.times

    def ask(symbol, rows, offsets=(-2500, 250, 1300)):
        times = (closes[rows, None] + np.array(offsets) * 10**6).ravel()
        return tick_prices_at(settings, {symbol: times})[symbol].tolist()

    ask("AP405", [1, 2])
    parsed.clear()
    other = ask("AP410", [3, 6, 9])

    assert not parsed
    assert other == uncached(ask, "AP410", [3, 6, 9])
    assert ask("AP410", [3, 6, 9], [7000]) == uncached(ask, "AP410", [3, 6, 9], [7000])


def test_bad_file_is_refused_every_time_and_spares_those_before_it(tmp_path, parsed):
    write_ticks(tmp_path, 0)
    write_ticks(tmp_path, 1, last_line=["2024-03-13 09:06:40,AP405,1O1,1,2,400"])
    for expected in ({"part0.csv", "part1.csv"}, {"part1.csv"}):
        parsed.clear()
        with pytest.raises(DataError, match=r"part1\.csv, line 202"):
            read(tmp_path)
        assert parsed == expected


@pytest.mark.parametrize("damage", ["emptied", "cut", "one price", "shape", "swapped"])
def test_damaged_entry_is_built_again(tmp_path, folder, parsed, damage):
    path = write_bars(tmp_path / "a.csv")
    first = read(path)
    entries = {entry: entry.read_bytes() for entry in folder.iterdir()}
    for (entry, data), other in zip(entries.items(), reversed(entries.values()), strict=True):
        spoiled = {
            "emptied": b"",
            "cut": data[:-100],
            "one price": data.replace(first.bars.close[7].tobytes(), np.float64(7).tobytes()),
            "shape": data.replace(b"'shape': (60,", b"'shape': (50,"),
            "swapped": other,
        }
        assert spoiled[damage] != data
        entry.write_bytes(spoiled[damage])

    assert plain(read(path)) == plain(first)
    parsed.clear()
    read(path)
    assert not parsed


def test_folder_that_cannot_be_made_costs_only_time(tmp_path, folder):
    folder.write_text("A file is in the way.")
    checked(write_bars(tmp_path / "a.csv"))


@pytest.mark.parametrize("when", ["before", "while writing"])
def test_full_disk_leaves_nothing_behind(tmp_path, folder, monkeypatch, when):
    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    if when == "before":
        usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    else:
        monkeypatch.setattr(np.lib.format, "write_array", fail)

    checked(write_bars(tmp_path / "a.csv"))

    assert not list(folder.iterdir())


def test_drafts_of_a_killed_run_are_never_read_and_go_after_a_day(tmp_path, folder, monkeypatch, parsed):
    path = write_bars(tmp_path / "a.csv")
    with monkeypatch.context() as killed:
        killed.setattr(session.Cache, "close", lambda self: None)
        read(path)
    old, recent = sorted(folder.iterdir())
    os.utime(old, (1e9, 1e9))
    parsed.clear()

    read(path)

    assert parsed
    assert list(folder.glob("*.part")) == [recent]


def test_reads_at_once_agree_while_the_cache_is_cleared(tmp_path, cli):
    for part in range(2):
        write_ticks(tmp_path, part)
    expected = plain(uncached(read, tmp_path))
    with ThreadPoolExecutor(3) as pool:
        readings = [pool.submit(read, tmp_path) for _ in range(6)]
        readings[0].result()
        cli("cache", "--clear")
    assert [plain(reading.result()) for reading in readings] == [expected] * 6


def test_least_recently_used_goes_first(tmp_path, folder, monkeypatch, parsed):
    a, b, c = (write_bars(tmp_path / f"{name}.csv") for name in "abc")
    for path in (a, b):
        read(path)
    size = sum(entry.stat().st_size for entry in folder.iterdir())
    monkeypatch.setenv("TAILEDGE_CACHE_GB", str(0.9 * size / 1e9))
    for entry in folder.iterdir():
        os.utime(entry, (1e9, 1e9))
    read(a)
    read(c)
    assert sum(entry.stat().st_size for entry in folder.iterdir()) <= 0.9 * size
    parsed.clear()

    for path in (a, c):
        read(path)

    assert not parsed


def test_small_files_and_a_limit_of_zero_write_nothing(tmp_path, folder, monkeypatch):
    uncached(read, write_bars(tmp_path / "a.csv"))
    monkeypatch.setattr(session, "LEAST_BYTES", 10_000)
    read(tmp_path / "a.csv")

    assert not folder.exists()


@pytest.mark.parametrize("text", ["5GB", "-1", "nan", "inf", "2,5"])
def test_limit_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("TAILEDGE_CACHE_GB", text)
    with pytest.raises(ConfigError, match=f"TAILEDGE_CACHE_GB is '{text}'. Set it to a number of gigabytes"):
        Store.from_environment()


@pytest.mark.skipif(sys.platform != "linux", reason="XDG folders")
def test_default_folder_is_the_users_own_and_private(tmp_path, monkeypatch):
    monkeypatch.delenv("TAILEDGE_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    read(write_bars(tmp_path / "a.csv"))

    modes = [stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "tailedge").glob("*")]
    assert modes == [0o600, 0o600]
    assert stat.S_IMODE((tmp_path / "tailedge").stat().st_mode) == 0o700


def test_clear_deletes_only_what_the_cache_wrote(tmp_path, folder, cli):
    others = {write(folder / name, "mine") for name in ("tailedge-results.npz", "a.part", "0" * 32 + ".npz")}
    read(write_bars(tmp_path / "a.csv"))
    assert f"Folder: {folder} " in cli("cache").stdout
    assert set(Path(folder).iterdir()) > others

    assert cli("cache", "--clear").returncode == 0

    assert set(folder.iterdir()) == others


def test_calendar_that_a_program_registered_is_never_cached(tmp_path, folder):
    import exchange_calendars
    from exchange_calendars.always_open import AlwaysOpenCalendar

    exchange_calendars.register_calendar_type("MINE", AlwaysOpenCalendar)
    try:
        assert len(read(write_bars(tmp_path / "a.csv"), calendar="MINE").bars) == 60
    finally:
        exchange_calendars.deregister_calendar("MINE")

    assert not folder.exists()
