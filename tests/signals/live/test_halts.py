"""The manual pause and the daily loss limit."""

from dataclasses import replace

import pytest

from support.live_scenarios import BARS, CLOSE, CRASH, clock, positions
from support.markets import closes
from support.wire import wait_for
from tailedge.core.time import DAY

pytestmark = pytest.mark.slow

# The short in fu, a tenth of capital, loses 1% of it at 01:02:00.
LOSING = closes(zn=BARS.close[:, BARS.symbols.index("zn")].tolist(), fu=[50] * 3 + [55] * 7)
LIMIT = {"daily_loss_limit": 0.005}


def test_pause_flattens_at_once_and_outlasts_a_restart(site, cli):
    site.configure(strategy={"hold": 9})
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(stop=4))
        assert cli("pause", site.path).returncode == 0
        wait_for(lambda: watcher.status.halted)
        assert positions(site)[-1] == ("01:02:00", {"fu": 0})
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(4))
        assert "Paused" in watcher.status.halted

    assert clock(site.messages()) == ["01:01:30"]
    assert cli("verify", site.path).returncode == 0


def test_pause_that_ends_between_two_bars_does_not_bring_the_position_back(site, cli):
    site.configure(strategy={"hold": 9})
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(stop=4))
        cli("pause", site.path)
        wait_for(lambda: watcher.status.halted)
        cli("resume", site.path)
        wait_for(lambda: not watcher.status.halted)
        site.publish(BARS.rows(4))

    assert positions(site) == [
        ("01:01:30", {"fu": -0.1}),
        ("01:02:00", {"fu": 0}),
        ("01:04:00", {"fu": -0.1}),
    ]
    assert cli("verify", site.path).returncode == 0


def test_loss_limit_holds_until_the_next_trading_day(site, cli):
    site.configure(strategy={"hold": 9}, risk=LIMIT, execution=CLOSE)
    with site.service(CRASH):
        site.publish(LOSING.rows(stop=6))
    with site.service(CRASH):
        site.publish(LOSING.rows(6))
        site.publish(replace(BARS, times=BARS.times + DAY).rows(stop=3))

    assert [message["time"][8:19] for message in site.messages()] == ["01T01:01:30", "02T01:01:30"]
    assert positions(site)[1] == ("01:02:00", {"fu": 0})
    assert [event.kind for event in site.events("loss_limit", "loss_limit_end")] == [
        "loss_limit",
        "loss_limit_end",
    ]
    assert cli("verify", site.path).returncode == 0


def test_loss_limit_that_a_crash_kept_out_of_the_journal_is_applied_at_the_restart(site):
    site.configure(strategy={"hold": 9}, execution=CLOSE)
    with site.service(CRASH):
        site.publish(LOSING.rows(stop=4))
    site.configure(risk=LIMIT)
    with site.service(CRASH) as watcher:
        wait_for(lambda: watcher.status.halted)

    assert positions(site)[-1] == ("01:02:00", {"fu": 0})
