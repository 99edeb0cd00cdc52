"""Real processes that are killed, stopped or run out of disk."""

import io
import os
import sqlite3
import subprocess
import sys

import pandas as pd
import psutil
import pytest

from support.live import backtest_csv, fit_process
from support.soak import Soak, listening
from support.wire import wait_for
from tailedge.feeds.read import read_bars
from tailedge.research.rules.rule_set import Rule, RuleSet

pytestmark = pytest.mark.slow

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM or resource limits")
FULL_SPEED = {"speed": "max", "linger": "forever"}
# A limit on file size fails writes as a full disk does, and needs no disk of its own.
CRAMPED = """
import resource, sys
from tailedge._cli import main

resource.setrlimit(resource.RLIMIT_FSIZE, (900_000, 900_000))
try:
    main()
finally:
    print(sorted({"vectorbt", "numba"} & {*sys.modules}))
"""


@posix_only
@pytest.mark.parametrize(
    ("kills", "days", "every", "external"),
    [
        pytest.param(100, 55, 5, False, marks=pytest.mark.heavy),
        pytest.param(24, 25, 5, True, marks=pytest.mark.heavy),
    ],
)
def test_random_kills_lose_and_double_nothing(site, cli, kills, days, every, external):
    site.configure(
        data={"simulate": {"assets": 6, "days": days, "pairs": 3, "effect": 4, "trigger_quantile": 0.98}},
        walk_forward={"train": "5d", "test": f"{every}d"},
        strategy={"hold": 20, "trigger_quantile": 0.98},
        feed=FULL_SPEED,
        refit={"wait": True, "external": external},
    )
    soak = Soak(site, read_bars(site.config.data), int(os.environ.get("TAILEDGE_SOAK_SEED", 0)))
    address = site.signals_address
    with listening(address, "signal") as signals, listening(address, "positions") as positions:
        soak.run(kills)
        journalled = site.messages(), site.messages("positions")
        wait_for(lambda: len(signals) >= len(journalled[0]) and len(positions) >= len(journalled[1]))
        assert soak.stop() == 0
    print(f"{dict(soak.kills)}: {len(signals)} signals, {len(positions)} positions")

    assert soak.kills.total() == kills
    assert len(soak.kills) >= 3
    assert len(journalled[0]) > 50
    assert cli("signals", site.path).stdout == backtest_csv(site.config)
    for heard, messages in zip((signals, positions), journalled, strict=True):
        assert [item.data["seq"] for item in heard] == list(range(1, len(messages) + 1))
        assert all(item.data.items() >= sent.items() for item, sent in zip(heard, messages, strict=True))
    assert len({message["id"] for message in journalled[0]}) == len(signals)
    assert f"from {450 * days:,} bars" in cli("verify", site.path).stdout


def test_fit_runs_at_low_priority_and_ends_with_a_killed_service(site):
    site.configure(data={"simulate": {"assets": 60, "days": 40}})
    service = site.spawn("live")
    wait_for(lambda: site.events("refit_start"))
    child = fit_process(service)
    assert child.nice() == getattr(psutil, "IDLE_PRIORITY_CLASS", 19)
    if os.name == "posix" and os.geteuid() == 0:
        child.nice(0)  # On a busy machine it might otherwise not get as far as noticing.

    service.kill()

    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE, 600)
    assert site.setup.store.index().sets == ()


@posix_only
def test_full_disk_stops_it_with_a_sound_journal_and_it_resumes(site, cli):
    site.configure(data={"simulate": {"assets": 4, "days": 2, "pairs": 0}}, feed=FULL_SPEED)
    leader, target = read_bars(site.config.data).symbols[:2]
    rules = RuleSet("often", (Rule(leader, "up", 2e-4, target, 1),))
    rules.save(site.folder / "rules.json")
    site.spawn("feed")
    command = [sys.executable, "-B", "-c", CRAMPED, "live", site.path, "--rules", site.folder / "rules.json"]

    stopped = subprocess.run(command, capture_output=True, text=True, timeout=300)

    assert stopped.returncode == 1
    assert "If the disk is full, make room" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert stopped.stdout.strip() == "[]"
    database = sqlite3.connect(site.state.journal)
    assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    database.close()
    before = len(pd.read_csv(io.StringIO(cli("signals", site.path).stdout)))
    assert cli("verify", site.path).returncode == 0

    assert cli("live", site.path, "--rules", site.folder / "rules.json", "--until-end").returncode == 0
    assert cli("signals", site.path).stdout == backtest_csv(site.config, rules)
    assert 0 < before < len(site.messages())

    again = cli("live", site.path, "--rules", site.folder / "rules.json", "--until-end")
    assert "had all its bars already" in again.stderr
