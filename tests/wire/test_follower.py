"""A follower against a sender that plays the service, on real sockets."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import zmq

from support.relay import Relay
from support.wire import (
    ANY_PORT,
    Held,
    free_address,
    free_port,
    joined,
    plain_publisher,
    plain_socket,
    wait_for,
)
from tailedge.core.time import HOUR, SECOND
from tailedge.errors import InputError
from tailedge.feeds import Follower, Subscriber
from tailedge.wire import sender as sending
from tailedge.wire.messages import wire_time

pytestmark = pytest.mark.slow


class Service:
    """`skew` is how far its clock is ahead of the follower's."""

    def __init__(self, sender, journal):
        self.sender, self.journal, self.skew = sender, journal, 0

    def now(self):
        return time.time_ns() + self.skew

    def publish(self, weights, *, age=0, valid=600, late=False, **more):
        now = self.now()
        times = {"time": wire_time(now - age * SECOND), "valid_until": wire_time(now + int(valid * SECOND))}
        self.journal.send(self.sender, weights=weights, late=late, **times, **more)


@pytest.fixture
def serve(monkeypatch):
    monkeypatch.setattr(sending, "HEARTBEAT_SECONDS", 0.1)

    @contextmanager
    def serve(address=ANY_PORT, state="live", **options):
        journal = Held("positions")
        with sending.Sender(address, {"positions": journal}, state=state, **options) as sender:
            service = Service(sender, journal)
            clocks = SimpleNamespace(time_ns=service.now, monotonic=time.monotonic)
            monkeypatch.setattr(sending, "time", clocks)
            yield service

    return serve


def holds(follower, weights):
    wait_for(lambda: follower.target().weights == weights, 30)


def says(follower, words):
    """The weights, once the reason has these words."""
    return wait_for(lambda: words in (target := follower.target()).reason and target, 30).weights


def test_it_is_flat_on_settings_that_were_judged_and_are_no_edge_unless_it_accepts_them(serve):
    with serve() as service:
        address = service.sender.address
        with Follower(address) as usual, Follower(address, accept="no edge") as bold:
            service.publish({"b": 0.1})
            holds(usual, {"b": 0.1})
            assert says(bold, "is `untested`") == {}

            service.publish({"b": 0.1}, evidence="no edge")
            assert says(usual, "accept=['edge', 'untested', 'no edge']") == {}
            holds(bold, {"b": 0.1})

            service.publish({"b": 0.2}, evidence="edge")
            holds(usual, {"b": 0.2})


@pytest.mark.parametrize(
    ("accept", "words"),
    [
        ("no_edge", "Did you mean no edge"),
        (["edge", "unprooven"], "mean unproven"),
        ([], "one or more"),
        (None, "None"),
    ],
)
def test_a_label_that_does_not_exist_is_refused(accept, words):
    with pytest.raises(InputError, match=words):
        Follower(free_address(), accept=accept)


@pytest.mark.parametrize("skew", [0, HOUR, -HOUR], ids=["same clock", "ours behind", "ours ahead"])
def test_a_target_lapses_by_the_services_clock_though_nothing_is_sent(serve, skew):
    with serve() as service:
        service.skew = skew
        with Follower(service.sender.address) as follower:
            service.publish({"b": 0.1})
            holds(follower, {"b": 0.1})
            service.publish({"b": 0.1}, valid=0.5)
            time.sleep(0.5)
            assert follower.target().weights == {}
            assert says(follower, "expired") == {}


def test_a_slow_link_and_a_slow_clock_together_do_not_prolong_a_target(serve):
    port = free_port()
    with serve(replay_port=port) as service, Relay(service.sender.address, port) as relay:
        service.skew, relay.delay = HOUR, 0.25
        with Follower(relay.address) as follower:
            wait_for(lambda: follower._receiver.clock.skew)
            service.publish({"b": 0.1}, valid=1)
            time.sleep(1)
            assert follower.target().weights == {}
            assert says(follower, "expired") == {}


@pytest.mark.parametrize(("valid", "weights"), [(60, {"b": 0.1}), (-59, {})])
def test_one_that_joins_a_minute_on_takes_the_target_only_if_it_is_still_valid(serve, valid, weights):
    with serve() as service:
        service.publish({"b": 0.1, "c": 0.0}, age=60, valid=valid)
        with Follower(service.sender.address) as follower:
            wait_for(lambda: (target := follower.target()).weights or "expired" in target.reason)
            assert follower.target().weights == weights


def test_it_is_flat_while_the_service_recovers_and_once_it_has_stopped(serve):
    with serve(state="recovering") as service, Follower(service.sender.address) as follower:
        service.publish({"b": 0.1})
        assert says(follower, "recovering") == {}
        service.sender.announce("live")
        assert follower.target(wait=30).weights == {"b": 0.1}
        service.sender.close()
        assert says(follower, "stopped") == {}


def test_a_mute_link_makes_it_flat_and_the_old_target_does_not_come_back_with_the_link(serve):
    port = free_port()
    with (
        serve(replay_port=port) as service,
        Relay(service.sender.address, port) as relay,
        Follower(relay.address, patience=1.5) as follower,
    ):
        service.publish({"b": 0.1})
        holds(follower, {"b": 0.1})
        relay.mute()
        service.publish({"c": 0.1})
        assert follower.target(wait=30).weights == {}
        assert follower.target(wait=30).weights == {"c": 0.1}


def test_it_is_flat_while_the_newest_target_is_missing(serve):
    with serve() as service, Relay(service.sender.address) as relay, Follower(relay.address) as follower:
        service.publish({"b": 0.1})
        holds(follower, {"b": 0.1})
        service.sender._newest["positions"] += 1  # One was dropped, and the replay port is not relayed.
        assert says(follower, "has not arrived") == {}


def test_late_news_reduces_but_never_opens_and_stays_out_until_the_strategy_wants_more(serve):
    steps = [
        ({"a": 0.2, "b": 0.1, "c": 0.1}, False, {"a": 0.2, "b": 0.1, "c": 0.1}),
        ({"a": 0.1, "b": 0.2, "c": -0.1, "d": 0.1}, True, {"a": 0.1, "b": 0.1}),
        ({"d": 0.1, "e": 0.1}, False, {"e": 0.1}),
        ({"d": 0.2}, False, {"d": 0.2}),
        ({"f": 0.1}, True, {}),
        ({"f": 0.1}, False, {"f": 0.1}),
    ]
    with serve() as service, Follower(service.sender.address) as follower:
        for published, late, expected in steps:
            service.publish(published, late=late)
            assert follower.target(wait=30).weights == expected


def test_max_age_refuses_an_old_entry_that_is_still_valid(serve):
    with serve() as service:
        service.publish({"b": 0.1}, age=120)
        with Follower(service.sender.address, max_age=60) as follower:
            assert says(follower, "was old") == {}
            service.publish({"b": 0.1, "c": 0.1})
            assert follower.target(wait=30).weights == {"c": 0.1}


def test_a_replay_is_followed_only_on_request(serve):
    with serve(state="replay") as service:
        service.publish({"b": 0.1})
        with Follower(service.sender.address) as follower:
            assert says(follower, "replay=True") == {}
        service.publish({"c": 0.1}, age=10**7, valid=-(10**7), late=True)
        with Follower(service.sender.address, replay=True) as follower:
            holds(follower, {"c": 0.1})


def test_a_target_without_an_expiry_is_not_held():
    with plain_publisher() as old, Follower(old.last_endpoint.decode()) as follower:
        joined(old, b"positions")
        envelope = {"v": 1, "stream": "old", "replay": int(old.last_endpoint.rpartition(b":")[2])}
        target = {"time": wire_time(time.time_ns()), "weights": {"b": 0.1}, "late": False}
        for topic, fields in (b"heartbeat", {"seq": 0, "channel": "positions"}), (b"positions", target):
            old.send_multipart([topic, json.dumps({**envelope, "seq": 1, **fields}).encode()])
        wait_for(lambda: "does not say when" in follower.target().reason, 30)
        assert follower.target().weights == {}


@pytest.mark.parametrize(("stream", "sent"), [("new", 1), ("kept", 1), ("kept", 2), ("kept", 3)])
def test_a_state_begun_anew_or_restored_replaces_the_target_whatever_its_numbers(serve, stream, sent):
    address = free_address()
    with Follower(address) as follower, Subscriber(address, "positions", after="now") as subscriber:
        with serve(address, stream="kept") as service:
            for _ in range(2):
                service.publish({"b": 0.1})
            holds(follower, {"b": 0.1})
            wait_for(lambda: subscriber.receive(30).cursor.seq == 2)
        with serve(address, stream=stream) as service:
            for _ in range(sent):
                service.publish({"c": 0.1})
            holds(follower, {"c": 0.1})
            assert subscriber.receive(30).data["weights"] == {"c": 0.1}


def test_a_plain_listener_that_joins_gets_the_target_and_a_subscriber_does_not_get_it_twice(serve):
    with serve() as service, Subscriber(service.sender.address, "positions") as subscriber:
        service.publish({"b": 0.1})
        subscriber.receive(30)
        with plain_socket(zmq.SUB, service.sender.address, "positions") as listener:
            target = json.loads(listener.recv_multipart()[1])
        service.publish({})
        assert (target["seq"], target["weights"], target["resent"]) == (1, {"b": 0.1}, True)
        assert subscriber.receive(30).cursor.seq == 2
        assert subscriber._receiver.counters.counts["repeated"] == 0


def test_it_is_flat_before_the_service_is_heard_and_after_closing(serve):
    with Follower(address := free_address()) as follower:
        assert says(follower, "not been heard") == {}
        with serve(address) as service:
            service.publish({"b": 0.1})
            holds(follower, {"b": 0.1})
            follower.close()
            assert follower.target().weights == {}


@pytest.mark.parametrize("options", [{"patience": 0.5}, {"max_age": "5s"}, {"max_age": float("nan")}])
def test_a_wrong_number_of_seconds_is_refused(options):
    with pytest.raises(InputError, match="number of seconds"):
        Follower(free_address(), **options)


def test_it_imports_no_numerical_library_that_a_subscriber_does_not():
    def loaded(module):
        program = f"import sys, tailedge.wire.{module}; print(*sys.modules)"
        names = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
        return {name.partition(".")[0] for name in names.stdout.split()} - sys.stdlib_module_names

    assert loaded("follower") == loaded("subscriber")
