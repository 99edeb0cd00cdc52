"""Targets expire. The service's wall clock is set by hand here, so no test depends on the machine's speed."""

import json
import time
from datetime import timedelta
from time import monotonic_ns
from types import SimpleNamespace

import pandas as pd
import pytest
import zmq

from support.live_scenarios import BARS, CLOSE, CRASH, PROMPT, positions
from support.loops import Live
from support.markets import closes, rule_set
from support.wire import plain_socket, wait_for
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.time import SECOND, format_time
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.live.market import Market
from tailedge.strategies.settings import StrategySettings
from tailedge.wire.follower import Follower
from tailedge.wire.messages import read_time

pytestmark = pytest.mark.slow

TWO_TARGETS = rule_set(*CRASH.rules, Rule("cu", "down", -0.02, "al", -1))


class Wall:
    def set(self, time):
        self.now = read_time(f"2024-03-01T{time}Z")


@pytest.fixture
def wall(monkeypatch):
    wall = Wall()
    wall.set("01:00:30")
    for module in ("_service", "_outbox", "_outlet"):
        monkeypatch.setattr(f"tailedge.signals.live.service.{module}.time_ns", lambda: wall.now)
    return wall


def on_time(site, wall, bars):
    for row, close in enumerate(bars.times.tolist()):
        wall.now = close
        site.publish(bars.rows(row, row + 1))


def target(site):
    last = site.messages("positions")[-1]
    return last["weights"], last["valid_until"][11:-1]


def test_hold_ends_by_the_clock_when_the_feed_stops(site, wall, cli):
    with site.service(CRASH) as watcher:
        on_time(site, wall, BARS.rows(stop=3))
        assert site.messages()[0]["valid_until"] == "2024-03-01T01:02:00Z"
        wall.set("01:02:02.9")  # The bar of 01:02:00 may take live.deadline and a second.
        watcher.settle()
        assert target(site) == ({"fu": -0.1}, "01:02:03")
        wall.set("01:02:03")
        watcher.settle()
        assert target(site) == ({"fu": 0}, "01:02:00")
    with site.service(CRASH):
        on_time(site, wall, BARS.rows(5))

    assert [weights["fu"] for _, weights in positions(site)] == [-0.1, 0, -0.1, 0]
    assert cli("verify", site.path).returncode == 0


def test_hold_that_ended_while_the_service_was_down_is_not_published_again(site, wall, cli):
    with site.service(CRASH):
        on_time(site, wall, BARS.rows(stop=3))
    sent = len(site.messages("positions"))
    wall.set("01:03:00")
    cli("block", site.path, "zn")  # Which has the start publish the target for a reason of its own.
    with site.service(CRASH) as watcher:
        watcher.settle()

    after_restart = site.messages("positions")[sent:]
    assert after_restart
    assert not any(weight for message in after_restart for weight in message["weights"].values())
    assert cli("verify", site.path).returncode == 0


def test_target_lasts_until_its_first_hold_ends_and_the_others_go_on(site, wall, cli):
    site.configure(strategy={"hold": 3})
    with site.service(TWO_TARGETS) as watcher:
        on_time(site, wall, closes(zn=[100, 97, 97], cu=[100, 100, 97], fu=[50] * 3, al=[50] * 3))
        assert target(site) == ({"fu": -0.1, "al": -0.1}, "01:02:33.500000")
        wall.set("01:02:33")
        watcher.settle()
        assert target(site) == ({"fu": 0, "al": -0.1}, "01:03:03")

    assert cli("verify", site.path).returncode == 0


def test_renewed_hold_is_published_again_with_the_same_weight(site, wall):
    with site.service(CRASH):
        on_time(site, wall, closes(zn=[100, 97, 94], fu=[50] * 3))

    assert positions(site) == [("01:01:00", {"fu": -0.1})]
    assert target(site) == ({"fu": -0.1}, "01:02:03")


@pytest.mark.parametrize(
    ("fill", "bar", "left", "until"),
    [
        ("close", 30, 1, "01:01:55"),
        ("attainable", 30, 2, "01:01:33"),
        ("close", 1, 1, "01:01:59.500000"),
        ("attainable", 1, 2, "01:01:59.500000"),
    ],
)
def test_sessions_last_hold_ends_while_the_market_is_open(site, wall, cli, fill, bar, left, until):
    """zn drops when the session has so many bars left, and no later bar comes."""
    data = {"bar": f"{bar}s", "timezone": "UTC", "calendar": {"sessions": ["01:00-01:02"]}}
    site.configure(data=data, execution={"fill": fill})
    start = pd.Timestamp("2024-03-01 01:02Z") - pd.Timedelta(seconds=bar * (left + 1))
    with site.service(CRASH) as watcher:
        on_time(site, wall, closes(start=start, bar=bar, zn=[100, 97], fu=[50, 50]))
        assert target(site) == ({"fu": -0.1}, until)
        wall.set(until)
        watcher.settle()
        assert target(site)[0] == {"fu": 0}

    assert cli("verify", site.path).returncode == 0


def test_by_default_the_sessions_last_bar_but_one_gives_no_signal(site, wall):
    site.configure(data={"bar": "30s", "timezone": "UTC", "calendar": {"sessions": ["01:00-01:02"]}})
    with site.service(CRASH):
        on_time(site, wall, BARS.rows(stop=4))

    assert site.messages() == positions(site) == []


def test_purchase_under_t_plus_1_stays_in_the_target_until_the_next_day_opens(site, wall, cli, monkeypatch):
    clock = SimpleNamespace(**vars(time) | {"time_ns": lambda: wall.now})
    for module in ("sender", "clock"):
        monkeypatch.setattr(f"tailedge.wire.{module}.time", clock)
    data = {"bar": "30s", "timezone": "UTC", "calendar": {"sessions": ["01:00-02:00"]}}
    site.configure(data=data, execution={**CLOSE, "t_plus_1": True}, live=PROMPT)
    buy, monday = rule_set(Rule("zn", "down", -0.02, "fu", 1)), read_time("2024-03-04T01:00:00Z")
    with site.service(buy):
        on_time(site, wall, BARS.rows(stop=6))
    with site.service(buy) as watcher, Follower(site.signals_address, patience=1e8) as follower:
        wall.now = monday - SECOND
        watcher.settle()
        held = wait_for(lambda: (found := follower.target(0.05)).weights and found)
        assert (held.weights, held.valid_until.isoformat()) == ({"fu": 0.1}, "2024-03-04T01:00:00+00:00")
        assert watcher.paper.result().positions == pytest.approx({"fu": 100_000})
        wall.now = monday
        wait_for(lambda: not follower.target(0.05).weights)
        watcher.settle()
        wall.now = monday + 60 * SECOND
        site.publish(closes(start="2024-03-04 01:00:30Z", zn=[97, 97], fu=[45, 40]))

    assert positions(site) == [("01:01:30", {"fu": 0.1}), ("01:00:00", {"fu": 0})]
    assert (watcher.paper.result().positions, watcher.paper.result().profit) == ({}, pytest.approx(-10_000))
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize(("seconds", "opened"), [("39", True), ("41", False)])
def test_ten_second_hold_opens_only_within_ten_seconds_of_its_bar(site, wall, cli, seconds, opened):
    site.configure(data={"bar": "10s", "calendar": "24x7"}, execution=CLOSE)
    bars = closes(start="2024-03-01 01:00:10Z", bar=10, zn=[100, 100, 97, 97], fu=[50, 50, 50, 45])
    with site.service(CRASH):
        on_time(site, wall, bars.rows(stop=2))
        wall.set(f"01:00:{seconds}")
        site.publish(bars.rows(2))

    [signal] = site.messages()
    assert signal["valid_until"] == "2024-03-01T01:00:40Z"
    assert opened or signal["late"]
    assert len(positions(site)) == cli("trades", site.path).stdout.count(",fu,") == 2 * opened
    assert cli("verify", site.path).returncode == 0


def test_clock_that_leapt_ahead_and_came_back_does_not_silence_later_signals(site, wall, cli):
    with site.service(CRASH):
        on_time(site, wall, BARS.rows(stop=2))
        wall.set("23:00:00")
        site.publish(BARS.rows(2, 4))
        on_time(site, wall, BARS.rows(4))

    assert positions(site) == [("01:04:00", {"fu": -0.1}), ("01:04:30", {"fu": 0})]
    assert cli("verify", site.path).returncode == 0


def test_clock_behind_the_last_bar_means_flat_until_it_is_right_again(site, wall, cli):
    site.configure(strategy={"hold": 100})
    with site.service(CRASH):
        on_time(site, wall, BARS.rows(stop=3))
    wall.set("00:30:00")
    with site.service(CRASH) as watcher:
        watcher.settle()
        assert target(site)[0] == {"fu": 0}
        assert "01:01:30+00:00, which is in the future" in watcher.status.clock_fault
        on_time(site, wall, BARS.rows(3))
        watcher.settle()
        assert (target(site)[0], watcher.status.clock_fault) == ({"fu": -0.1}, "")

    assert cli("verify", site.path).returncode == 0


def test_clock_that_is_set_back_prolongs_no_hold(site, wall, cli, monkeypatch):
    with site.service(CRASH) as watcher:
        on_time(site, wall, BARS.rows(stop=3))
        watcher.settle()
        monkeypatch.setattr("tailedge.signals.live.market.monotonic_ns", lambda: monotonic_ns() + 33 * SECOND)
        watcher.settle()
        assert target(site) == ({"fu": 0}, "01:02:00")

    assert cli("verify", site.path).returncode == 0


def test_replay_is_timed_by_its_bars_alone(site):
    with site.service(CRASH) as watcher:
        site.publish(BARS.rows(stop=3))
        watcher.settle()

    assert target(site) == ({"fu": -0.1}, "01:02:03")
    assert site.events("expiry") == []


def test_whole_target_goes_out_at_start_and_on_pause_even_if_nothing_changed(site, cli, monkeypatch):
    monkeypatch.setattr("tailedge.wire.sender.REDIAL_SECONDS", 0.5)
    with plain_socket(zmq.SUB, site.signals_address, "positions") as listener, site.service(CRASH):
        first = json.loads(listener.recv_multipart()[1])
        cli("pause", site.path)
        while (second := json.loads(listener.recv_multipart()[1]))["seq"] == 1:
            pass

    assert [(message["seq"], message["weights"]) for message in (first, second)] == [(1, {}), (2, {})]


def test_state_restored_from_a_backup_publishes_its_own_target(site, cli):
    site.configure(strategy={"hold": 9})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=2))
        cli("backup", site.path, site.folder / "backup")
        site.publish(BARS.rows(2, 4))
    site.restore(site.folder / "backup")
    with plain_socket(zmq.SUB, site.signals_address, "positions") as listener, site.service(CRASH):
        assert json.loads(listener.recv_multipart()[1])["weights"] == {}


def test_service_that_fails_leaves_a_flat_target(site, cli):
    (site.folder / "breaks_later.py").write_text(
        "from tailedge.strategies import Intent\n"
        "class Breaks:\n"
        "    def on_bar(self, bar):\n"
        f"        return [Intent('fu', 1, hold=9)] if bar.time < {BARS.times[1]} else 1 / 0\n"
    )
    site.configure(strategy={"name": "breaks_later:Breaks"})

    def run():
        with site.service():
            site.publish(BARS.rows(stop=2), wait=False)
            wait_for(lambda: site.events("flat"))

    with pytest.raises(ZeroDivisionError):
        run()

    assert [weights["fu"] for _, weights in positions(site)] == [0.1, 0]
    assert cli("verify", site.path).returncode == 0


@pytest.mark.parametrize(
    ("calendar", "close", "hold", "end"),
    [
        ("XNYS", "2024-03-01 16:00", 1, "2024-03-04T16:00:00-05:00"),  # A weekend.
        ("XNYS", "2024-03-08 16:00", 1, "2024-03-11T16:00:00-04:00"),  # The clocks change.
        ("XNYS", "2024-03-27 16:00", 2, "2024-04-01T16:00:00-04:00"),  # Good Friday.
        ("24x7", "2024-03-09 00:00", 2, "2024-03-11T00:00:00-04:00"),
    ],
)
def test_hold_of_daily_bars_ends_on_a_trading_day(calendar, close, hold, end):
    zone = "America/New_York"
    market = Market(timedelta(days=1), resolve_calendar(calendar, zone))
    time = pd.Timestamp(close, tz=zone).value
    assert format_time(market.daily_close_after("a", time, hold), zone) == end


def test_share_beside_a_coin_is_held_over_the_weekend():
    shares = Member(resolve_calendar("14:30-21:00", "UTC"), ("share",))
    calendar = MixedCalendar([shares, Member(resolve_calendar("24x7"), ("coin",))])
    times = ["2024-03-01 21:00Z", "2024-03-02 00:00Z"]
    bars = closes(times=times, bar=86_400, calendar=calendar, share=[1, None], coin=[None, 1])
    buys = [
        [time, name, "", name, 1, "", 1, 0.1, None]
        for time, name in zip(bars.times.tolist(), bars.symbols, strict=True)
    ]
    strategy = StrategySettings(name="support.loops:Script", params={"signals": buys})
    *_, live = Live(bars, strategy, ExecutionSettings(fill="close")).play(bars)
    expiry = live.trading.expiry

    assert format_time(expiry.due) == "2024-03-03T00:00:00+00:00"
    live.record("expiry", at=expiry.due)
    assert (live.targets, format_time(expiry.due)) == ({"share": 0.1}, "2024-03-04T21:00:00+00:00")
