"""A feed that is late, early or incomplete, as the real service shows it from outside."""

import json
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from support.markets import closes
from support.operate import WatchedSite, metrics, webhook_receiver
from support.relay import Relay
from support.wire import free_port, wait_for
from tailedge.core.time import DAY, SECOND
from tailedge.signals.live.operate import monitor
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.wire.publisher import Publisher

pytestmark = pytest.mark.slow

SECONDS = {"bar": "1s", "calendar": "24x7"}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Its `alerts` are the texts of the `feed` alerts so far."""
    monkeypatch.setattr(monitor, "_ALARM_SECONDS", 0)
    monkeypatch.setattr("tailedge.wire.sender.REDIAL_SECONDS", 0)
    with webhook_receiver() as receiver:
        hooks = {"webhooks": [{"url": receiver.url, "events": "feed"}]}
        with WatchedSite(tmp_path, alerts=hooks) as site:
            site.alerts = lambda: " ".join(body["text"] for _, body in receiver.posts)
            yield site


def reasons(site):
    return " ".join(json.loads(site.get("/health")[1])["reasons"])


def reported(site, words):
    wait_for(lambda: words in reasons(site) and words in site.alerts(), 60, 0.05)
    assert site.get("/health")[0] == 503


def shows(site, *metric):
    return wait_for(lambda: metrics(site).get(metric), 60, 0.05)


def ending(seconds_ago, **prices):
    """1-second bars, of which the last closed that long ago."""
    bars = closes(bar=1, **prices)
    return replace(bars, times=bars.times - bars.times[-1] + (int(time.time()) - seconds_ago) * SECOND)


def test_a_silent_leader_is_named_until_it_is_back(site):
    bars = closes(zn=[100] * 2 + [None] * 50 + [100], fu=[50] * 53, idle=[7] + [None] * 52)
    with site.serving():
        site.publish(bars.rows(0, 11))
        wait_for(lambda: site.get("/health")[0] == 200, 60)
        site.publish(bars.rows(11, 52))
        reported(site, "depends on zn, with no price for 10 bars")
        assert shows(site, "tailedge_symbol_silent", "zn") == 1
        assert "idle" not in reasons(site)

        site.publish(bars.rows(52))

        wait_for(lambda: site.get("/health")[0] == 200 and "has prices again" in site.alerts(), 60)


def test_misnamed_symbols_are_named_beside_those_that_the_feed_sends(site):
    with site.serving():
        site.publish(closes(ZN=[100] * 10, FU=[50] * 10))
        reported(site, "depends on fu, zn, which the feed has not sent since the start. It sends FU, ZN.")
        assert shows(site, "tailedge_symbol_unknown", "fu") == 1


@pytest.mark.parametrize(("lag", "words"), [(8, "after their stamps"), (-8, "ahead of this machine's clock")])
def test_a_feed_whose_clock_steps_by_8_s_is_at_fault(site, lag, words):
    site.configure(data=SECONDS)
    with site.serving():
        site.publish(ending(0, zn=[100], fu=[50]))

        def goes_on():
            site.publish(ending(lag, zn=[100], fu=[50]), wait=False)
            return words in reasons(site) and abs(metrics(site)["tailedge_feed_lag_seconds",] - lag) < 2

        wait_for(goes_on, 60, 0.2)
        wait_for(lambda: goes_on() and words in site.alerts(), 60, 0.2)


def test_a_correction_is_told_from_a_repeat_after_a_restart(site):
    with site.serving():
        site.publish(closes(zn=[100, 100], fu=[50, 50]))
    with site.serving():
        site.publish(closes(zn=[97], fu=[50]), wait=False)
        assert shows(site, "tailedge_feed_dropped_total", "corrected") == 1
        assert site.shown()["feed"]["counts"]["corrected"] == 1


def test_a_state_with_a_bar_from_the_future_says_what_to_do_and_that_works(site, cli):
    site.configure(data=SECONDS)
    with site.serving():
        site.publish(ending(0, zn=[100], fu=[50]))
    site.sql(f"UPDATE bars SET time = time + {1000 * DAY}")
    with site.serving():
        wait_for(lambda: "move journal.sqlite out of live.state" in reasons(site), 60, 0.05)
    assert "in the future" in cli("refit", site.path, "--once").stderr

    site.state.journal.rename(site.folder / "journal.sqlite")
    with site.serving():
        cli("resume", site.path)
        wait_for(lambda: site.events("resume"))
        site.publish(ending(0, zn=[100, 97], fu=[50, 50]))

    assert len(site.messages()) == 1


def test_a_browser_follows_a_real_time_feed_through_skew_expiry_and_lag(site, page, monkeypatch):
    def sees(part, words):
        page.locator(part, has_text=words).wait_for()

    clocks = {**vars(time), "time_ns": lambda: time.time_ns() - 60 * SECOND}
    monkeypatch.setattr("tailedge.wire.sender.time", SimpleNamespace(**clocks))
    site.configure(data=SECONDS, strategy={"hold": 4}, live={**site.sections["live"], "max_lag": "2s"})
    with Publisher(site.feed) as feed, site.serving():
        page.goto(f"http://127.0.0.1:{site.port}/")
        sees("#faults", "s behind this machine's")
        sees("#feed", "clock skew")
        bars = ending(0, zn=[100, 97], fu=[50, 50])
        for close, (zn, fu) in zip(bars.times.tolist(), bars.close.tolist(), strict=True):
            feed.bars(close, [{"symbol": "zn", "close": zn}, {"symbol": "fu", "close": fu}], complete=True)
        sees("#positions", "-10.00%")
        sees("#expiry", "valid until")

        sees("#positions", "Flat.")
        assert page.locator("#expiry").inner_text() == ""
        feed.bars(int(bars.times[-1]) + SECOND, [{"symbol": "zn", "close": 97}], complete=True)
        sees("#events", "after their stamps")

    assert any("behind this machine" in event.message for event in site.events("feed"))


def test_a_publisher_whose_own_clock_is_off_is_at_fault_before_any_bar(site, monkeypatch):
    clocks = {**vars(time), "time_ns": lambda: time.time_ns() - 60 * SECOND}
    monkeypatch.setattr("tailedge.wire.sender.time", SimpleNamespace(**clocks))
    with Publisher(site.feed), site.serving():
        reported(site, "s behind this machine's")
        assert shows(site, "tailedge_feed_clock_skew_seconds") == pytest.approx(-60, abs=5)


@pytest.mark.parametrize(
    ("age", "was_on_time", "late"),
    [(22, True, True), (22, False, True), (7200, True, True), (7200, False, False)],
)
def test_old_bars_after_a_restart_are_late_unless_the_feed_is_a_replay(site, age, was_on_time, late):
    site.configure(data=SECONDS, strategy={"hold": 10_000})
    bars = ending(age, zn=[100, 100, 97], fu=[50, 50, 50])
    with site.serving():
        site.publish(bars.rows(0, 1))
    if was_on_time:
        with Journal(site.state.journal) as journal:
            journal.set_fact("real_time", 1)

    with site.serving():
        site.publish(bars.rows(1))

    assert [signal["late"] for signal in site.messages()] == [late]


def test_the_page_does_not_call_a_mute_feed_connected(site, monkeypatch):
    monkeypatch.setattr("tailedge.wire._link._MUTE_SECONDS", 1.5)
    port = free_port()
    with Publisher(site.feed, replay_port=port), Relay(site.feed, port) as relay:
        site.configure(live={**site.sections["live"], "feed": relay.address})
        with site.serving():
            wait_for(lambda: site.shown()["feed"]["connected"], 60, 0.05)
            relay.deaf = True
            relay.mute()
            wait_for(lambda: not site.shown()["feed"]["connected"], 60, 0.05)
            assert shows(site, "tailedge_feed_redials_total")
            relay.mend()
            wait_for(lambda: site.shown()["feed"]["connected"], 60, 0.05)
