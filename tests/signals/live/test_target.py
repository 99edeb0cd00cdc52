"""The published target is what the paper account is told to hold, so the limits see all of it."""

import pytest

from support.live_scenarios import clock, positions
from support.markets import closes, rule_set
from support.operate import WatchedSite, webhook_receiver
from support.wire import wait_for
from tailedge.research.rules.rule_set import Rule

pytestmark = pytest.mark.slow

BUY, SELL = (rule_set(Rule("A", "up", 0.01, "B", direction)) for direction in (1, -1))
HELD = {"strategy": {"hold": 100}, "risk": {"daily_loss_limit": 0.02}}


def rising(*prices):
    """A rises on the second bar. B trades at 50 on the third, where the default fills, and then at these."""
    return closes(A=[100] + [102] * (2 + len(prices)), B=[51, 51, 50, *prices])


def test_long_only_publishes_nothing_short(site, cli):
    site.configure(**HELD, execution={"long_only": True})
    with site.service(SELL) as watcher:
        site.publish(rising(60, 70))

    assert site.messages() == positions(site) == []
    assert watcher.paper.result().profit == 0
    assert cli("verify", site.path).returncode == 0


def test_edit_to_long_only_ends_a_short_hold(site, cli):
    site.configure(**HELD)
    with site.service(SELL):
        site.publish(rising())
    site.configure(execution={"long_only": True})
    with site.service(SELL) as watcher:
        site.publish(rising(49, 48).rows(3))

    assert positions(site) == [("01:01:00", {"B": -0.1}), ("01:01:30", {"B": 0})]
    assert (watcher.paper.result().positions, watcher.paper.result().profit) == ({}, pytest.approx(2000))
    assert cli("verify", site.path).returncode == 0


def test_published_weight_includes_the_leverage(site, cli):
    site.configure(strategy={"hold": 100, "weight": 0.2}, execution={"leverage": 0.25})
    with site.service(BUY) as watcher:
        site.publish(rising(45))
        watcher.settle()

    assert positions(site) == [("01:01:00", {"B": 0.05})]
    assert watcher.status.risk.day_loss == pytest.approx(0.05 * 0.1)
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize("edit", [{"fee_bps": 1}, {"delay": 2}, {"capital": 5e6}], ids=str)
def test_limit_sees_a_hold_that_was_open_at_an_edit(site, cli, edit):
    bars = rising(50.5, 41, 33.5)
    site.configure(**HELD)
    with site.service(BUY):
        site.publish(bars.rows(stop=3))
    site.configure(execution=edit)
    with site.service(BUY) as watcher:
        watcher.settle()
        assert watcher.status.weights == {"B": 0.1}
        site.publish(bars.rows(3))

    # More capital is put to work at the next price, 50.5, from which the fall is deeper.
    assert f"lost {'3.35' if 'capital' in edit else '3.30'}% today" in watcher.said("loss_limit")
    assert positions(site)[-1] == ("01:03:00", {"B": 0})
    assert cli("verify", site.path).returncode == 0


def test_ruin_is_flat_for_good_until_execution_is_edited(tmp_path, cli):
    """Ten times the capital is held from 50, so nothing is left at 45."""
    a = [100, 102, 102, 102, 104, 104, 106, 106, 108, 108, 108]
    bars = closes(start="2024-03-01 23:58:00Z", A=a, B=[51, 51, 50, 44, 60, 61, 62, 63, 51, 50, 55])
    with webhook_receiver() as receiver:
        alerts = {"webhooks": [{"url": receiver.url, "events": "halt"}]}
        sections = {"strategy": {"hold": 100, "weight": 1, "max_weight": 1}, "execution": {"leverage": 10}}
        with WatchedSite(tmp_path, alerts=alerts, **sections) as site:
            with site.serving(BUY):
                site.publish(bars.rows(stop=6))
                wait_for(lambda: any("lost all its capital" in body["text"] for _, body in receiver.posts))
            with site.serving(BUY):
                site.publish(bars.rows(6, 7))
                shown = wait_for(lambda: (found := site.shown())["symbols"] and found)
            assert "lost all its capital" in shown["halted"]
            assert shown["paper"]["profit"] == pytest.approx(-1e6)
            assert positions(site) == [("23:58:30", {"B": 10}), ("23:59:30", {"B": 0})]

            site.configure(execution={"leverage": 0.5})
            with site.service(BUY) as watcher:
                site.publish(bars.rows(7))
                watcher.settle()

    paper = watcher.paper.result()
    assert (watcher.status.halted, watcher.status.weights) == ("", {"B": 0.5})
    assert (paper.profit, paper.day_profit) == pytest.approx((50_000, 50_000))
    assert clock(site.messages()) == ["23:58:30", "00:02:00"]
    assert len(site.events("ruin")) == 1
    assert cli("verify", site.path).returncode == 0
