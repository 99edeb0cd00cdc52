import json
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import zmq

from support.markets import closes
from support.wire import ANY_PORT, collect, free_address, open_intake, plain_socket, wait_for
from tailedge.feeds import replay
from tailedge.feeds.replay import Replay
from tailedge.feeds.settings import FeedSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.wire.settings import WireSettings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bars():
    return simulate_market(SimulationSettings(assets=40, days=16, pairs=0)).bars


@contextmanager
def running(bars, address=ANY_PORT, **settings):
    stop = threading.Event()
    with Replay(bars, WireSettings(feed=address), FeedSettings(**{"speed": "max", **settings})) as feed:
        feed.thread = threading.Thread(target=lambda: (feed.publish(stop), feed.linger(stop)))
        feed.thread.start()
        try:
            yield feed
        finally:
            stop.set()
            feed.thread.join()


def settled(feed):
    """How far the feed has got once it has stopped moving."""
    before = None
    while before != (before := feed.sent) or not before:
        time.sleep(0.3)
    return before


def test_a_replay_gives_the_same_numbers_with_holes_and_rolls():
    bars = closes(a=[0.1 + 0.2, None, 3], b=[None, 5, 6])
    bars = replace(bars, bid=bars.close - 0.125, ask=bars.close + 0.25, roll=bars.close == 6, simulated=True)
    with running(bars) as feed, open_intake(feed.address, symbols=("a", "b")) as intake:
        got = collect(intake, 3)
        wait_for(lambda: intake.poll(0.01) or intake.ended)
    for name in ("close", "bid", "ask"):
        np.testing.assert_array_equal([closed.bar.values[name] for closed in got], getattr(bars, name))
    assert got[2].bar.values["roll"].tolist() == [False, True]
    assert intake.simulated
    assert intake.historic


def test_full_speed_waits_for_a_listener_that_pauses_so_that_no_bar_is_late(bars):
    with running(bars) as feed, open_intake(feed.address, bars.calendar) as intake:
        got = collect(intake, 1)
        assert settled(feed) < len(bars)
        got += collect(intake, len(bars) - len(got))
    np.testing.assert_array_equal([closed.bar.close for closed in got], bars.close)
    assert not any(bar.late for bar in got)


def test_a_stalled_listener_does_not_hold_up_the_others(bars, monkeypatch):
    monkeypatch.setattr(replay, "_PATIENCE_SECONDS", 0.2)
    with running(bars) as feed, plain_socket(zmq.SUB, feed.address, "bars", rcvhwm=1):
        settled(feed)
        with open_intake(feed.address, bars.calendar) as intake:
            assert [closed.bar.time for closed in collect(intake, len(bars))] == bars.times.tolist()


def test_a_replay_restarted_in_mid_stream_causes_neither_doubles_nor_loss(bars):
    address, bars = free_address(), bars.rows(0, 900)
    with open_intake(address, bars.calendar) as intake:
        with running(bars, address, speed=30_000):
            got = collect(intake, 100)
        with running(bars, address):
            got += collect(intake, len(bars) - len(got))
    assert [closed.bar.time for closed in got] == bars.times.tolist()
    assert intake.counts["gaps"] == 0


def test_a_finished_replay_stays_for_a_service_that_lacks_bars_and_then_exits(bars):
    bars = bars.rows(0, 20)
    with running(bars, linger="100ms", speed=600) as feed:
        with open_intake(feed.address, bars.calendar) as intake:
            last = collect(intake, 2)[1]
            wait_for(lambda: feed._sender.last_request)
        wait_for(lambda: feed.sent == 20)
        feed.thread.join(0.4)
        assert feed.thread.is_alive()
        with open_intake(feed.address, bars.calendar, after=last.bar.time, cursor=last.cursor) as intake:
            assert collect(intake, 18)[-1].bar.time == bars.times[-1]
            wait_for(lambda: intake.poll(0.01) or not feed.thread.is_alive())


def test_a_paced_replay_takes_a_bars_time_over_each_bar_and_none_over_the_night(bars):
    with (
        running(bars.rows(445, 456), speed=1000) as feed,
        plain_socket(zmq.SUB, feed.address, "bars") as listener,
    ):
        start = time.monotonic()
        assert [json.loads(listener.recv_multipart()[1])["seq"] for _ in range(11)] == list(range(1, 12))
    assert 0.25 < time.monotonic() - start < 60  # The night alone would take 65 s.


def test_the_feed_command_publishes_from_feed_start_to_a_plain_listener_and_exits(cli):
    address = free_address()
    overrides = ["data.simulate.days=2", f"live.feed={address}", "feed.start=2024-01-03", "feed.linger=0s"]
    overrides.append("live.log_format=json")
    with plain_socket(zmq.SUB, address, "bars") as listener:
        result = cli("feed", "demo", "--speed", "max", *[f"--set={override}" for override in overrides])
        messages = [json.loads(listener.recv_multipart()[1]) for _ in range(450)]
    assert result.returncode == 0
    assert any("450 SIMULATED bars" in json.loads(line)["message"] for line in result.stderr.splitlines())
    assert (messages[0]["time"], messages[-1]["time"]) == ("2024-01-03T01:00:30Z", "2024-01-03T07:00:00Z")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--speed", "fast"], "not a speed"),
        (["--speed", "0"], "not a speed"),
        (["--speed", "-1"], "not a speed"),
        (["--set", "live.feed=somewhere"], "not a TCP address"),
        (["--set", "feed.start=2030-01-01"], "Choose an earlier day"),
        (["--set", "feed.linger=soon"], "not a duration"),
    ],
)
def test_the_feed_command_refuses_bad_settings(cli, arguments, complaint):
    result = cli("feed", "demo", "--set", "data.simulate.days=1", *arguments)
    assert result.returncode == 2
    assert complaint in result.stderr


def test_a_replay_with_long_holes_loses_no_bar_even_its_lone_last_one(bars):
    bars = bars.rows(0, 6)
    bars = replace(bars, times=bars.times[0] + np.array([0, 1, 50, 100, 101, 400]) * bars.bar_ns)
    with running(bars, speed="max") as feed, open_intake(feed.address, bars.calendar) as intake:
        assert [closed.bar.time for closed in collect(intake, 6)] == bars.times.tolist()
