import os
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from tailedge.backtest import side_processes
from tailedge.backtest.compute import compute_map, for_strategies
from tailedge.backtest.settings import ComputeSettings
from tailedge.errors import ConfigError, DataError, TailedgeError

pytestmark = pytest.mark.slow

TWO = ComputeSettings(workers=2)


def test_two_workers_give_the_results_of_one_in_order():
    def draw(shared, seed):
        return os.getpid(), float(shared @ np.random.default_rng(seed).random(3))

    seen = []
    here = compute_map(draw, np.ones(3), range(6), ComputeSettings(workers=1))
    there = compute_map(
        draw, np.ones(3), range(6), TWO, label="Draws", progress=lambda *step: seen.append(step)
    )

    assert [value for _, value in there] == [value for _, value in here]
    assert os.getpid() not in {pid for pid, _ in there}
    assert seen == [("Draws", done, 6) for done in range(7)]


def test_a_short_job_starts_no_process_and_a_long_one_does(monkeypatch, tmp_path):
    def until_helped(parent, item):
        if os.getpid() != parent:
            (tmp_path / "helped").touch()
        elif item and not (tmp_path / "helped").exists():
            time.sleep(0.1)
        return os.getpid()

    assert set(compute_map(until_helped, os.getpid(), range(3))) == {os.getpid()}

    monkeypatch.setattr(side_processes, "_SECONDS_TO_REPAY", 0)
    monkeypatch.setattr(side_processes.loky, "cpu_count", lambda: 3)
    pids = compute_map(until_helped, os.getpid(), range(600))
    assert pids[0] == os.getpid() != pids[-1]
    assert not any(map(psutil.pid_exists, set(pids) - {os.getpid()}))


def test_an_interrupt_ends_the_side_processes_although_its_traceback_lives_on(monkeypatch):
    def interrupt(label, done, total):
        if done == 2:
            started.extend(set(psutil.Process().children()) - before)
            raise KeyboardInterrupt

    monkeypatch.setattr(side_processes, "_SECONDS_TO_REPAY", 0)
    monkeypatch.setattr(side_processes.loky, "cpu_count", lambda: 2)
    before, started = set(psutil.Process().children()), []

    with pytest.raises(KeyboardInterrupt):
        compute_map(lambda _, item: time.sleep(0.01), None, range(9), progress=interrupt)

    assert [child for child in started if not child.is_running()]


def test_your_own_strategy_stays_in_this_process_unless_you_state_workers():
    assert for_strategies(None, ["linear"]) is None
    assert for_strategies(ComputeSettings(), ["linear", "mine:Own"]).workers == 1
    assert for_strategies(TWO, ["mine:Own"]) is TWO


def test_a_map_inside_a_task_stays_in_its_process():
    def outer(_, item):
        return compute_map(lambda _, inner: os.getpid(), None, range(3), TWO)

    assert compute_map(outer, None, [0], TWO) == [[os.getpid()] * 3]


def test_a_workers_error_keeps_its_kind_and_message():
    def fail(_, item):
        raise DataError("too few rows")

    with pytest.raises(DataError, match="too few rows"):
        compute_map(fail, None, range(2), TWO)


def test_a_worker_that_dies_is_reported_with_the_way_out():
    with pytest.raises(TailedgeError, match=r"compute\.workers"):
        compute_map(lambda _, item: os._exit(1), None, range(2), TWO)


def test_workers_of_an_unguarded_script_end_when_it_is_killed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, time\n"
        "from tailedge.backtest.compute import ComputeSettings, compute_map\n"
        "def wait(_, item):\n"
        "    os.write(1, b'%d\\n' % os.getpid())\n"
        "    time.sleep(600)\n"
        "compute_map(wait, None, range(2), ComputeSettings(workers=2))\n"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        try:
            workers = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        finally:
            run.kill()

    def ended(worker):
        return not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE

    assert any(all(map(ended, psutil.wait_procs(workers, timeout=0.2)[1])) for _ in range(300))


def test_a_scheduler_that_does_not_answer_is_a_config_error():
    pytest.importorskip("distributed")
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        compute = ComputeSettings(scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}", timeout=0.3)

        with pytest.raises(ConfigError, match="no Dask scheduler answers"):
            compute_map(max, 0, [1], compute)


def test_a_scheduler_without_the_extra_names_the_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)

    with pytest.raises(ConfigError, match=r"tailedge\[dask\]"):
        compute_map(max, 0, [1], ComputeSettings(scheduler="tcp://127.0.0.1:8786"))
