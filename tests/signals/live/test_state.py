"""The stored formats: the recording as data, states of released versions, and state that cannot be used."""

import json
import re
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from support.live_scenarios import CLOSE, day, positions
from support.markets import closes, rule_set
from support.wire import wait_for
from tailedge.core.fields import STORED
from tailedge.errors import DataError
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.live.store.recording import day_files

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[2] / "fixtures" / "release-1.0" / "state"
PRUNED = RELEASED.parents[1] / "release-1.1" / "state"


@pytest.fixture
def released(site):
    """Written by version 1.0, from invented prices: two days, two rule sets, a pause, and one hold open."""
    shutil.copytree(RELEASED, site.state.root)
    site.configure(strategy={"hold": 3})
    return site


def test_recording_reads_back_as_the_bars_that_were_sent(site):
    simulation = {"assets": 3, "days": 3, "pairs": 0}
    bars = simulate_market(SimulationSettings(**simulation)).bars
    site.configure(data={"simulate": simulation}, feed={"speed": "max"})
    site.spawn("feed")
    with site.service(rule_set()):
        wait_for(lambda: site.last_bar() == bars.times[-1])
        wait_for(lambda: len(site.read(JournalReader.bars)) == 450)

    recorded = read_bars(DataSettings(path=site.state.recording))

    assert len(day_files(site.state.recording)) == 3
    assert (recorded.symbols, recorded.bar, recorded.simulated) == (bars.symbols, bars.bar, True)
    for name in ("times", *STORED):
        np.testing.assert_array_equal(getattr(recorded, name), getattr(bars, name))


def test_funding_and_resting_prices_reach_the_journal_and_the_recording(site, tmp_path):
    bars = closes(start="2024-03-01 23:58:30Z", zn=[97, 98, 97, 96, 97, 98], fu=[50, 51, 50, 51, 50, 51])
    frame = bars.to_frame().assign(hit_price=49.0, hit_volume=0.0, lift_price=99.0, lift_volume=2.0)
    frame["funding_rate"] = [0, 0, 0, 0, 0, 0, -2e-4, 1e-4, 0, np.nan, 0, np.nan]
    frame.to_csv(path := tmp_path / "bars.csv", index=False)
    site.configure(data={"path": str(path)}, feed={"speed": "max"})
    site.spawn("feed")
    with site.service(rule_set()):
        wait_for(lambda: site.last_bar() == bars.times[-1])

    recorded, sent = (read_bars(DataSettings(path=source)) for source in (site.state.recording, path))

    assert np.nanmin(sent.funding_rate) == -2e-4
    for name in ("funding_rate", "hit_price", "hit_volume", "lift_price", "lift_volume"):
        assert getattr(sent, name) is not None
        np.testing.assert_array_equal(getattr(recorded, name), getattr(sent, name))


def test_released_state_is_read_and_verified(released, cli):
    assert cli("signals", released.path).stdout.splitlines() == [
        "time,leader,side,target,direction,rules,hold,weight",
        "2024-03-01T01:01:00+00:00,zn,down,fu,-1,first,3,0.1",
        "2024-03-02T01:02:00+00:00,zn,down,fu,1,second,3,0.1",
    ]
    assert (
        "2 signals and 3 position changes, from 9 bars and 2 rule sets" in cli("verify", released.path).stdout
    )
    assert cli("rules", released.path).stdout.split()[-1] == "current"
    assert len(read_bars(DataSettings(path=released.state.recording))) == 9


def test_released_rule_set_loads_whole():
    rules = RuleSet.load(RELEASED / "rules" / "first.json")
    assert (rules.id, rules.rules) == ("first", (Rule("zn", "down", -0.02, "fu", -1),))


@pytest.mark.parametrize(("state", "count"), [(RELEASED, 6), (PRUNED.parent, 37)], ids=["1.0", "1.1"])
def test_released_state_names_no_folder_of_the_machine_that_wrote_it(state, count):
    files = [path for path in state.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    assert len(files) == count
    for path in files:
        assert not re.search(rb"(?<![\w/])/[a-zA-Z]{3,}/\w|[A-Z]:\\+\w{3}", path.read_bytes()), path.name


def test_released_state_resumes_with_its_open_hold(released, cli):
    with released.service():
        released.publish(closes(start="2024-03-02 01:02:30Z", zn=[97, 97, 97], fu=[50, 50, 50]))

    assert released.messages("positions")[3:] == [
        {
            "time": f"2024-03-02T{time}Z",
            "weights": {"fu": weight},
            "late": False,
            "valid_until": f"2024-03-02T{until}Z",
            "evidence": "untested",
        }
        for time, weight, until in [("01:02:00", 0.1, "01:03:33"), ("01:03:30", 0, "01:03:30")]
    ]
    assert cli("verify", released.path).returncode == 0


def test_released_journal_is_migrated_by_the_service_alone_and_gains_its_paper_trades(released, cli):
    cli("backup", released.path, released.folder / "backup")
    released.restore(released.folder / "backup")
    assert cli("verify", released.path).returncode == 0
    assert released.sql("PRAGMA user_version") == [(1,)]
    before = [released.sql(f"SELECT * FROM {table}") for table in ("signals", "events")]

    for replayed in (9, 0):
        with released.service() as watcher:
            watcher.settle()
        assert watcher.recovered == replayed

    assert released.sql("PRAGMA user_version") == [(3,)]
    assert released.sql("SELECT * FROM signals") == before[0]
    assert released.sql("SELECT * FROM events")[: len(before[1])] == before[1]
    assert len(cli("trades", released.path).stdout.split()) == 1 + 3


def test_pruned_state_of_version_1_1_verifies_and_resumes_from_its_checkpoint(site, cli):
    """Three days of invented prices, of which the first was pruned, with one hold open."""
    shutil.copytree(PRUNED, site.state.root)
    site.configure(strategy={"hold": 3}, refit={"external": True}, execution={**CLOSE, "fee_bps": 1})
    assert "3 signals and 5 position changes, from 12 bars" in cli("verify", site.path).stdout
    recorded = read_bars(DataSettings(path=site.state.recording))
    np.testing.assert_array_equal(recorded.high, recorded.close + 1)

    with site.service() as watcher:
        site.publish(day(2).rows(4, 6))

    assert (watcher.recovered, watcher.said("warning")) == (0, "")
    assert positions(site)[-1] == ("01:03:00", {"fu": 0})
    assert cli("trades", site.path).stdout.split()[-1] == "2024-03-03T01:03:00+00:00,fu,2000,50,50,10,0"
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize("command", ["live", "signals", "verify", "rules"])
def test_newer_journal_is_refused_and_left_alone(released, cli, command):
    database = sqlite3.connect(released.state.journal)
    database.execute("PRAGMA user_version = 4")
    database.close()
    before = released.state.journal.read_bytes()

    result = cli(command, released.path)

    assert result.returncode == 2
    assert "has format 4, and this tailedge reads up to 3" in result.stderr
    assert released.state.journal.read_bytes() == before


def test_newer_recording_is_refused(released, cli):
    path = day_files(released.state.recording)[0]
    pq.write_table(pq.read_table(path).replace_schema_metadata({"tailedge": json.dumps({"format": 4})}), path)

    assert "has format 4" in cli("verify", released.path).stderr
    with pytest.raises(DataError, match="has format 4"), released.service():
        pass


@pytest.mark.parametrize("pattern", ["journal.sqlite", "recording/2024-03-01*"])
@pytest.mark.parametrize("keep", [0.01, 0.5])
def test_file_that_is_cut_short_is_named(released, cli, pattern, keep):
    [path] = released.state.root.glob(pattern)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])

    result = cli("verify", released.path)

    assert result.returncode == 2
    assert path.name in result.stderr


def test_someone_elses_database_is_not_written_to(site, cli):
    site.state.create()
    database = sqlite3.connect(site.state.journal)
    database.execute("CREATE TABLE orders (id)")
    database.close()
    assert "not a tailedge journal" in cli("live", site.path).stderr


def test_old_recording_files_may_be_moved_away_at_the_cost_of_verify(released, cli):
    day_files(released.state.recording)[0].unlink()
    bars = closes(start="2024-03-02 01:02:30Z", zn=[97, 97, 97], fu=[50, 50, 50])
    with released.service():
        released.publish(bars)

    assert released.messages("positions")[-1]["time"] == "2024-03-02T01:03:30Z"
    assert "recording file is missing" in cli("verify", released.path).stderr


def test_state_that_is_a_file_is_refused(site, cli):
    site.state.root.write_text("")
    result = cli("live", site.path)
    assert result.returncode == 2
    assert "live.state" in result.stderr
