"""The publisher and the listener of docs/protocol.md, as printed there, against the real service."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import zmq

from support.operate import WatchedSite
from support.wire import plain_socket, wait_for

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs" / "protocol.md"


def first_block(language, site):
    code = re.search(f"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
    return code.replace("tcp://127.0.0.1:5555", site.feed).replace(
        "tcp://127.0.0.1:5556", site.signals_address
    )


def publish(site):
    code = first_block("python", site)
    assert len(code.splitlines()) <= 10
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_the_plain_publisher_gives_a_plain_listener_its_signal(tmp_path):
    with (
        WatchedSite(tmp_path) as site,
        site.serving(),
        plain_socket(zmq.SUB, site.signals_address, "signal") as listener,
    ):
        publish(site)
        topic, signal = listener.recv(), listener.recv_json()
        wait_for(lambda: site.shown()["last_bar"] == "2024-03-01T01:02:00Z")
    expected = {
        "v": 1,
        "seq": 1,
        "time": "2024-03-01T01:01:30Z",
        "leader": "zn",
        "side": "down",
        "target": "fu",
    }
    assert topic == b"signal"
    assert signal.items() >= (expected | {"direction": -1, "hold": 1, "rules": "test", "late": False}).items()


def test_the_node_listener_prints_the_signal(tmp_path):
    node = shutil.which("node")
    if not node or subprocess.run([node, "-e", 'require("zeromq")'], capture_output=True).returncode:
        pytest.skip("needs node, and NODE_PATH naming a node_modules with zeromq")
    printed = tmp_path / "printed"
    with WatchedSite(tmp_path) as site, site.serving(), printed.open("w") as out:
        announce = 'socket.events.on("handshake", () => console.log("connected"));socket.connect'
        code = first_block("js", site).replace("socket.connect", announce)
        with subprocess.Popen([node, "-e", code], stdout=out) as listener:
            try:
                wait_for(printed.read_text)
                publish(site)
                wait_for(lambda: printed.read_text().count("\n") == 2)
            finally:
                listener.kill()
    assert printed.read_text().splitlines() == ["connected", "2024-03-01T01:01:30Z sell fu"]
