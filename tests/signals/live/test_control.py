"""Steering a service needs only its state folder, and is refused where it could have no effect."""

import pytest

from support.markets import closes, rule_set
from support.wire import wait_for
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow

CRASH = Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1)
BROKEN = "data: {path: gone}\nstrategy: {name: 'gone:Gone', hodl: 2}\nlive: {statsu: 1}"


@pytest.fixture
def ran(site):
    with site.service(rule_set(CRASH)):
        site.publish(closes(zn=[100, 97, 97], fu=[50, 50, 50]))
    return site


def test_a_running_service_is_blocked_and_paused_through_a_broken_config(site, cli):
    with site.service(rule_set(CRASH)) as watcher:
        site.publish(closes(zn=[100, 100], fu=[50, 50]))
        site.path.write_text(BROKEN)

        assert cli("block", site.path, "fu").returncode == cli("pause", site.path).returncode == 0

        wait_for(lambda: "fu" in watcher.said("block") and "Paused" in watcher.said("pause"))


@pytest.mark.parametrize("named", ["broken config", "state folder"])
def test_records_are_the_same_without_a_usable_config(ran, cli, named):
    commands = [["signals"], ["signals", "--events"], ["trades"], ["verify"], ["rules"], ["unblock", "fu"]]
    expected = [cli(name, ran.path, *rest).stdout for name, *rest in commands]
    ran.path.write_text(BROKEN)
    source = ran.path if named == "broken config" else ran.state.root

    assert [cli(name, source, *rest).stdout for name, *rest in commands] == expected
    assert all(expected)
    assert cli("backup", source, ran.folder / "copy").returncode == 0


@pytest.mark.parametrize("text", ["live: [", "live: {stat: other}", "lvie: {state: other}", "live: other"])
def test_a_config_that_leaves_the_folder_in_doubt_pauses_none_and_says_how_to_name_it(ran, cli, text):
    ran.path.write_text(text)

    assert "name the state folder itself" in cli("pause", ran.path).stderr
    assert not ran.state.pause_request.exists()
    assert cli("pause", ran.path, "--set", "live.state=state").returncode == 0


def test_pins_are_refused_only_while_the_service_runs_on_given_rules(site, cli):
    for name in ("monday", "tuesday"):
        site.setup.store.add(rule_set(CRASH, name=name))

    with site.service(rule_set(CRASH)):
        refusals = [cli("rules", site.path, flag) for flag in ("--roll-back", "--pin=monday", "--unpin")]

    assert all(done.returncode == 2 and "runs with --rules" in done.stderr for done in refusals)
    assert site.setup.store.index().pinned is None
    assert "Pinned monday" in cli("rules", site.path, "--roll-back").stdout


@pytest.mark.parametrize(
    "command",
    [
        *("pause", "resume", "block fu", "unblock fu", "rules", "rules --pin rules.json", "rules --unpin"),
        *("signals", "trades", "verify", "backup copy", "prune --keep 99d", "refit --once"),
    ],
)
def test_a_mistyped_state_folder_is_named_and_not_made(site, cli, monkeypatch, command):
    monkeypatch.chdir(site.folder)
    rule_set(CRASH).save("rules.json")
    name, *rest = command.split()

    done = cli(name, site.path, *rest, "--set", "live.state=staet")

    assert "staet" in done.stderr
    assert "live.state" in done.stderr
    assert done.returncode == (0 if name in ("signals", "trades") else 2)
    assert not (site.folder / "staet").exists()
