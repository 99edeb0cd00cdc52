import base64
import socket
from contextlib import ExitStack, closing

import pytest
from pydantic import SecretStr

from support.operate import RULES, fetch
from support.wire import BAR
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.errors import ConfigError, TailedgeError
from tailedge.signals.live.observer import RuleStatus, Status
from tailedge.signals.live.operate._dashboard import Dashboard
from tailedge.signals.live.operate._server import StatusServer
from tailedge.signals.live.service._paper import PaperResult

PATHS = ("/", "/status.js", "/status.json", "/health", "/metrics")


@pytest.fixture
def dashboard():
    return Dashboard(
        Status(BAR, AlwaysOpen(), rules=RuleStatus(RULES)),
        "tcp://127.0.0.1:5555",
        PaperResult(1e6),
        recovering=False,
    )


@pytest.fixture
def port(dashboard):
    with closing(StatusServer("127.0.0.1:0", None, dashboard)) as server:
        yield server.server_address[1]


def test_health_gives_the_reason_when_no_rules_can_be_used(dashboard, port):
    assert fetch(port, "/health")[0] == 200
    dashboard.status.rules = RuleStatus(RULES, "They are 90 trading days old.")
    code, body = fetch(port, "/health")
    assert code == 503
    assert "90 trading days old" in body


def test_no_profit_is_given_until_the_account_is_recovered(dashboard, port):
    dashboard.recovering = True
    assert "tailedge_paper_profit" not in fetch(port, "/metrics")[1]
    assert '"starting":true' in fetch(port, "/status.json")[1]


def test_a_pause_is_no_fault_but_an_engine_that_has_stopped_turning_is(dashboard, port):
    dashboard.status.halted = "Paused."
    assert fetch(port, "/health")[0] == 200
    dashboard.refreshed -= 100
    assert fetch(port, "/health")[0] == 503


def test_the_server_only_reads_and_only_serves_its_own_paths(port):
    assert [fetch(port, path)[0] for path in PATHS] == [200] * 5
    assert fetch(port, "/health", "HEAD") == (200, "")
    assert fetch(port, "/", "POST")[0] == 501
    assert [fetch(port, path)[0] for path in ("/server.py", "/../settings.py")] == [404, 404]


@pytest.mark.parametrize(
    ("host", "code"),
    [
        ("localhost:8050", 200),
        ("[::1]:8050", 200),
        ("example.com", 403),
        ("127.0.0.1.example.com", 403),
        ("[", 403),
    ],
)
def test_a_foreign_host_header_is_refused_without_a_token(port, host, code):
    assert fetch(port, "/status.json", Host=host)[0] == code


def test_with_a_token_every_path_needs_it(dashboard):
    basic = "Basic " + base64.b64encode(b"anyone:open-sesame").decode()
    with closing(StatusServer("127.0.0.1:0", SecretStr("open-sesame"), dashboard)) as server:
        port = server.server_address[1]
        assert [fetch(port, path)[0] for path in PATHS] == [401] * 5
        offers = ("Bearer open-sesame", basic, "Bearer open", "Basic !", "Bearer é", "open-sesame")
        codes = [fetch(port, "/health", Authorization=offer, Host="example.com")[0] for offer in offers]
    assert codes == [200, 200, 401, 401, 401, 401]


@pytest.mark.parametrize("token", [None, SecretStr("short"), SecretStr("*" * 20)])
def test_beyond_loopback_it_does_not_start_without_a_real_token(dashboard, token):
    with pytest.raises(ConfigError, match="status_token"):
        StatusServer("0.0.0.0:0", token, dashboard)


def test_stalled_clients_hold_up_no_other(port):
    with ExitStack() as stack:
        for _ in range(10):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"GET /status.json HT")
        assert fetch(port, "/health")[0] == 200


def test_a_port_in_use_is_named(dashboard, port):
    with pytest.raises(TailedgeError, match=r"Change live\.status"):
        StatusServer(f"127.0.0.1:{port}", None, dashboard)
