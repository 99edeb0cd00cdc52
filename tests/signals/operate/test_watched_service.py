"""The real service on real sockets, seen from outside: paper profit, the page, metrics and alerts."""

import socket
import threading
from dataclasses import replace

import pytest

from support.live_scenarios import CLOSE, positions
from support.markets import closes, rule_set
from support.operate import WatchedSite, metrics, webhook_receiver
from support.wire import wait_for
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.feeds.replay import Replay
from tailedge.feeds.settings import FeedSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.live.operate import _health as health
from tailedge.signals.live.operate import monitor
from tailedge.wire.messages import wire_time

pytestmark = pytest.mark.slow

CRASH = closes(zn=[100, 100, 97, 97], fu=[50, 50, 50, 49])


def caught_up(site, bars):
    """What the page shows once it has taken in the last of `bars`."""
    last = wire_time(int(bars.times[-1]))
    return wait_for(lambda: (s := site.shown()) and any(row["time"] == last for row in s["symbols"]) and s)


@pytest.mark.parametrize(
    "execution",
    [{}, {"cross_spread": True, "fee_bps": 0.5, "slippage_bps": 0.25, "delay": 1}],
    ids=["free", "costs"],
)
def test_paper_profit_after_a_replay_with_a_restart_equals_the_backtests(tmp_path, execution):
    market = simulate_market(SimulationSettings(assets=6, days=3, pairs=3))
    rules = rule_set(
        *[
            Rule(p.leader, p.side, 8e-4 if p.side == "up" else -8e-4, p.target, p.direction)
            for p in market.planted
        ]
    )
    sections = {
        "data": {"bar": "30s", "calendar": "china-futures-day"},
        "strategy": {"hold": 3},
        "execution": execution,
    }
    with WatchedSite(tmp_path, **sections) as site:
        for bars in (market.bars.rows(0, 700), market.bars):
            with Replay(bars, site.config.live, FeedSettings(speed="max")) as feed, site.serving(rules):
                feed.publish(threading.Event())
                shown = caught_up(site, bars)
    expected = simulate(bars, [Window(0, 0, len(bars), rules)], site.config.strategy, site.config.execution)

    assert len(expected.signals) > 50
    assert shown["paper"]["profit"] == pytest.approx(expected.net.profit, abs=1e-6)
    assert shown["paper"]["costs"] == pytest.approx(expected.net.costs, abs=1e-6)
    assert shown["paper"]["baseline_return"] == pytest.approx(expected.daily["baseline"].sum(), abs=1e-12)
    rows = [row for row in shown["rules"]["rows"] if row["hold"] == 3]
    mean = sum(row["live_bps"] * row["signals"] for row in rows) / sum(row["signals"] for row in rows)
    assert mean == pytest.approx(expected.gross_bps_per_signal)
    assert shown["simulated"]


def test_with_a_latency_the_paper_account_says_that_it_fills_at_the_closing_quotes(tmp_path, caplog):
    bars = replace(CRASH, bid=CRASH.close - 0.25, ask=CRASH.close + 0.25)
    with (
        WatchedSite(tmp_path, execution={"latency_ms": 200}) as site,
        Replay(bars, site.config.live, FeedSettings(speed="max")) as feed,
        site.serving(),
    ):
        feed.publish(threading.Event())
        assert caught_up(site, bars)["paper"]["profit"] == pytest.approx(2000 * (49.75 - 49.25))
    assert "ignores execution.latency_ms" in caplog.text


def test_the_loss_limit_flattens_is_journalled_outlasts_a_restart_and_lifts_the_next_day(tmp_path):
    # Short 10% of capital from 50. At 55 the account is down 1%. Midnight comes after the sixth bar.
    zn, fu = [100, 97, 97, 97, 94, 94, 91], [50, 50, 52, 55, 55, 55, 55]
    bars = closes(start="2024-03-01 23:57:30Z", zn=zn, fu=fu)
    sections = {"strategy": {"hold": 10}, "execution": CLOSE, "risk": {"daily_loss_limit": 0.005}}
    with WatchedSite(tmp_path, **sections) as site:
        with site.serving():
            site.publish(bars.rows(0, 4))
            wait_for(lambda: "lost 1.00% today" in site.shown()["halted"])
        with site.serving():
            site.publish(bars.rows(4))
        stamps = [wire_time(time)[11:19] for time in bars.times.tolist()]
        moves = [(stamps.index(time), weights) for time, weights in positions(site)]
        assert moves == [(1, {"fu": -0.1}), (3, {"fu": 0.0}), (6, {"fu": -0.1})]
        assert [event.kind for event in site.events("loss_limit", "loss_limit_end")] == [
            "loss_limit",
            "loss_limit_end",
        ]


def test_health_metrics_and_alerts_follow_a_feed_that_comes_skips_and_falls_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "_ALARM_SECONDS", 0)
    monkeypatch.setattr(health, "_RECONNECT", 0)
    with webhook_receiver() as receiver:
        alerts = {"webhooks": [{"url": receiver.url}]}
        with (
            WatchedSite(tmp_path, live={"silence": "1s"}, alerts=alerts, execution=CLOSE) as site,
            site.serving(),
        ):
            wait_for(lambda: "No feed is connected" in site.get("/health")[1])
            assert site.get("/health")[0] == 503
            site.publish(CRASH.rows(0, 2))
            site.publish(CRASH.rows(2), skip=3)
            wait_for(lambda: site.get("/health")[0] == 200)
            wait_for(lambda: "no bar for over 1s" in site.get("/health")[1])
            wait_for(lambda: any("no bar for over" in body["text"] for _, body in receiver.posts))
            found = metrics(site)

    expected = {
        "bars_total": 4,
        "signals_total": 1,
        "feed_gaps_total": 1,
        "feed_lost_total": 3,
        "paper_profit": 2000,
    }
    assert {name: found[f"tailedge_{name}",] for name in expected} == pytest.approx(expected)
    assert found["tailedge_feed_dropped_total", "malformed"] == 0
    assert {body["kind"] for _, body in receiver.posts} == {"service", "feed", "gap", "signal"}
    assert any("The feed is back" in body["text"] for _, body in receiver.posts)
    [[signal]] = [body["signals"] for _, body in receiver.posts if body["kind"] == "signal"]
    assert (signal["target"], signal["direction"]) == ("fu", -1)


def test_signals_go_out_while_a_webhook_hangs_and_a_page_client_stalls(tmp_path):
    with webhook_receiver(*["hang"] * 9) as receiver:
        alerts = {"webhooks": [{"url": receiver.url}], "timeout": "1h"}
        with (
            WatchedSite(tmp_path, alerts=alerts) as site,
            site.serving(),
            socket.create_connection(("127.0.0.1", site.port)) as stalled,
        ):
            stalled.sendall(b"GET / HT")
            wait_for(lambda: receiver.posts)
            site.publish(CRASH)
            assert len(site.messages()) == 1


def test_after_a_crash_and_an_edit_the_page_has_the_past_the_reason_and_every_block(tmp_path, page):
    blocked = [f"b{number}" for number in range(8)] + ["perp_USDT_USDT"]
    bars = closes(
        zn=[100, 100, 97, 97, 97], fu_USDT_USDT=[50, 50, 50, 49, 48], **dict.fromkeys(blocked, [9] * 5)
    )
    rules = rule_set(*[Rule("zn", "down", -0.02, name, -1, gain_bps=12.5) for name in bars.symbols[1:]])
    with WatchedSite(tmp_path, execution={**CLOSE, "fee_bps": 1}, risk={"blocked": blocked}) as site:
        with site.serving(rules):
            site.publish(bars.rows(0, 1))
            caught_up(site, bars.rows(0, 1))
            page.goto(f"http://127.0.0.1:{site.port}/")
            page.locator("#verdicts", has_text="untested").wait_for()
            assert "gross" not in page.locator("#figures").inner_text()
            site.crash_copy(tmp_path / "crashed")
        site.restore(tmp_path / "crashed")
        site.configure(strategy={"hold": 2})
        with site.serving(rules):
            site.publish(bars.rows(1))
            page.locator("#rules", has_text="+400.0").wait_for()
            assert metrics(site)["tailedge_evidence", "untested"] == 1

    assert "strategy.hold changed" in page.locator("#opening").inner_text()
    events = page.locator("#events").inner_text()
    assert (events.count("Listening to"), events.count("did not stop cleanly")) == (2, 1)
    assert ", ".join(blocked) in page.locator("#notes").inner_text()
    rows = [row.split("\t")[2:6] for row in page.locator("#rules tbody tr").all_inner_texts()]
    assert [row[1:] for row in rows[:2]] == [["1", "+12.5", "+200.0"], ["2", "\N{EN DASH}", "+400.0"]]
    assert [row[0] for row in rows[2:]] == [f"sell {name} (blocked)" for name in blocked]


def test_a_browser_sees_a_new_signal_without_reloading_and_symbols_stay_text(tmp_path, page):
    target = "<img src=x onerror=alert(1)>"
    bars = closes(**{"zn": [100, 100, 97, 97], target: [50, 50, 50, 49]})
    asked, loads = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("load", lambda _: loads.append(1))
    with WatchedSite(tmp_path, execution=CLOSE) as site:
        with site.serving(rule_set(Rule("zn", "down", -0.02, target, -1, gain_bps=12.5))):
            site.publish(bars.rows(0, 2))
            page.goto(f"http://127.0.0.1:{site.port}/")
            page.locator("#signals", has_text="None yet").wait_for()

            site.publish(bars.rows(2))

            page.locator("#signals", has_text=f"sell {target}").wait_for()
            page.locator("#figures", has_text="+2,000").wait_for()
            assert page.locator("#rules tbody td").all_inner_texts()[3:] == ["1", "+12.5", "+200.0", "1"]
        page.locator("#health", has_text="Unreachable").wait_for()
    assert (len(loads), page.locator("img").count()) == (1, 0)
    assert all(url.startswith(f"http://127.0.0.1:{site.port}/") for url in asked)


def test_on_a_phone_or_a_tablet_nothing_of_the_page_is_cut_off(tmp_path, page):
    leader, target = "1000SHIB_USDT_USDT", "SHFE.rb.HOT_CONTINUOUS"
    bars = closes(**{leader: [100, 100, 97, 97], target: [50, 50, 50, 49.12345]})
    cut_off = """() => [...document.querySelectorAll("td, th, polyline, svg text, li, h2")].filter((node) => {
        const frame = node.closest("section") ?? document.body;
        return node.getBoundingClientRect().right > frame.getBoundingClientRect().right;
    }).map((node) => node.outerHTML)"""
    page.set_viewport_size({"width": 390, "height": 844})
    rules = rule_set(Rule(leader, "down", -0.02, target, -1, gain_bps=12.5))
    with WatchedSite(tmp_path, strategy={"hold": 5}, execution=CLOSE) as site, site.serving(rules):
        site.publish(bars)
        page.goto(f"http://127.0.0.1:{site.port}/")
        page.locator("#figures", has_text="+1,753").wait_for()

        assert page.evaluate(cut_off) == []
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.set_viewport_size({"width": 1024, "height": 768})
        assert page.evaluate(cut_off) == []
        assert target in page.locator("#positions").inner_text()
        assert page.locator("#expiry").inner_text() == "valid until 2024-03-01 01:04:01"
