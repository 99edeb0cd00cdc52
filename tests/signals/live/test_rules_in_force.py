"""Which rule set the service trades: edits, pins, age limits and a damaged store."""

from dataclasses import replace

import pytest

from support.live_scenarios import BARS, CRASH, clock
from support.markets import closes, rule_set
from support.wire import wait_for
from tailedge.core.time import DAY
from tailedge.research.stats.scaling import AssetScale, ScalingState

pytestmark = pytest.mark.slow


def test_edited_rules_under_the_same_id_take_effect(site, cli):
    with site.service(CRASH):
        site.publish(BARS.rows(stop=5))
    with site.service(rule_set(replace(CRASH.rules[0], direction=1))):
        site.publish(BARS.rows(5))

    assert [message["direction"] for message in site.messages()] == [-1, 1]
    assert cli("verify", site.path).returncode == 0


def test_pin_takes_effect_between_bars_from_a_recorded_time(site, cli):
    site.setup.store.add(rule_set(replace(CRASH.rules[0], direction=1), name="older"))
    site.setup.store.add(CRASH)
    with site.service() as watcher:
        site.publish(BARS.rows(stop=5))
        assert "Pinned older" in cli("rules", site.path, "--roll-back").stdout
        wait_for(lambda: watcher.status.rules.pinned)
        site.publish(BARS.rows(5))

    assert [(m["rules"], m["direction"]) for m in site.messages()] == [("test", -1), ("older", 1)]
    assert [event.details["from"] for event in site.events("rules")] == [BARS.times[0], BARS.times[5]]
    assert cli("verify", site.path).returncode == 0


def test_store_damaged_while_running_keeps_the_rules_in_force(site):
    site.setup.store.add(CRASH)
    with site.service() as watcher:
        site.publish(BARS.rows(stop=5))
        (site.state.rules / "_index.json").write_text("{")
        wait_for(lambda: "damaged" in watcher.said("warning"))
        site.publish(BARS.rows(5))

    assert len(site.messages()) == 2


def test_rules_past_the_maximum_age_stop_signalling(site, cli):
    site.configure(refit={"max_age": "2d"})
    site.setup.store.add(replace(CRASH, train_start=0, train_end=int(BARS.times[0]) - DAY))
    with site.service() as watcher:
        for day in range(3):
            site.publish(replace(BARS, times=BARS.times + day * DAY))

    assert {message["time"][:10] for message in site.messages()} == {"2024-03-01", "2024-03-02"}
    assert "more than 2 trading days ago" in watcher.status.rules.why_none
    assert "more than 2 trading days ago" in watcher.said("warning")
    assert cli("verify", site.path).returncode == 0


def test_stored_rules_that_have_seen_the_replayed_bars_are_not_used(site):
    site.setup.store.add(replace(CRASH, train_start=0, train_end=int(BARS.times[-1])))
    with site.service() as watcher:
        site.publish(BARS)

    assert site.messages() == []
    assert "bars that the feed has yet to send" in watcher.status.rules.why_none


def test_rules_that_are_too_old_from_the_start_are_pointed_out(site):
    site.setup.store.add(replace(CRASH, train_start=0, train_end=int(BARS.times[0]) - 41 * DAY))
    with site.service() as watcher:
        site.publish(BARS)

    assert site.messages() == []
    assert "more than 40 trading days ago" in watcher.said("warning")


def test_rules_given_or_pinned_have_no_age_limit_by_default(site):
    with site.service(replace(CRASH, train_start=0, train_end=int(BARS.times[0]) - 400 * DAY)):
        site.publish(BARS)
    assert len(site.messages()) == 2


def test_symbol_that_joins_leaves_the_others_scaled_triggers_alone(site):
    # The fit ended in a storm. The calm that follows lowers zn's scale, until a drop of 3% is an extreme.
    stormy = AssetScale(level=10, profile=(0.01,) * 288)
    scaling = ScalingState(half_life=1, timezone="UTC", assets={"zn": stormy, "fu": stormy})
    rules = replace(rule_set(replace(CRASH.rules[0], threshold=-2.0)), scaling=scaling)
    bars = closes(zn=[100] * 9 + [97], fu=[50] * 10, new=[None] * 8 + [1, 1])
    with site.service(rules):
        site.publish(bars)

    assert clock(site.messages()) == ["01:05:00"]
