"""`signals`, `rules`, `pause` and the demo, as a user sees them."""

import csv
import os
from dataclasses import replace
from datetime import timedelta

import pytest

from support.markets import closes, rule_set
from support.wire import wait_for
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow

CRASH = Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1)
HEADER = "time,leader,side,target,direction,rules,hold,weight"


@pytest.fixture
def stored(site):
    site.setup.store.add(rule_set(CRASH, replace(CRASH, target="[bold]rb"), name="monday"))
    site.setup.store.add(
        rule_set(replace(CRASH, threshold=-0.03), replace(CRASH, target="hc"), name="tuesday")
    )
    return site


def rows(result):
    return [line.split() for line in result.stdout.splitlines()]


def test_signals_before_any_run_is_a_header_and_a_warning(site, cli):
    result = cli("signals", site.path)
    assert (result.returncode, result.stdout) == (0, HEADER + "\n")
    assert "no journal yet" in result.stderr
    assert not site.state.root.exists()


def test_signals_follows_a_service_that_starts_later(site):
    follower = site.spawn("signals", "--follow", "--details")
    wait_for(lambda: "no journal yet" in site.log("signals"))
    with site.service(rule_set(replace(CRASH, target="=螺纹"))):
        site.publish(closes(**{"zn": [100, 97, 97], "=螺纹": [50, 50, 50]}))
        wait_for(lambda: site.log("signals").endswith("false\n"))
    follower.terminate()

    [signal] = site.messages()
    expected = f"2024-03-01T01:01:00+00:00,zn,down,'=螺纹,-1,test,1,0.1,1,{signal['id']},false"
    assert site.log("signals").splitlines()[-1] == expected
    assert follower.wait(60) == 0 or os.name != "posix"


def test_events_tell_what_happened_and_after_which_bar(site, cli):
    with site.service(rule_set(CRASH)):
        site.publish(closes(zn=[100, 100], fu=[50, 50]))

    lines = [row[1:3] for row in csv.reader(cli("signals", site.path, "--events").stdout.splitlines())]

    assert lines == [
        ["last_bar", "kind"],
        ["", "start"],
        ["", "evidence"],
        ["", "rules"],
        ["2024-03-01T01:01:00+00:00", "stop"],
    ]


def test_rules_are_listed_with_the_current_one_marked(stored, cli):
    assert rows(cli("rules", stored.path))[2:] == [["monday", "2"], ["tuesday", "2", "current"]]


def test_diff_names_what_was_added_removed_and_kept(stored, cli):
    assert rows(cli("rules", stored.path, "--diff", "previous", "current"))[3:] == [
        ["added", "zn", "down", "hc", "short", "-2.0000%"],
        ["removed", "zn", "down", "[bold]rb", "short", "-2.0000%"],
        ["kept", "zn", "down", "fu", "short", "-2.0000%", "-3.0000%"],
    ]


def test_show_takes_the_start_of_an_id(stored, cli):
    assert rows(cli("rules", stored.path, "--show", "tue"))[3] == ["zn", "down", "fu", "short", "-3.0000%"]


def test_roll_back_stops_at_the_oldest_and_unpin_returns_to_the_newest(stored, cli):
    cli("rules", stored.path, "--roll-back")
    assert ["monday", "2", "pinned"] in rows(cli("rules", stored.path))
    assert "none before it" in cli("rules", stored.path, "--roll-back").stderr
    assert "tuesday holds from the next bar" in cli("rules", stored.path, "--unpin").stdout


def test_rules_file_is_pinned_unless_it_is_for_other_bars(stored, cli):
    path = stored.folder / "rules.json"
    replace(rule_set(CRASH, name="mine"), bar=timedelta(minutes=1)).save(path)
    assert "fitted on 1m bars" in cli("rules", stored.path, "--pin", path).stderr

    rule_set(CRASH, name="mine").save(path)
    cli("rules", stored.path, "--pin", path)
    assert stored.setup.store.index().current().id == "mine"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rules", "--pin", "munday"], "Did you mean monday?"),
        (["rules", "--unpin", "--roll-back"], "one of"),
        (["live", "--rules", "absent.json"], "cannot read this rule set"),
        (["pause"], "none was paused"),
        (["verify"], "no journal to verify"),
    ],
)
def test_mistake_exits_2_with_its_cause(stored, cli, arguments, cause):
    result = cli(arguments[0], stored.path, *arguments[1:])
    assert result.returncode == 2
    assert cause in result.stderr


def test_demo_shows_signals_and_a_refit_and_leaves_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    result = cli("demo-live", "--set", "feed.speed=max", "--set", "data.simulate.days=12")

    assert result.returncode == 0
    assert result.stdout.startswith("SIMULATED")
    _, first, second = result.stdout.split("is in force from")
    assert "->" in first.partition("Fitting, since 1 trading day has passed")[0]
    assert "->" in second
    assert "900 bars" in second
    assert list(tmp_path.iterdir()) == []
