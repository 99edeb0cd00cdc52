"""Real sockets on loopback."""

import json
import threading
from datetime import UTC, datetime
from random import Random

import numpy as np
import pytest
import zmq

from support.wire import (
    ANY_PORT,
    Held,
    at,
    bars_message,
    collect,
    free_address,
    free_port,
    joined,
    open_intake,
    plain_publisher,
    plain_socket,
    wait_for,
)
from tailedge.errors import InputError, TailedgeError
from tailedge.wire import _link as link
from tailedge.wire import receiver
from tailedge.wire.messages import Cursor, Gap
from tailedge.wire.publisher import Publisher
from tailedge.wire.sender import Sender
from tailedge.wire.subscriber import Subscriber

pytestmark = pytest.mark.slow


def publish(publisher, numbers, width=1):
    for bar in numbers:
        publisher.bars(
            at(bar), [{"symbol": f"{n:02}" * 64, "close": bar} for n in range(width)], complete=True
        )


def closes(items):
    return [item if isinstance(item, Gap) else item.bar.close[0] for item in items]


def test_a_late_joiner_gets_everything_and_knows_that_it_is_late():
    with Publisher(ANY_PORT) as publisher:
        publish(publisher, range(1, 601))
        with open_intake(publisher.address) as intake:
            old = collect(intake, 600)
            publish(publisher, [601])
            [new] = collect(intake, 1)
    assert closes([*old, new]) == list(range(1, 602))
    assert all(bar.late for bar in old)
    assert not new.late


def test_a_burst_past_the_high_water_mark_loses_nothing():
    with Publisher(ANY_PORT) as publisher, open_intake(publisher.address) as intake:
        publish(publisher, [1, 2])
        collect(intake, 2)
        replayed = intake.counts["replayed"]
        publish(publisher, range(3, 6000), width=25)
        items = collect(intake, 5997)
    assert [item.bar.time for item in items] == [at(bar) for bar in range(3, 6000)]
    assert intake.counts["replayed"] > replayed


def test_a_restarted_listener_resumes_at_its_cursor_and_reports_what_is_no_longer_held():
    with Publisher(ANY_PORT, history=3) as publisher:
        publish(publisher, [1, 2])
        with open_intake(publisher.address) as intake:
            last = collect(intake, 2)[-1]
        publish(publisher, range(3, 8))
        with open_intake(publisher.address, after=last.bar.time, cursor=last.cursor) as intake:
            assert closes(collect(intake, 4)) == [Gap(last.cursor.stream, 3, 4), 5, 6, 7]


def test_a_restarted_publisher_is_found_again_with_what_it_sent_before_the_listener_was_back():
    address = free_address()
    with open_intake(address) as intake:
        for numbers in ([1, 2], [3, 4]):
            with Publisher(address) as publisher:
                publish(publisher, numbers)
                assert closes(collect(intake, 2)) == numbers
        assert intake.counts["gaps"] == 0


def test_a_plain_publisher_at_full_speed_works_to_its_last_bar_and_its_gap_is_reported():
    with plain_publisher() as publisher, open_intake(publisher.last_endpoint.decode()) as intake:
        joined(publisher)
        for bar in [*range(1, 3000), 3001]:
            publisher.send_multipart([b"bars", bars_message(bar, 41 + bar, a=bar)])
        assert closes(collect(intake, 3001)) == [*range(1, 3000), Gap("a1", 3041, 3041), 3001]


def test_a_pause_in_polling_fires_no_deadline_on_bars_that_are_only_queued():
    with (
        plain_publisher() as publisher,
        open_intake(publisher.last_endpoint.decode(), settings={"deadline": "600ms"}) as intake,
    ):
        joined(publisher)
        for seq, (bar, prices) in enumerate([(1, {"a": 1, "b": 1}), (2, {"a": 2}), (2, {"b": 2})]):
            publisher.send_multipart([b"bars", bars_message(bar, seq, **prices)])
            publisher.send_multipart([b"heartbeat", b'{"v":1}'])
        collect(intake, 1)
        threading.Event().wait(1)  # The pause itself is what is tested.
        assert collect(intake, 1)[0].bar.close.tolist() == [2, 2]


def test_stray_frames_and_longer_topics_are_counted_and_dropped():
    with plain_publisher() as publisher, open_intake(publisher.last_endpoint.decode()) as intake:
        joined(publisher)
        wrong = bars_message(1, a=9)
        for frames in (
            [b"bars " + wrong],
            [b"bars", wrong, b""],
            [b"bars_5m", wrong],
            [b"bars", bars_message(1, a=1)],
        ):
            publisher.send_multipart(frames)
        assert closes(collect(intake, 1)) == [1]
        assert intake.counts["malformed"] == 3


def test_the_listener_reconnects_after_zeromq_cuts_off_a_huge_message(monkeypatch):
    monkeypatch.setattr(link, "_CUT_OFF", 10_000)
    monkeypatch.setattr(link, "_REDIAL_SECONDS", 0.1)
    with plain_publisher() as publisher, open_intake(publisher.last_endpoint.decode()) as intake:
        joined(publisher)
        publisher.send_multipart([b"bars", b" " * 20_000])
        joined(publisher, meanwhile=lambda: intake.poll(0.01))
        publisher.send_multipart([b"bars", bars_message(1, a=1)])
        assert closes(collect(intake, 1)) == [1]
        assert intake.counts["oversized"] == 1


def test_a_replay_port_that_never_answers_turns_into_a_gap(monkeypatch, caplog):
    monkeypatch.setattr(receiver, "_RETRY_SECONDS", 0.02)
    with (
        plain_publisher() as publisher,
        plain_publisher() as deaf,
        open_intake(publisher.last_endpoint.decode()) as intake,
    ):
        joined(publisher)
        extra, items = {"replay": int(deaf.last_endpoint.rpartition(b":")[2])}, []
        for bar in range(1, 10_000):
            if bar != 3:
                publisher.send_multipart([b"bars", bars_message(bar, bar, extra=extra, a=bar)])
            if len(items := items + intake.poll(0.01)) >= 4:
                break
    assert closes(items)[:4] == [1, 2, Gap("a1", 3, 3), 4]
    assert "firewall" in caplog.text


def test_replay_answers_a_plain_req_socket_on_a_fixed_port_and_survives_nonsense():
    port = free_port()
    with Publisher(ANY_PORT, replay_port=port) as publisher:
        publish(publisher, [1, 2, 3])
        with plain_socket(zmq.SUB, publisher.address, "heartbeat") as listener:
            beat = json.loads(listener.recv_multipart()[1])
        with plain_socket(zmq.REQ, f"tcp://127.0.0.1:{port}") as asker:
            asker.send(b"\xff nonsense")
            assert "error" in asker.recv_json()
            asker.send_json({"v": 1, "stream": beat["stream"], "channel": "market", "seq": 2, "count": 100})
            header, *frames = asker.recv_multipart()
    assert (beat["replay"], beat["seq"], json.loads(header)["count"]) == (port, 3, 2)
    assert frames[::2] == [b"bars", b"bars"]
    assert [json.loads(payload)["seq"] for payload in frames[1::2]] == [2, 3]


def test_a_subscriber_sees_each_signal_once_across_a_restart_of_either_end():
    address, journal = free_address(), Held()
    with Subscriber(address) as subscriber:
        for number in (1, 2):
            with Sender(address, {"signal": journal}, stream="kept") as sender:
                journal.send(sender, number=number)
                assert subscriber.receive(60).data["number"] == number
    with Sender(address, {"signal": journal}, stream="kept") as sender:
        journal.send(sender, number=3)
        with Subscriber(address, after=json.loads(json.dumps(subscriber.cursor))) as again:
            message = next(iter(again))
            assert again.receive(0.05) is None
    assert (message.data["number"], message.replayed, message.cursor) == (3, True, Cursor("kept", 3))


def test_now_skips_old_signals_but_gives_the_positions_in_force():
    signals, positions = Held(), Held("positions")
    with Sender(ANY_PORT, {"signal": signals, "positions": positions}) as sender:
        for number in (1, 2):
            signals.send(sender, number=number)
            positions.send(sender, number=number)
        with Subscriber(sender.address, "positions", after="now") as subscriber:
            assert subscriber.receive(60).data["number"] == 2
        with Subscriber(sender.address, after="now") as subscriber:
            wait_for(lambda: subscriber.receive(0.01) or subscriber._receiver.stream.stream)
            signals.send(sender, number=3)
            assert subscriber.receive(60).data["seq"] == 3


def test_numpy_values_and_aware_datetimes_arrive_exactly():
    bar = {"symbol": np.str_("螺纹"), "close": np.float64(0.1 + 0.2), "bid": np.nan, "volume": np.int64(7)}
    with Publisher(ANY_PORT) as publisher, open_intake(publisher.address) as intake:
        publisher.bars(datetime(2024, 3, 1, 1, 0, 30, tzinfo=UTC), [bar])
        closed = collect(intake, 1)[0].bar
    assert (closed.time, closed.symbols, closed.close[0], closed.values["volume"][0]) == (
        at(1),
        ("螺纹",),
        0.1 + 0.2,
        7,
    )


@pytest.mark.parametrize(
    ("time", "bars", "complaint"),
    [
        (datetime(2024, 3, 1), [], "has no offset"),
        (1709254830, [], "not in nanoseconds"),
        (at(1), [{"symbol": "a", "clsoe": 1}], "Did you mean close"),
        (at(1), [{"close": 1}], "symbol"),
        (at(1), {"rb": 1}, "Give a list"),
    ],
)
def test_the_publisher_refuses_what_a_listener_would_drop(time, bars, complaint):
    with Publisher(ANY_PORT) as publisher, pytest.raises(InputError, match=complaint):
        publisher.bars(time, bars)


def test_a_port_in_use_is_named():
    with Publisher(ANY_PORT) as first, pytest.raises(TailedgeError, match=f"{first.address} is in use"):
        Publisher(first.address)


def test_randomly_damaged_traffic_on_both_sockets_leaves_the_listener_working(monkeypatch):
    monkeypatch.setattr(receiver, "_RETRY_SECONDS", 0.001)
    random = Random(0)

    def damaged(payload):
        place = random.randrange(len(payload))
        return random.choice([payload, payload[:place] + random.randbytes(1) + payload[place + 1 :]])

    with plain_publisher() as publisher, publisher.context.socket(zmq.ROUTER) as side:
        side.linger, extra = 0, {"replay": side.bind_to_random_port("tcp://127.0.0.1")}

        def sound(bar):
            return bars_message(bar, bar, extra=extra, a=bar)

        with open_intake(publisher.last_endpoint.decode()) as intake:
            joined(publisher)
            got = []
            for bar in range(1, 500):
                publisher.send_multipart([b"bars", damaged(sound(max(bar + random.randint(-2, 2), 1)))])
                got += intake.poll(0.001)
                while side.poll(0):
                    asker, request = side.recv_multipart()
                    answer = [request, b"bars", sound(json.loads(request)["seq"])]
                    side.send_multipart([asker, *map(damaged, answer[: random.choice([1, 2, 3, 3, 3])])])
            for bar in (600, 601):
                publisher.send_multipart(
                    [b"bars", bars_message(bar, bar, "fresh", {"complete": True}, a=bar)]
                )
            wait_for(
                lambda: (
                    got.extend(intake.poll(0.01))
                    or (not isinstance(got[-1], Gap) and got[-1].bar.time == at(601))
                )
            )
    times = [item.bar.time for item in got if not isinstance(item, Gap)]
    assert times == sorted(set(times))
    assert intake.counts["malformed"] > 50
