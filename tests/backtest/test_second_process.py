"""The second process in which `tailedge backtest` values its accounts and tries other delays."""

import os
import subprocess
import sys
from operator import getitem

import numpy as np
import pandas as pd
import psutil
import pytest

from support.accounts import account, buy
from support.markets import closes
from tailedge.backtest import second_process
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.second_process import start, start_each
from tailedge.backtest.verdict._delays import DelayRuns
from tailedge.core.jobs.progress import silent
from tailedge.errors import ConfigError

pytestmark = pytest.mark.slow


@pytest.fixture
def process(monkeypatch):
    """Started even though this process may have vectorbt already."""
    started = second_process._Process()
    monkeypatch.setattr(second_process, "_process", started)
    yield psutil.Process(started.submit(os.getpid).result())
    started.close()


def test_it_gives_the_same_figures_and_its_errors_are_raised_here(process, monkeypatch):
    run = account(closes(a=[10, 11, 13, 12, 15, 14], b=[5, 5, 4, 4, 3, 3]), buy(0), buy(2), fee_bps=3)
    there, delays, pids = Valuation(run.net), DelayRuns(run), start_each(getitem, "ab", [0, 1], 0)
    assert start(print, "A library may print.")() is None
    assert start(os.getpid)() == process.pid
    assert dict(pids) == {0: "a", 1: "b"}

    with pytest.raises(ConfigError, match="vectorbt refused 1 of 2 orders"):
        Valuation(account(closes(a=[10, 11, 12]), buy(0), fee_per_lot=12).net).trades()
    assert start(os.getpid)() == process.pid
    process.kill()
    assert start(os.getpid)() == os.getpid()

    monkeypatch.setattr(second_process, "_process", None)
    here = Valuation(run.net)
    np.testing.assert_equal(delays.finish(silent), DelayRuns(run).finish(silent))
    np.testing.assert_array_equal(there.equity, here.equity)
    pd.testing.assert_frame_equal(there.trades(), here.trades())
    assert len(here.trades()) == 2


def test_work_that_a_killed_process_leaves_is_done_here(process):
    result = start(np.sum, np.ones(1_000_000))
    process.kill()

    assert result() == 1_000_000


def test_items_that_it_has_not_begun_are_done_here(process):
    process.suspend()
    start(os.getpid)

    assert list(start_each(getitem, "abc", [0, 1, 2], 0)) == [(2, "c"), (1, "b"), (0, "a")]


def test_it_makes_way_for_large_bars(process):
    second_process.make_room_for(10**8)
    assert process.is_running()

    second_process.make_room_for(10**9)
    assert not process.is_running()
    assert start(os.getpid)() == os.getpid()


def test_it_ends_when_its_parent_is_killed():
    script = (
        "from tailedge.backtest.second_process import _Process\n"
        "import os; process = _Process()\n"
        "print(process.submit(os.getpid).result(), flush=True)\n"
        "input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1, text=True) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(300):
        gone, _ = psutil.wait_procs([child], 0.1)
        if gone or child.status() == psutil.STATUS_ZOMBIE:
            return
    pytest.fail("The process outlived its parent.")
