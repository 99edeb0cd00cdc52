"""A restart from a checkpoint must equal running through."""

import threading
from collections import deque
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest

from support.live import Site, Watcher
from support.live_scenarios import BARS, CLOSE, CRASH, PROMPT, clock, day, positions
from support.loops import Live
from support.markets import closes
from support.operate import WatchedSite
from support.wire import wait_for
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.settings import ResearchSettings
from tailedge.signals.live.service.run import run_service
from tailedge.signals.live.store.checkpoint import CheckpointError, Tree, as_tree
from tailedge.signals.training.fitting import fit_for_trading
from tailedge.strategies.protocol import Intent
from tailedge.strategies.settings import StrategySettings

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[3] / "examples"
COUNTER = """
from tailedge.strategies import Intent, TailPairs

class Replayed:
    seen = 0

    def on_bar(self, bar):
        self.seen += 1
        return [Intent("fu", 1)] if self.seen % 4 == 0 else []

class Saved(Replayed):
    def on_save(self):
        return {"seen": self.seen}

    def on_load(self, state):
        self.seen = state["seen"]

class SavesAFile(Saved):
    def on_save(self):
        return [open]

class Raises(Saved):
    def on_save(self):
        return self.count

class Forgetful(Saved):
    def on_load(self, state):
        self.seen = state["count"]

class Subclass(Replayed, TailPairs):
    pass
"""


@cache
def simulated():
    settings = SimulationSettings(assets=4, days=5, pairs=2, effect=5, trigger_quantile=0.98)
    return simulate_market(settings).bars


@pytest.mark.parametrize(
    ("name", "scaling", "execution"),
    [
        ("tail_pairs", "triggers", {"delay": 2, "cross_spread": True, "fee_bps": 1}),
        ("expected_gain", "triggers", {}),
        ("laggards:Laggards", "triggers", {}),
        ("tail_pairs", "none", {"fill": "next_open", "whole_lots": True}),
    ],
)
def test_saving_and_loading_every_few_bars_changes_nothing(name, scaling, execution):
    strategy = StrategySettings(name=name, folder=EXAMPLES, hold=7, trigger_quantile=0.98)
    execution, bars = ExecutionSettings(**execution), simulated()
    research = ResearchSettings(scaling=scaling, permutations=999)
    rules = fit_for_trading(bars.rows(stop=1800), research, strategy, execution).rules
    bars = replace(bars, open=bars.close * 1.0001).rows(1600, 2000)

    def run(every):
        live, said, fills = Live(bars, strategy, execution), [], []
        live.record("risk", max_price_ratio=20)
        live.record("rules", rules.to_json().encode())
        for row, _ in enumerate(live.play(bars)):
            said.append(live.trading.published)
            fills += live.trading.paper.take_trades()
            if row % every == every - 1:
                live.restart()
        return said, fills, live.signals, live.finished, live.paper

    through = run(every=10**9)
    assert len(through[1]) > 10
    assert run(every=23) == through


def test_strategys_state_comes_back_as_it_was_or_is_refused():
    state = [deque([np.float32(1.5)], 3), {("a", 1): 2**100}, {np.nan}, Intent("fu", 1, expected_bps=2.5)]
    state += [timedelta(hours=30), np.eye(2, dtype=np.int8)]

    assert repr(Tree().value(msgspec.msgpack.decode(msgspec.msgpack.encode(as_tree(state))))) == repr(state)
    with pytest.raises(CheckpointError, match="holds a lock"):
        as_tree([threading.Lock()])


def test_restart_after_a_crash_replays_only_the_bars_since_the_checkpoint(site, cli, tmp_path_factory):
    def trade(site, *, crash):
        site.configure(strategy={"hold": 4}, execution={"fee_bps": 1}, live=PROMPT)
        rising = [
            replace(bars, close=bars.close + np.arange(10)[:, None] / 10) for bars in map(day, range(3))
        ]
        with site.service(CRASH):
            for bars in (rising[0], rising[1], rising[2].rows(stop=3)):
                site.publish(bars)
            wait_for(lambda: site.sql("SELECT count(*) FROM bars") == [(3,)])
            site.publish(rising[2].rows(3, 5))
            site.crash_copy(site.folder / "crashed")
        if crash:
            site.restore(site.folder / "crashed")
        with site.service(CRASH) as watcher:
            site.publish(rising[2].rows(5))
        return watcher.recovered, positions(site), cli("trades", site.path).stdout

    with Site(tmp_path_factory.mktemp("stopped")) as other:
        recovered, *expected = trade(other, crash=False)
    assert recovered == 0

    recovered, *found = trade(site, crash=True)

    assert 2 <= recovered <= 4
    assert found == expected
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize(
    ("name", "replayed", "warning"),
    [
        ("Saved", 0, ""),
        ("Replayed", 6, ""),
        ("Subclass", 6, ""),
        ("SavesAFile", 6, "What on_save returned holds a builtin_function_or_method"),
        ("Raises", 6, "AttributeError"),
        ("Forgetful", 6, "KeyError: 'count'"),
    ],
)
def test_own_strategy_is_restored_if_it_can_be_and_else_replayed(site, cli, name, replayed, warning):
    (site.folder / f"counter_{name}.py").write_text(COUNTER)
    site.configure(strategy={"name": f"counter_{name}:{name}"})
    for rows in ((0, 6), (6, 10)):
        with site.service(CRASH if name == "Subclass" else None) as watcher:
            site.publish(BARS.rows(*rows))

    assert watcher.recovered == replayed
    assert clock(site.messages()) == ["01:02:00", "01:04:00"]
    said = " ".join(event.message for event in site.events("warning") if "checkpoint" in event.message)
    assert warning in said
    assert bool(warning) == bool(said)
    assert cli("verify", site.path).returncode == 0


def test_damaged_checkpoint_gives_way_to_the_bars(site, cli):
    site.configure(strategy={"hold": 3})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    site.sql("UPDATE checkpoints SET trading = substr(trading, 1, 99)")
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(4, 7))

    assert "A checkpoint cannot be used" in watcher.said("warning")
    assert positions(site) == [("01:01:30", {"fu": -0.1}), ("01:03:00", {"fu": 0})]
    assert cli("verify", site.path).returncode == 0


def test_new_costs_apply_from_then_on_and_leave_past_trades_and_open_holds(site, cli):
    site.configure(strategy={"hold": 3}, execution=CLOSE)
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    site.configure(execution={**CLOSE, "fee_bps": 10})
    with site.service(CRASH):
        site.publish(BARS.rows(4))

    assert [time for time, _ in positions(site)] == ["01:01:30", "01:03:00", "01:04:00"]
    fees = [row.split(",")[5] for row in cli("trades", site.path).stdout.split()]
    assert fees == ["fees", "0", "100", "100"]


def test_pause_is_published_while_the_service_is_still_recovering(site, cli):
    class Stuck(Watcher):
        def on_bar(self, bar, step, *, late, recovering):
            if recovering and not site.events("flat"):
                site.state.pause_request.touch()
                wait_for(lambda: site.events("flat"))
                self.flat_meanwhile = positions(site)[-1][1]

    site.configure(strategy={"hold": 9})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    site.sql("DELETE FROM checkpoints")
    with site.service(CRASH, Stuck()) as watcher:
        site.publish(BARS.rows(4))

    assert watcher.flat_meanwhile == {"fu": 0}
    assert len(positions(site)) == 2
    assert cli("verify", site.path).returncode == 0


def test_pending_pause_is_published_even_if_the_start_then_fails(site, cli):
    site.configure(strategy={"hold": 9})
    with site.service(CRASH):
        site.publish(closes(zn=[100, 97], fu=[50, 50]))
    cli("pause", site.path)

    assert cli("live", site.path, "--set", "data.bar=1m").returncode == 2
    assert positions(site)[-1][1] == {"fu": 0}


def test_stop_during_recovery_saves_no_half_state(site):
    site.configure(strategy={"hold": 3})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    site.sql("DELETE FROM checkpoints")
    watcher = Watcher()

    run_service(site.setup, rules=CRASH, observers=[watcher], stopped=lambda: watcher.recovered > 0)

    assert site.sql("SELECT count(*) FROM checkpoints") == [(0,)]


def test_days_loss_is_counted_once_across_a_crash_and_a_checkpoint(site):
    # Short a tenth of capital from 50: the account loses 1%, then 0.4%, then 0.8%.
    bars = closes(zn=[100] + [97] * 5, fu=[50, 50, 55, 57, 57, 61])
    site.configure(strategy={"hold": 9}, risk={"daily_loss_limit": 0.02}, execution=CLOSE)
    with site.service(CRASH):
        site.publish(bars.rows(stop=3))
    with site.service(CRASH) as watcher:
        site.publish(bars.rows(3, 4))
        watcher.settle()
        site.crash_copy(site.folder / "crashed")
    site.restore(site.folder / "crashed")
    with site.service(CRASH) as watcher:
        site.publish(bars.rows(4))
        watcher.settle()

    assert "lost 2.20% today" in watcher.status.halted
    assert positions(site)[-1] == ("01:03:00", {"fu": 0})


def test_status_page_shows_the_past_after_a_restart(tmp_path):
    bars = closes(zn=[100, 97, 97], fu=[50, 50, 45])
    with WatchedSite(tmp_path, execution=CLOSE) as site:
        with site.serving():
            site.publish(bars)
        with site.serving():
            shown = wait_for(lambda: (found := site.shown())["symbols"] and found, 60)

    assert shown["paper"]["profit"] == pytest.approx(10_000)
    assert [signal["time"] for signal in shown["signals"]] == ["2024-03-01T01:01:00Z"]
    assert [symbol["close"] for symbol in shown["symbols"]] == [45, 97]
