"""A pruned state has only its checkpoints, so every later release must be able to read them."""

import json
import shutil
from pathlib import Path

import msgspec
import pandas as pd
import pytest

from support.live_scenarios import BARS, CRASH, positions
from support.markets import closes
from tailedge.errors import DataError
from tailedge.signals.live.store.checkpoint import FORMAT, State

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[2] / "fixtures"
LIST = FIXTURES / f"checkpoint-format-{FORMAT}.txt"
ADVICE = f"""
What a checkpoint holds has changed, and users' pruned states cannot start without theirs. Raise FORMAT in
signals/live/store/checkpoint.py, add a migration, and list the new format beside {LIST.name}.
Edit {LIST.name} itself only while no release has written format {FORMAT}."""
# Written by tools/state_fixture.py, which says what is special about each.
RELEASED = ["expected-gain", "mixed-markets", "own-strategy", "leveraged", "halted"]


def spelled(kind, found):
    """A type in a few words. Each struct that it leads to gets a line in `found`."""
    if hasattr(kind, "fields"):
        name = kind.cls.__name__
        found[name] = " ".join([name, *(f"{f.encode_name}:{spelled(f.type, found)}" for f in kind.fields)])
        return name
    parts = [getattr(kind, key) for key in ("key_type", "value_type", "item_type") if hasattr(kind, key)]
    parts += [*getattr(kind, "item_types", ()), *getattr(kind, "types", ())]
    name = type(kind).__name__.removesuffix("Type").lower().replace("custom", "array")
    return f"{name}[{','.join(spelled(part, found) for part in parts)}]" if parts else name


def listing():
    spelled(msgspec.inspect.type_info(State), found := {})
    return sorted(found.values())


def test_saved_fields_change_only_with_the_format():
    assert listing() == LIST.read_text().splitlines(), ADVICE


def make_newer(site):
    site.sql(f"UPDATE checkpoints SET trading = CAST('{FORMAT + 1}:anything' AS BLOB)")


def test_newer_checkpoint_gives_way_to_the_bars(site):
    site.configure(strategy={"hold": 3})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    make_newer(site)
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(4, 7))

    assert f"it has format {FORMAT + 1}" in watcher.said("warning")
    assert positions(site) == [("01:01:30", {"fu": -0.1}), ("01:03:00", {"fu": 0})]


def test_newer_checkpoint_of_a_pruned_state_is_refused_and_kept(site):
    install(site, "halted")
    make_newer(site)
    before = site.sql("SELECT * FROM checkpoints")

    with pytest.raises(DataError, match=r"were pruned\. Upgrade tailedge"), site.service():
        pass

    assert site.sql("SELECT * FROM checkpoints") == before


def install(site, name, release="1.1", **execution):
    """Gives how the release left the state, the bars that came next, and what it made of those."""
    folder = FIXTURES / f"release-{release}" / name
    shutil.copytree(folder / "state", site.state.root)
    facts = json.loads((folder / "facts.json").read_text())
    facts["config"]["execution"] |= execution
    # Each release kept the same module, and one process can import it from only one place.
    facts["config"]["strategy"]["folder"] = str(FIXTURES / "release-1.1" / "own-strategy")
    site.configure(**facts["config"])
    later = closes(times=list(pd.to_datetime(facts["times"], utc=True)), **facts["closes"])
    return facts["left"], later, facts["then"]


@pytest.mark.parametrize("fill", ["close", "attainable"])
@pytest.mark.parametrize("name", RELEASED)
def test_pruned_state_of_1_1_keeps_its_holds_and_its_account(site, cli, name, fill):
    left, later, then = install(site, name, fill=fill)
    assert cli("verify", site.path).returncode == 0
    earlier = len(site.messages())

    with site.service() as watcher:
        watcher.settle()
    paper = watcher.paper.result()
    assert "checkpoint" not in watcher.said("warning")
    assert watcher.recovered == (name in ("own-strategy", "leveraged"))  # Those two were killed.
    assert paper.profit == pytest.approx(left["profit"])
    assert paper.positions == pytest.approx(left["positions"])
    assert paper.positions
    # Release 1.1 published no leverage, and let a short sale that it could not make cancel a purchase.
    assert watcher.status.weights == ({"fu": 0.2} if name == "leveraged" else left["weights"])

    with site.service() as watcher:
        site.publish(later)
    assert cli("verify", site.path).returncode == 0
    if fill == "close":
        signals = [one for one in then["signals"] if one["direction"] > 0 or name != "leveraged"]
        assert site.messages()[earlier:] == signals != []
        assert watcher.paper.result().profit == pytest.approx(then["profit"])
        assert watcher.paper.result().positions == pytest.approx(then["positions"])


@pytest.mark.parametrize("name", [*RELEASED, "resting-orders", "linear"])
def test_pruned_state_of_2_0_carries_on_as_it_did_then(site, cli, name):
    left, later, then = install(site, name, "2.0")
    earlier = len(site.messages())

    with site.service() as watcher:
        watcher.settle()
        assert watcher.paper.result().positions == pytest.approx(left["positions"])
        assert watcher.status.weights == left["weights"]
        site.publish(later)

    assert "checkpoint" not in watcher.said("warning")
    assert site.messages()[earlier:] == then["signals"] != []
    assert watcher.paper.result().profit == pytest.approx(then["profit"])
    assert cli("verify", site.path).returncode == 0


def test_state_of_1_1_verifies_after_an_upgrade_under_t_plus_1(site, cli):
    _, later, _ = install(site, "leveraged", t_plus_1=True)
    with site.service():
        site.publish(later)

    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize("bars_come", [True, False])
def test_pruned_state_without_a_usable_checkpoint_starts_paused_and_says_what_is_lost(site, cli, bars_come):
    _, later, _ = install(site, "own-strategy")
    fills = cli("trades", site.path).stdout
    site.sql("UPDATE checkpoints SET trading = substr(trading, 1, 99)")

    with site.service() as watcher:
        watcher.settle()
        assert "The open holds and the paper account's profit are lost" in watcher.status.halted
        assert positions(site)[-1][1] == {"fu": 0}
        assert cli("trades", site.path).stdout == fills
        if bars_come:
            cli("resume", site.path)
            watcher.settle()
            site.publish(later)
    assert cli("verify", site.path).returncode == 0
    with site.service() as watcher:
        watcher.settle()

    assert bool(watcher.status.halted) != bars_come
    assert bool(watcher.paper.result().profit) == bars_come
    assert cli("verify", site.path).returncode == 0
