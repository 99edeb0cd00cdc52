"""What Windows, macOS and read-only installs do differently, forced on whatever system runs the tests."""

import io
import logging
import runpy
import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pandas as pd
import psutil
import pytest
from numba.core.caching import CacheImpl, NullCache

from support.markets import rule_set
from tailedge._cli import live, main
from tailedge._config.load import load_config
from tailedge._live.serve import live_setup
from tailedge.core.storage import atomic
from tailedge.core.storage.outputs import Output
from tailedge.errors import InputError
from tailedge.feeds.ticks import _kernel as _tick_kernel
from tailedge.research.rules.rule_set import Rule
from tailedge.research.rules.store import RuleStore
from tailedge.signals.live.refit import _fitter
from tailedge.signals.live.store.journal_writer import Journal


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows. Maps a file's name to how many more tries to replace or read it are refused."""
    refusals = {}

    def refusing(method):
        def call(*paths):
            if refusals.get(name := Path(paths[-1]).name):
                refusals[name] -= 1
                raise PermissionError(13, "The file is being used by another process", name)
            return method(*paths)

        return call

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="win32"))
    for name in ("replace", "read_bytes"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    return refusals


def test_windows_stores_rules_while_another_process_reads_them(held_open, tmp_path):
    store, rules = RuleStore(tmp_path), rule_set(Rule("zn", "down", -0.02, "fu", -1))
    held_open.update({"_index.json": 2, store.path(rules.id).name: 2})

    store.add(rules)

    assert [stored.id for stored in store.index().sets] == [rules.id]
    assert not any(held_open.values())


@pytest.mark.parametrize("opened", ["before the run", "during the run"])
def test_windows_leaves_results_whole_when_a_spreadsheet_holds_one(held_open, tmp_path, monkeypatch, opened):
    monkeypatch.setattr(atomic, "_PATIENCE_SECONDS", 0.05)
    runs = []

    def run(text, **held):
        output = Output(tmp_path, "backtest")
        with output.staged() as staging:
            output.check()
            runs.append(text)
            held_open.update(held)
            for name in ("a.csv", "b.csv"):
                (staging / name).write_text(text, encoding="utf-8")

    run("old")
    held_open["b.csv"] = 1000 * (opened == "before the run")
    with pytest.raises(InputError, match=r"b\.csv cannot be replaced\. Close it"):
        run("new", **{"b.csv": 1000})

    assert [path.read_text(encoding="utf-8") for path in tmp_path.glob("*.csv")] == ["old", "old"]
    assert ("new" in runs) == (opened == "during the run")


def test_ctrl_break_on_windows_stops_a_service_and_a_feed_cleanly(cli, monkeypatch):
    if not hasattr(signal, "SIGBREAK"):
        monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)  # Ignored unless handled.
    monkeypatch.setattr(live, "_replay", lambda _: [signal.raise_signal(signal.SIGBREAK), sys.exit(1)])
    monkeypatch.setattr(logging.getLogger("tailedge"), "handlers", [])

    with live._stop_requests() as stopped:
        signal.raise_signal(signal.SIGBREAK)

    assert stopped()
    assert cli("feed", "demo").returncode == 0


def test_windows_gives_a_refit_a_priority_class_in_place_of_a_nice_value(monkeypatch):
    context = MagicMock(**{"Pipe.return_value": (MagicMock(), MagicMock())})
    monkeypatch.setattr(_fitter.multiprocessing, "get_context", {"spawn": context}.get)
    monkeypatch.setattr(psutil, "IDLE_PRIORITY_CLASS", 64, raising=False)
    monkeypatch.setattr(psutil, "Process", process := MagicMock())

    _fitter.FitProcess(live_setup(load_config("demo")), None, background=True)

    process.return_value.nice.assert_called_once_with(64)


def test_macos_flushes_the_drives_own_cache(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)

    with (tmp_path / "file").open("wb") as file:
        atomic.flush_to_disk(file.fileno())

    assert calls == [51]
    with Journal(tmp_path / "journal.sqlite", fsync=True) as journal:
        assert journal._value("PRAGMA fullfsync") == 1


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_console_without_chinese_gets_escapes_and_the_file_gets_the_symbol(encoding, tmp_path, monkeypatch):
    times = pd.date_range("2024-03-13", periods=18, freq="min", tz="UTC")
    rows = [(time, name, 100 + at) for at, time in enumerate(times) for name in ("螺纹", "BBB")]
    pd.DataFrame(rows, columns=["time", "symbol", "close"]).to_csv(tmp_path / "in.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["tailedge", "data", f"{tmp_path}/in.csv", "--out", f"{tmp_path}/x.csv"])
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)

    with redirect_stdout(console), pytest.raises(SystemExit, match=r"^0$"):
        main()

    assert pd.read_csv(tmp_path / "x.csv").symbol.value_counts().to_dict() == {"螺纹": 18, "BBB": 18}
    assert rb"\u87ba\u7eb9" in console.buffer.getvalue()


def test_the_tick_kernel_imports_where_numba_has_no_folder_for_its_cache(monkeypatch):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [])

    kernel = runpy.run_path(_tick_kernel.__file__)

    assert isinstance(kernel["feed"]._cache, NullCache)
