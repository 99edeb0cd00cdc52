"""Limits across restarts, feeds that lack prices, impossible prints and blocked symbols, in the service."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from support.live_scenarios import BARS, CLOSE, CRASH, clock, positions
from support.markets import closes, rule_set
from support.operate import WatchedSite, webhook_receiver
from support.wire import wait_for
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.time import DAY
from tailedge.execution.guards.price_guard import guard_backtest
from tailedge.feeds.replay import Replay
from tailedge.feeds.settings import FeedSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.live.refit._history import known_bars
from tailedge.wire.messages import wire_time

pytestmark = pytest.mark.slow

# zn drops at the third and the eighth close. Each short in fu, a tenth of capital, then loses 1.5% of it.
TWO_LOSSES = closes(zn=BARS.close[:, 0].tolist(), fu=[40, 40, 40, 46, 46, 40, 40, 40, 46, 46])
BOTH = rule_set(*CRASH.rules, Rule("zn", "down", -0.02, "al", 1))


def days_later(bars, days):
    return replace(bars, times=bars.times + days * DAY)


def halts(site):
    return [(wire_time(event.after)[8:19], event.kind) for event in site.events("loss_limit", "drawdown")]


@pytest.mark.parametrize(
    "edit", [{}, {"strategy": {"weight": 0.099}}, {"execution": {**CLOSE, "capital": 5e6}}], ids=str
)
def test_days_loss_carries_over_a_restart_and_an_edit(site, cli, edit):
    site.configure(risk={"daily_loss_limit": 0.02}, execution=CLOSE)
    with site.service(CRASH):
        site.publish(TWO_LOSSES.rows(stop=6))
    site.configure(**edit)
    with site.service(CRASH) as watcher:
        wait_for(lambda: watcher.status.risk.day_loss)
        assert watcher.status.risk.day_loss == pytest.approx(0.015)
        site.publish(TWO_LOSSES.rows(6))

    assert halts(site) == [("01T01:04:30", "loss_limit")]
    assert cli("verify", site.path).returncode == 0


def test_days_loss_outlasts_a_kill_and_an_edit(site, tmp_path):
    site.configure(risk={"daily_loss_limit": 0.02}, execution=CLOSE)
    CRASH.save(tmp_path / "rules.json")
    process = site.spawn("live", "--rules", tmp_path / "rules.json")
    site.publish(TWO_LOSSES.rows(stop=6))
    wait_for(lambda: str(TWO_LOSSES.times[5]) in site.read(lambda journal: journal.fact("risk") or ""))
    process.kill()
    process.wait()
    site.configure(strategy={"weight": 0.099})
    with site.service(CRASH):
        site.publish(TWO_LOSSES.rows(6))

    assert halts(site) == [("01T01:04:30", "loss_limit")]


def test_resuming_during_a_cool_down_says_what_still_holds_it(site, cli):
    site.configure(risk={"max_drawdown": 0.01, "cool_down": "30d"}, execution=CLOSE)
    with site.service(CRASH) as watcher:
        site.publish(TWO_LOSSES.rows(stop=6))
        cli("pause", site.path)
        watcher.settle()
        assert "the drawdown limit is 1.00%" in cli("resume", site.path).stdout
        watcher.settle()

    assert "still halted. The account has lost 1.50%" in watcher.said("resume")
    assert "this trading day and 30 more" in watcher.status.risk.notes[0]


@pytest.mark.heavy
def test_peak_and_cool_down_outlast_restarts_and_edits(site, cli):
    site.configure(risk={"max_drawdown": 0.025, "cool_down": "2d"}, execution=CLOSE)
    for day in range(5):
        site.configure(strategy={"weight": 0.1 - day / 1000})
        with site.service(CRASH):
            site.publish(days_later(TWO_LOSSES.rows(stop=6), day))

    assert halts(site) == [("02T01:02:00", "drawdown")]
    assert [message["time"][8:10] for message in site.messages()] == ["01", "02", "05"]
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize(
    ("execution", "key"),
    [
        ({"cross_spread": True}, "cross_spread"),
        ({"fill": "next_open"}, "fill"),
        ({"latency_ms": 200}, "latency_ms"),
        ({"max_participation": 0.1}, "max_participation"),
        ({"spread_ticks": 1}, "spread_ticks"),
    ],
)
def test_limit_acts_on_a_feed_of_closes_whatever_prices_the_fills_ask_for(site, execution, key):
    site.configure(execution=CLOSE | execution, risk={"daily_loss_limit": 0.01})
    with site.service(CRASH) as watcher:
        site.publish(TWO_LOSSES.rows(stop=1))
        wait_for(lambda: f"execution.{key}" in watcher.said("warning"))
        site.publish(TWO_LOSSES.rows(1))

    assert halts(site) == [("01T01:02:00", "loss_limit")]
    assert "lost 1.50% today" in watcher.said("loss_limit")
    assert f"execution.{key}" in " ".join(watcher.status.risk.notes)


def test_limit_that_the_account_can_never_reach_is_a_fault(tmp_path):
    execution = {**CLOSE, "whole_lots": True, "capital": 100}
    with WatchedSite(tmp_path, execution=execution, risk={"max_drawdown": 0.1}) as site, site.serving():
        site.publish(closes(zn=[100, 97] * 10, fu=[50] * 20))
        wait_for(lambda: "The risk limits cannot see fu" in site.get("/health")[1])

        assert site.get("/health")[0] == 503


def test_print_on_a_held_target_is_kept_out_counted_and_alerted_and_a_real_loss_still_halts(tmp_path, cli):
    bars = closes(zn=[100, 103, 103, 103, 103, 103], fu=[50, 50, 5000, 50, 5000, 25])
    with webhook_receiver() as receiver:
        sections = {
            "strategy": {"hold": 9},
            "execution": CLOSE,
            "risk": {"daily_loss_limit": 0.02},
            "alerts": {"webhooks": [{"url": receiver.url, "events": "feed"}]},
        }
        with (
            WatchedSite(tmp_path, **sections) as site,
            site.serving(rule_set(Rule("zn", "up", 0.02, "fu", 1))),
        ):
            site.publish(bars.rows(stop=5))
            wait_for(lambda: 'tailedge_bad_prints_total{symbol="fu"} 2.0' in site.get("/metrics")[1])
            assert site.shown()["paper"]["profit"] == 0
            site.publish(bars.rows(5))
            wait_for(lambda: "lost 5.00% today" in site.shown()["halted"])
            wait_for(
                lambda: any("was 5000, after a close of 50" in body["text"] for _, body in receiver.posts)
            )

    assert len(site.events("bad_print")) == 1
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize(("guard", "signals"), [(True, []), (False, ["01:01:30"])])
def test_print_on_a_leader_gives_no_signal_even_straight_after_a_restart(site, cli, guard, signals):
    bars = closes(zn=[100, 100, 1, 100, 100], fu=[50] * 5)
    site.configure(risk={"price_guard": guard}, data={**site.sections["data"], "adjusted": True})
    with site.service(CRASH):
        site.publish(bars.rows(stop=2))
    site.configure(strategy={"weight": 0.05})
    with site.service(CRASH):
        site.publish(bars.rows(2))

    assert clock(site.messages()) == signals
    assert cli("verify", site.path).returncode == 0


def test_print_reaches_no_refit_even_as_the_first_price_of_its_window(site):
    with site.service(CRASH):
        site.publish(closes(start="2024-03-01 23:59:30Z", zn=[100, 100, 10_000, 100, 1, 100], fu=[50] * 6))

    bars = known_bars(site.setup, None, days=1)

    assert np.nan_to_num(bars.select(["zn"]).close[:, 0]).tolist() == [0, 100, 0, 100]


def test_block_flattens_one_symbol_at_once_and_outlasts_a_restart_and_its_file(site, cli):
    bars = closes(zn=BARS.close[:, 0].tolist(), fu=[50] * 5 + [99] * 5, al=[20] * 10)
    site.configure(strategy={"hold": 4}, execution=CLOSE)
    with site.service(BOTH):
        site.publish(bars.rows(stop=4))
        assert "Blocked: fu" in cli("block", site.path, "fu").stdout
        wait_for(lambda: positions(site)[-1] == ("01:02:00", {"fu": 0, "al": 0.1}))
    site.state.blocked.write_text('["f')
    with site.service(BOTH) as watcher:
        site.publish(bars.rows(4))
        assert cli("unblock", site.path, "fu").returncode == 0
        wait_for(lambda: "No longer blocked: fu" in watcher.said("block"))
        site.publish(days_later(bars.rows(stop=3), 1))

    assert [message["target"] for message in site.messages()] == ["fu", "al", "al", "fu", "al"]
    assert watcher.status.risk.drawdown == 0  # The paper account had left fu before it doubled.
    assert "rebuilt from the journal" in watcher.said("warning")
    assert cli("verify", site.path).returncode == 0


def test_block_that_would_do_nothing_is_refused(site, cli):
    site.configure(risk={"blocked": ["fu", "cu"]})
    assert "No service has run" in cli("block", site.path, "fu").stderr
    with site.service(CRASH) as watcher:
        site.publish(BARS)
        wait_for(lambda: "risk.blocked names cu" in watcher.said("warning"))

    assert not site.messages()
    assert "Did you mean zn?" in cli("block", site.path, "ZN").stderr
    assert "risk.blocked names fu" in cli("unblock", site.path, "fu").stderr


def test_gains_below_the_promise_are_warned_of_once_across_restarts(site):
    rule = replace(CRASH.rules[0], gain_bps=30.0, triggers=400, target_volatility=1e-3)
    said = []
    for first in (0, 12, 24):
        with site.service(rule_set(rule)) as watcher:
            for day in range(first, first + 12):
                site.publish(days_later(BARS.rows(stop=4), day), wait=day == first + 11)
            wait_for(lambda: watcher.status.risk.shortfall_evidence > 2)
            if first:
                wait_for(lambda: watcher.status.risk.notes)
        said.append("earned +0.0 bp each before costs, against a promise of +30.0" in watcher.said("warning"))

    assert said == [False, True, False]


def test_replay_with_a_restart_gives_the_backtests_signals_and_halts(site, cli):
    market = simulate_market(SimulationSettings(assets=6, days=8, pairs=3))
    market.bars.close[[700, 1500], 0] *= 100
    rules = rule_set(
        *[Rule(p.leader, p.side, 8e-4 if p.side == "up" else -8e-4, p.target, 1) for p in market.planted]
    )
    risk = {"daily_loss_limit": 0.001, "max_drawdown": 0.0025, "cool_down": 1, "blocked": "SIM06"}
    execution = {"fee_bps": 3, "cross_spread": True, "delay": 1}
    site.configure(
        data={"bar": "30s", "calendar": "china-futures-day"},
        strategy={"hold": 3},
        execution=execution,
        risk=risk,
    )
    for bars in (market.bars.rows(0, 1500), market.bars):
        with Replay(bars, site.config.live, FeedSettings(speed="max")) as feed, site.service(rules):
            feed.publish(threading.Event())
            wait_for(lambda bars=bars: site.last_bar() == bars.times[-1])

    config = site.config
    bars, window = guard_backtest(market.bars, config.risk), Window(0, 0, len(market.bars), rules)
    expected = simulate(bars, [window], config.strategy, config.execution, risk=config.risk)
    assert {span.halt.limit for span in expected.halts} == {"loss_limit", "drawdown"}
    assert [(event.after, event.message) for event in site.events("loss_limit", "drawdown")] == [
        (span.halt.time, span.halt.reason) for span in expected.halts
    ]
    assert [(message["time"], message["target"]) for message in site.messages()] == [
        (wire_time(signal.time), signal.target) for signal in expected.signals
    ]
    assert cli("verify", site.path).returncode == 0
