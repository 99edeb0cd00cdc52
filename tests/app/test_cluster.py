"""Sweeps, fits and backtests on a real Dask cluster equal those of one machine."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest

import tailedge
from support.wire import wait_for
from tailedge import _api
from tailedge.errors import ConfigError, DataError, TailedgeError
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.feeds.export import write_bars

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

MARKET = SimulationSettings(assets=20, days=14, pairs=4, effect=4)


class Cluster:
    """Processes that listen on loopback alone."""

    def __init__(self, folder, stack):
        self._folder, self._stack, self.workers = folder, stack, []
        self._start("scheduler", "--port", "0")
        wait_for((folder / "dask.json").exists)
        client = distributed.Client(scheduler_file=folder / "dask.json", set_as_default=False, timeout=240)
        self.client = stack.enter_context(client)
        self.compute = {"scheduler": client.scheduler.address, "timeout": 240}

    def top_up(self):
        while len(self.workers) < 2:
            self.workers.append(self._start("worker", "--nthreads", "1", "--no-nanny"))
        self.client.wait_for_workers(2, timeout=240)

    def kill_one(self):
        worker = self.workers.pop()
        worker.kill()
        worker.wait(60)

    def killing_one_at(self, *step):
        return lambda label, done, _: (label, done) == step and len(self.workers) == 2 and self.kill_one()

    def tasks_done(self):
        return self.client.run(lambda dask_worker: dask_worker.state.executed_count)

    def _start(self, *arguments):
        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", "dask.json", *private]
        environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment, cwd=self._folder)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        cluster.top_up()
        yield cluster


@pytest.fixture
def config(tmp_path):
    write_bars(simulate_market(MARKET).bars, tmp_path / "bars.parquet")
    return {"data": {"path": str(tmp_path / "bars.parquet")}, "walk_forward": {"train": "10d", "test": "2d"}}


def assert_same_fit(found, local):
    assert (found.rules, found.summary) == (local.rules, local.summary)
    pd.testing.assert_frame_equal(found.pairs, local.pairs, check_exact=True)


def test_a_cluster_equals_one_machine_also_when_a_worker_is_killed(cluster, config, monkeypatch, tmp_path):
    """One test, since every new worker costs seconds."""
    remote = {**config, "compute": cluster.compute}
    shared = {**config, "compute": {**cluster.compute, "shared_data": True}}
    local = tailedge.fit_rules(config)
    assert len(local.rules.rules) >= 4

    assert_same_fit(tailedge.fit_rules(remote), local)
    assert sum(cluster.tasks_done().values()) > 16
    assert tailedge.run_backtest(shared).summary == tailedge.run_backtest(config).summary

    with monkeypatch.context() as patch:
        patch.setattr(_api, "read_bars", lambda *_, **__: pytest.fail("The client read the bars."))
        assert_same_fit(
            tailedge.fit_rules(shared, progress=cluster.killing_one_at("Testing pairs", 2)), local
        )
    assert len(cluster.workers) == 1

    cluster.top_up()
    grid = {"data.symbols": [["SIM01", "SIM02"]], "strategy.hold": [1, 2, 3]}
    swept = tailedge.run_sweep(
        {**remote, "sweep": {"grid": grid}}, progress=cluster.killing_one_at("Running trials", 1)
    )
    assert swept.summary == tailedge.run_sweep({**config, "sweep": {"grid": grid}}).summary
    assert len(cluster.workers) == 1

    def replace_the_file(label, done, total):
        if label == "Fitting" and not done:
            write_bars(simulate_market(MARKET.model_copy(update={"seed": 5})).bars, tmp_path / "bars.parquet")

    with pytest.raises(DataError, match="a worker reads other bars than this machine"):
        tailedge.run_backtest(shared, progress=replace_the_file)

    cluster.kill_one()
    with pytest.raises(TailedgeError, match="has had no worker"):
        tailedge.fit_rules({**config, "compute": {**cluster.compute, "timeout": 2}})


def test_a_fit_whose_scheduler_is_down_runs_here_unless_the_workers_were_to_read_the_bars(config):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        compute = {"scheduler": f"tcp://127.0.0.1:{unanswered.getsockname()[1]}", "timeout": 0.3}

        found = tailedge.fit_rules({**config, "compute": compute})
        with pytest.raises(ConfigError, match="no Dask scheduler answers"):
            tailedge.fit_rules({**config, "compute": {**compute, "shared_data": True}})

    assert found.rules.rules
    assert any(text.startswith("The fit ran here. compute.scheduler: no Dask") for text in found.warnings)
