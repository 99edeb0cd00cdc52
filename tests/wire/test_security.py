import os
import subprocess
import sys

import pytest
import zmq
import zmq.auth

from support.wire import ANY_PORT, Held, at, collect, free_port, open_intake, plain_socket, wait_for
from tailedge.errors import ConfigError
from tailedge.wire.publisher import Publisher
from tailedge.wire.security import load_keys, write_keys
from tailedge.wire.sender import Sender
from tailedge.wire.settings import SecuritySettings
from tailedge.wire.subscriber import Subscriber

pytestmark = pytest.mark.slow


@pytest.fixture
def keys(tmp_path):
    """Each name's public and secret file. Only `friend` is in the folder of clients."""
    return {name: write_keys(tmp_path / name, name) for name in ("server", "friend", "stranger")}


def curve(keys, name):
    public, secret = zmq.auth.load_certificate(keys[name][1])
    server = zmq.auth.load_certificate(keys["server"][0])[0]
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}


def test_only_a_client_with_an_allowed_key_gets_anything_from_either_socket(keys):
    security = SecuritySettings(key=keys["server"][1], clients=keys["friend"][0].parent)
    journal, port = Held(), free_port()
    request = b'{"v":1,"stream":"s","channel":"signal","seq":1,"count":9}'
    with Sender(ANY_PORT, {"signal": journal}, stream="s", security=security, replay_port=port) as sender:
        journal.send(sender, number=1)
        heard = {}
        for name, options in {
            "none": {},
            **{name: curve(keys, name) for name in ("stranger", "friend")},
        }.items():
            with (
                plain_socket(zmq.SUB, sender.address, "", **options) as listener,
                plain_socket(zmq.DEALER, f"tcp://127.0.0.1:{port}", **options) as asker,
            ):
                if asker.poll(0, zmq.POLLOUT):
                    asker.send(request, zmq.NOBLOCK)
                wait = 60_000 if name == "friend" else 600
                heard[name] = bool(listener.poll(wait)), bool(asker.poll(wait - 500))
        with Subscriber(sender.address, key=keys["friend"][1], server_key=keys["server"][0]) as subscriber:
            assert subscriber.receive(60).data["number"] == 1
    assert heard == {"none": (False, False), "stranger": (False, False), "friend": (True, True)}


def test_one_key_pair_serves_both_ends_of_one_config(keys):
    secret = keys["server"][1]
    with Publisher(ANY_PORT, key=secret) as publisher:
        publisher.bars(at(1), [{"symbol": "a", "close": 1}])
        with open_intake(publisher.address, settings={"security": {"key": secret}}) as intake:
            assert collect(intake, 1)[0].bar.time == at(1)


@pytest.mark.parametrize("with_key", [True, False])
def test_a_listener_that_is_refused_says_so(keys, caplog, with_key):
    security = {"key": keys["stranger"][1], "feed_key": keys["server"][0]} if with_key else {}
    with (
        Publisher(ANY_PORT, key=keys["server"][1]) as publisher,
        open_intake(publisher.address, settings={"security": security}) as intake,
    ):
        publisher.bars(at(1), [{"symbol": "a", "close": 1}])
        wait_for(lambda: intake.poll(0.01) or "refuses the connection" in caplog.text)
        assert not intake.connected
        assert intake.counts["messages"] == 0


def test_binding_beyond_loopback_without_a_key_is_refused_before_any_socket_opens():
    with pytest.raises(ConfigError, match="allow_insecure"):
        Publisher("tcp://0.0.0.0:0")


def test_the_keys_command_keeps_the_secret_private_and_replaces_nothing(cli, tmp_path):
    assert cli("keys", "desk", "--out", tmp_path).returncode == 0
    secret = (tmp_path / "desk.key_secret").read_text()
    again = cli("keys", "desk", "--out", tmp_path)

    assert (again.returncode, (tmp_path / "desk.key_secret").read_text()) == (2, secret)
    assert "secret-key" not in (tmp_path / "desk.key").read_text()
    assert os.name != "posix" or (tmp_path / "desk.key_secret").stat().st_mode & 0o077 == 0


def test_a_wrong_key_file_is_named(keys, tmp_path):
    with pytest.raises(ConfigError, match=r"server\.key holds no secret key"):
        load_keys(SecuritySettings(key=keys["server"][0]))
    with pytest.raises(ConfigError, match="tailedge keys"):
        load_keys(SecuritySettings(key=tmp_path / "absent"))
    with pytest.raises(ConfigError, match="nothing would be encrypted"):
        load_keys(SecuritySettings(clients=keys["friend"][0]))


def test_a_key_file_saved_again_by_a_windows_editor_reads_the_same(keys):
    settings = SecuritySettings(key=keys["server"][1])
    before = load_keys(settings)
    settings.key.write_text(settings.key.read_text(), encoding="utf-16", newline="\r\n")
    assert load_keys(settings) == before


def test_keys_work_on_windows_default_event_loop_without_tornado(keys):
    # In a process of its own, because the fault that this guards against was a hang.
    program = """
import asyncio, sys, zmq.asyncio
from tailedge.wire.publisher import Publisher
from tailedge.wire.receiver import Receiver
from tailedge.wire.security import listener_keys

asyncio.ProactorEventLoop = type(asyncio.new_event_loop())
zmq.asyncio._get_selector = zmq.asyncio._get_selector_windows
sys.modules["tornado"] = None
with Publisher("tcp://127.0.0.1:0", key=sys.argv[1]) as publisher:
    publisher.bars("2024-03-01T01:00:30Z", [{"symbol": "a", "close": 1}])
    with Receiver(publisher.address, "market", keys=listener_keys(sys.argv[1], None)) as receiver:
        print(receiver.receive(30).topic)
"""
    command = [sys.executable, "-c", program, keys["server"][1]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("bars\n", "")
