"""State files that are cut short or deleted."""

import json
import os
import shutil
from dataclasses import replace

import pytest
import zmq

from support.live_scenarios import BARS, CRASH, PROMPT, clock, day, positions
from support.markets import rule_set
from support.wire import plain_socket, wait_for
from tailedge.errors import TailedgeError
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.signals.live.refit._history import known_bars
from tailedge.signals.live.store.recording import day_files

pytestmark = pytest.mark.slow


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def garble(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + bytes(200) + content[204:])


def set_aside(site):
    return sorted(path.name for path in site.state.root.glob("set-aside/*/*"))


@pytest.fixture
def ran(site):
    """Two days and a half under stored rules, with a hold open."""
    site.configure(refit={"external": True}, live=PROMPT)
    site.setup.store.add(rule_set(replace(CRASH.rules[0], direction=1), name="unused"))
    site.setup.store.add(CRASH)
    with site.service():
        for bars in (day(0), day(1), day(2).rows(stop=3)):
            site.publish(bars)
    return site


def carry_on(site):
    with site.service() as watcher:
        site.publish(day(2).rows(3))
    assert [(message["rules"], message["direction"]) for message in site.messages()] == [("test", -1)] * 6
    return watcher.said("warning")


@pytest.mark.parametrize("harm", [cut_short, lambda path: path.unlink()], ids=["cut short", "deleted"])
def test_old_recording_file_is_reported_once_and_verify_begins_after_it(ran, cli, harm):
    path = day_files(ran.state.recording)[0]
    whole = path.read_bytes()
    harm(path)

    assert path.name in carry_on(ran)
    with ran.service() as watcher:
        watcher.settle()

    assert watcher.said("warning") == ""
    assert set_aside(ran) == ([path.name] if harm is cut_short else [])
    verified = cli("verify", ran.path)
    assert verified.returncode == 0
    assert f"{path.name} was lost, so the replay begins at the checkpoint" in verified.stdout
    path.write_bytes(whole)
    assert "6 signals and 12 position changes, from 30 bars" in cli("verify", ran.path).stdout


def test_damage_inside_a_file_is_passed_over_by_a_fit_and_set_aside_by_a_replay(ran):
    path = day_files(ran.state.recording)[0]
    garble(path)
    assert len(known_bars(ran.setup, None)) == 13

    ran.sql("DELETE FROM checkpoints")

    assert "is damaged" in carry_on(ran)
    assert set_aside(ran) == [path.name]


def test_todays_recording_file_is_written_again(ran, cli):
    cut_short(day_files(ran.state.recording)[-1])

    assert "written again from the journal" in carry_on(ran)
    assert len(read_bars(DataSettings(path=ran.state.recording))) == 30
    assert "from 30 bars" in cli("verify", ran.path).stdout


@pytest.mark.parametrize(
    ("name", "harm", "said", "listed"),
    [
        ("test.json", cut_short, "written again from the journal", ["unused", "test"]),
        ("test.json", lambda path: path.unlink(), "written again from the journal", ["unused", "test"]),
        ("unused.json", cut_short, "The journal has no copy", ["test"]),
        ("_index.json", cut_short, "rebuilt, and test is in force", ["unused", "test"]),
        ("", shutil.rmtree, "rebuilt, and test is in force", ["test"]),
    ],
)
def test_rule_store_is_mended(ran, name, harm, said, listed):
    harm(ran.state.rules / name)

    assert said in carry_on(ran)
    assert [stored.id for stored in ran.setup.store.index().sets] == listed
    assert ran.setup.store.load("test") == CRASH
    assert set_aside(ran) == ([name] if harm is cut_short else [])


def test_rebuilt_index_keeps_the_pin(site):
    site.setup.store.add(CRASH)
    site.setup.store.add(replace(rule_set(name="newer"), train_start=0, train_end=1))
    site.setup.store.pin("test")
    with site.service():
        site.publish(BARS)
    cut_short(site.setup.store.index_path)
    with site.service() as watcher:
        watcher.settle()

    assert site.setup.store.index().pinned == "test"


@pytest.mark.parametrize(
    ("harm", "fault"), [(cut_short, "was damaged"), (lambda path: path.unlink(), "was missing")]
)
def test_without_its_journal_the_service_begins_anew_flat_and_paused(ran, cli, harm, fault):
    harm(ran.state.journal)
    with ran.service() as watcher:
        ran.publish(day(3))
        assert f"journal.sqlite {fault}" in watcher.status.halted
        assert {str(message["weights"]) for message in ran.messages("positions")} == {"{}"}
        cli("resume", ran.path)
        watcher.settle()
        ran.publish(day(4))

    assert len(ran.messages()) == 2
    assert len(list(ran.state.root.glob("set-aside/*/recording/*.parquet"))) == 3
    assert cli("verify", ran.path).returncode == 0


def test_damage_deep_in_the_journal_stops_one_start_and_not_the_next(ran, cli):
    [(page, size)] = ran.sql(
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'checkpoints'"
    )
    with ran.state.journal.open("rb+") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * 100)

    stopped = cli("live", ran.path)

    assert stopped.returncode == 1
    assert "journal.sqlite was damaged" in stopped.stderr
    with ran.service() as watcher:
        wait_for(lambda: watcher.status.halted)


@pytest.mark.skipif(os.name != "posix", reason="Windows does not delete a file that is open")
@pytest.mark.parametrize("pattern", ["journal.sqlite", "journal.sqlite*", "journal.sqlite-wal"])
def test_journal_deleted_under_the_service_gives_a_flat_target_a_stop_and_a_copy(site, cli, pattern):
    site.configure(strategy={"hold": 3})

    def run():
        with plain_socket(zmq.SUB, site.signals_address, "positions") as listener, site.service(CRASH):
            site.publish(BARS.rows(stop=3))
            while not json.loads(listener.recv_multipart()[1])["weights"]:
                pass
            for path in site.state.root.glob(pattern):
                path.unlink()
            while json.loads(listener.recv_multipart()[1])["weights"] != {"fu": 0}:
                pass

    with pytest.raises(TailedgeError, match="deleted or replaced while the service ran"):
        run()
    with site.service(CRASH):
        site.publish(BARS.rows(3))

    assert clock(site.messages()) == ["01:01:30", "01:04:00"]
    assert [weights["fu"] for _, weights in positions(site)] == [-0.1, 0, -0.1, 0, -0.1]
    assert cli("verify", site.path).returncode == 0
