"""`backup`, `prune` and `trades`."""

import re
import threading
from dataclasses import replace

import numpy as np
import pytest

from support.live_scenarios import CLOSE, CRASH, PROMPT, day
from support.loops import Live
from support.markets import closes
from support.wire import wait_for
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.signals.live.store.recording import day_files
from tailedge.strategies.settings import StrategySettings
from tailedge.wire.subscriber import Subscriber

pytestmark = pytest.mark.slow


def record(site, days):
    for number in days:
        site.publish(day(number).rows(stop=2))
        wait_for(lambda: site.sql("SELECT count(*) FROM bars") == [(2,)])
        site.publish(day(number).rows(2))


def test_backups_taken_while_bars_pour_in_each_verify_and_carry_on(site, cli):
    site.configure(refit={"external": True}, live=PROMPT)
    site.setup.store.add(CRASH)
    with site.service():
        site.publish(day(0))
        feeding = threading.Thread(target=lambda: [site.publish(day(number)) for number in range(1, 20)])
        feeding.start()
        for number in range(3):
            assert cli("backup", site.path, site.folder / f"backup{number}").returncode == 0
        feeding.join()
    expected = site.messages()

    for number in range(3):
        site.restore(site.folder / f"backup{number}")
        recorded = read_bars(DataSettings(path=site.state.recording))
        assert recorded.times[-1] == site.last_bar()
        assert f"from {len(recorded)} bars" in cli("verify", site.path).stdout
    with site.service() as watcher:
        for number in range(20):
            site.publish(day(number), wait=number == 19)

    assert site.messages() == expected
    assert "lacks" not in watcher.said("warning")


def test_backup_keeps_a_pause_and_overwrites_nothing(site, cli):
    assert "No service has run" in cli("backup", site.path, site.folder / "backup").stderr
    with site.service(CRASH):
        cli("pause", site.path)

    assert cli("backup", site.path, site.folder / "backup").returncode == 0
    assert (site.folder / "backup" / "paused").exists()
    assert "exists already" in cli("backup", site.path, site.folder / "backup").stderr
    assert "inside the state folder" in cli("backup", site.path, site.state.root / "copy").stderr


def test_pruned_state_verifies_restarts_and_keeps_its_numbering(site, cli):
    site.configure(refit={"train": "1d"}, strategy={"hold": 2}, execution=CLOSE, live=PROMPT)
    with site.service(CRASH):
        record(site, range(4))
        assert "Would delete 2 trading days" in cli("prune", site.path, "--keep", "1d", "--dry-run").stdout
        assert len(site.messages()) == 8
        assert "Deleted 2 trading days" in cli("prune", site.path, "--keep", "1d").stdout
    with site.service(CRASH) as watcher, Subscriber(site.signals_address) as subscriber:
        site.publish(day(4))
        assert subscriber.receive(60).data["seq"] == 5

    assert "lacks" not in watcher.said("warning")
    assert [path.name[:10] for path in day_files(site.state.recording)] == [
        f"2024-03-0{n}" for n in (3, 4, 5)
    ]
    rows = [row.split(",") for row in cli("signals", site.path, "--details").stdout.split()]
    assert [row[rows[0].index("seq")] for row in rows[1:]] == ["5", "6", "7", "8", "9", "10"]
    assert cli("trades", site.path).stdout.split()[1].startswith("2024-03-03T01:01:30")
    assert re.search("6 signals and 12 position changes, from 2[89] bars", cli("verify", site.path).stdout)

    site.sql("DELETE FROM signals WHERE seq = 5")
    assert "signal message with seq 5 differs" in cli("verify", site.path).stderr


@pytest.mark.parametrize(
    ("keep", "error"),
    [("1d", "A refit needs 2 trading days"), ("6h", "whole number of trading days"), ("2d", "no checkpoint")],
)
def test_pruning_that_would_do_harm_is_refused(site, cli, keep, error):
    site.configure(refit={"train": "2d"}, live=PROMPT)
    with site.service(CRASH):
        for number in range(4):
            site.publish(day(number))
    site.sql("DELETE FROM checkpoints")

    assert error in cli("prune", site.path, "--keep", keep).stderr
    assert len(day_files(site.state.recording)) == 4


def test_trades_are_exported_with_their_costs(site, cli):
    site.configure(execution={**CLOSE, "fee_bps": 1})
    with site.service(replace(CRASH, rules=(replace(CRASH.rules[0], target="=fu"),))):
        site.publish(closes(**{"zn": [100, 97, 97], "=fu": [50, 50, 40]}))

    assert cli("trades", site.path).stdout.splitlines() == [
        "time,symbol,size,price,mid,fees,position",
        "2024-03-01T01:01:00+00:00,'=fu,-2000,50,50,10,-2000",
        "2024-03-01T01:01:30+00:00,'=fu,2000,40,40,8,0",
    ]


def test_trades_after_a_roll_are_in_the_new_contracts_prices():
    bars = replace(closes(fu=[50, 100]), roll=np.array([[False], [True]]))
    second = bars.times.item(1)
    buy = [second, "", "", "fu", 1, "", 1, 0.1, None]
    strategy = StrategySettings(name="support.loops:Script", params={"signals": [buy]})
    live = Live(bars, strategy, ExecutionSettings(fill="close"))

    list(live.play(bars))

    assert live.trading.paper.take_trades() == [(second, "fu", 1000, 100, 100, 0, 1000)]
