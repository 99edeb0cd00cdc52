"""SQLite before 3.51.3 can damage a file if one connection writes while another folds the log."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tailedge.core.bars import MarketBar
from tailedge.signals.live.store import journal_writer
from tailedge.signals.live.store.journal import log_of
from tailedge.signals.live.store.journal_writer import Journal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.sqlite"


def test_no_other_connection_can_write_while_the_log_is_folded(path):
    with Journal(path) as service, closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as other:
        outcomes = []

        def write(_=None):
            try:
                other.execute("INSERT OR REPLACE INTO facts VALUES ('other', 1)")
                outcomes.append("written")
            except sqlite3.OperationalError as error:
                outcomes.append(error.sqlite_errorname)

        service.set_fact("bulk", "x" * 100_000)
        service._db.set_trace_callback(write)  # It is called as the fold begins.
        service.fold_log()
        service._db.set_trace_callback(None)
        write()

        assert outcomes == ["SQLITE_BUSY", "written"]
        assert path.stat().st_size > 100_000


def test_a_second_writer_folds_nothing_however_much_it_writes(path):
    with Journal(path) as service:
        size = path.stat().st_size
        with Journal(path) as other:
            other.set_fact("bulk", "x" * 85_000_000)

        assert path.stat().st_size == size
        assert service.fact("stream")
    path.unlink()


def test_wide_bars_do_not_make_the_log_grow_without_end(path, monkeypatch):
    monkeypatch.setattr(journal_writer, "_MOST_UNFOLDED", 200_000)
    with Journal(path) as journal:
        for time in range(20):
            journal.add_bars([(MarketBar(time, (), {"close": np.ones(10_000)}), None, [], None)])

        assert len(journal.bars()) == 20
        assert log_of(path).stat().st_size < 500_000
    assert not log_of(path).exists()
