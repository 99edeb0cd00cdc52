"""Links that stay open and carry nothing, made by a relay on loopback."""

import time

import pytest

from support.relay import Relay
from support.wire import (
    ANY_PORT,
    Held,
    at,
    bars_message,
    collect,
    free_port,
    joined,
    open_intake,
    plain_publisher,
    wait_for,
)
from tailedge.wire.publisher import Publisher
from tailedge.wire.sender import Sender
from tailedge.wire.subscriber import Subscriber

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr("tailedge.wire._link._MUTE_SECONDS", 0.5)
    monkeypatch.setattr("tailedge.wire._link._OVERLAP_SECONDS", 0.4)
    monkeypatch.setattr("tailedge.wire.sender.HEARTBEAT_SECONDS", 0.1)


def test_a_mute_feed_is_not_connected_and_is_dialled_until_it_gives_what_was_missed():
    port = free_port()
    with (
        Publisher(ANY_PORT, replay_port=port) as publisher,
        Relay(publisher.address, port) as relay,
        open_intake(relay.address) as intake,
    ):
        publisher.bars(at(1), [{"symbol": "a", "close": 1}], complete=True)
        collect(intake, 1)
        relay.deaf = True
        relay.mute()
        publisher.bars(at(2), [{"symbol": "a", "close": 2}], complete=True)
        wait_for(lambda: intake.poll(0.02) or not intake.connected, 30)
        assert (intake.poll(1.2), intake.connected) == ([], False)

        relay.deaf = False

        [closed] = collect(intake, 1, 30)
        assert (closed.bar.time, closed.late) == (at(2), True)
        assert intake.counts["redials"] >= 1
        assert intake.counts["gaps"] == 0


def test_a_subscriber_gets_each_signal_once_through_links_that_go_mute():
    journal, port = Held(), free_port()
    with (
        Sender(ANY_PORT, {"signal": journal}, replay_port=port) as sender,
        Relay(sender.address, port) as relay,
        Subscriber(relay.address) as subscriber,
    ):
        for number in (1, 2, 3):
            journal.send(sender, number=number)
            assert subscriber.receive(30).data["number"] == number
            relay.mute()


def test_a_mute_replay_socket_alone_is_dialled_again_before_it_costs_a_gap():
    journal, port = Held(), free_port()
    with Sender(ANY_PORT, {"signal": journal}, replay_port=port) as sender:
        journal.send(sender, number=1)
        with Relay(sender.address, port) as relay, Subscriber(relay.address) as subscriber:
            assert subscriber.receive(30).replayed
            relay.mute(port)
            journal.bodies.append(b'{"number":2}')
            sender._newest["signal"] += 1  # As if a full queue had dropped it.
            assert subscriber.receive(30).data["number"] == 2


def test_a_mute_link_to_a_plain_publisher_is_noticed_and_replaced():
    with (
        plain_publisher() as publisher,
        Relay(publisher.last_endpoint.decode()) as relay,
        open_intake(relay.address) as intake,
    ):
        wait_for(lambda: intake.poll(0.02) or intake.connected)
        relay.deaf = True
        relay.mute()
        wait_for(lambda: intake.poll(0.02) or not intake.connected, 30)

        relay.deaf = False

        bar = bars_message(1, extra={"complete": True}, a=1)
        wait_for(lambda: publisher.send_multipart([b"bars", bar]) or intake.poll(0.05), 30)
        assert intake.connected


def test_a_plain_publisher_that_is_only_quiet_loses_and_doubles_nothing():
    with plain_publisher() as publisher, open_intake(publisher.last_endpoint.decode()) as intake:
        joined(publisher)
        got, first = [], intake._receiver._link._sub
        # Each pause ends at another stage: before the spare, beside it, and after it has taken over.
        for bar, pause in enumerate([0, 0.3, 0.7, 1.6], 1):
            end = time.monotonic() + pause
            while time.monotonic() < end or (pause > 1 and intake._receiver._link._sub is first):
                got += intake.poll(0.02)
            publisher.send_multipart([b"bars", bars_message(bar, extra={"complete": True}, a=bar)])
            got += collect(intake, 1)
        got += intake.poll(0.1)
    assert [closed.bar.time for closed in got] == [at(bar) for bar in (1, 2, 3, 4)]
    assert intake.counts["repeated"] == 0
