"""The processes in which a run values its accounts, and shares out its windows, trials and delays."""

import os
import subprocess
import sys
import threading
import time
from operator import getitem

import numpy as np
import pandas as pd
import psutil
import pytest

from support.accounts import account, buy
from support.markets import closes
from tailedge.backtest import side_processes
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.compute import on_every_core
from tailedge.backtest.settings import ComputeSettings
from tailedge.backtest.side_processes import share, start
from tailedge.backtest.verdict._delays import DelayRuns
from tailedge.core.jobs.progress import silent
from tailedge.errors import ConfigError

pytestmark = pytest.mark.slow


@pytest.fixture
def process():
    """As if for vectorbt, which this process may have already."""
    with side_processes.side_processes():
        (crew := side_processes._crew.get()).add()
        crew.processes[0].has_vectorbt = True
        yield psutil.Process(start(os.getpid)())


def test_it_gives_the_same_figures_and_its_errors_are_raised_here(process):
    run = account(closes(a=[10, 11, 13, 12, 15, 14], b=[5, 5, 4, 4, 3, 3]), buy(0), buy(2), fee_bps=3)
    there, delays, pids = Valuation(run.net), DelayRuns(run), share(getitem, "ab", [0, 1])
    assert start(print, "A library may print.")() is None
    assert start(os.getpid)() == process.pid
    assert dict(pids) == {0: "a", 1: "b"}

    with pytest.raises(ConfigError, match="vectorbt refused 1 of 2 orders"):
        Valuation(account(closes(a=[10, 11, 12]), buy(0), fee_per_lot=12).net).trades()
    assert start(os.getpid)() == process.pid
    process.kill()
    assert start(os.getpid)() == os.getpid()

    side_processes.make_room_for(10**9)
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

    assert list(share(getitem, "abc", [0, 1, 2])) == [(0, "a"), (1, "b"), (2, "c")]


@pytest.mark.parametrize("mishap", ["raises", "dies", "cannot be sent"])
def test_an_item_that_fails_there_is_done_here(process, mishap):
    def work(parent, item):
        if os.getpid() != parent:
            os._exit(1) if mishap == "dies" else [][0]
        return os.getpid()

    results = share(work, os.getpid(), [threading.Lock() if mishap == "cannot be sent" else None] * 3)
    start(os.getpid)()  # It has had its turn by then.

    assert dict(results) == dict.fromkeys(range(3), os.getpid())


def test_whoever_states_workers_or_threads_gets_no_help(process):
    with on_every_core(ComputeSettings(workers=1), None):
        results = share(lambda *_: os.getpid(), None, [0, 1])
    start(os.getpid)()

    assert dict(results) == {0: os.getpid(), 1: os.getpid()}


def test_it_lives_on_when_its_memory_grows(process):
    start(lambda: setattr(sys, "ballast", np.ones(50_000_000)))()
    start(time.sleep, 1.1)()  # loky would look once a second.

    assert start(lambda: (os.getpid(), len(sys.ballast)))() == (process.pid, 50_000_000)


def test_it_makes_way_for_large_bars(process):
    side_processes.make_room_for(10**8)
    assert process.is_running()

    side_processes.make_room_for(10**9)
    assert not process.is_running()
    assert start(os.getpid)() == os.getpid()


def test_it_ends_when_its_parent_is_killed():
    script = (
        "import os, pickle\n"
        "from tailedge.backtest.side_processes import _Process\n"
        "print((process := _Process(())).ask(pickle.dumps(os.getpid)), flush=True)\n"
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
