"""The real ccxt, through a loopback proxy, to a loopback exchange."""

import asyncio
import gc
from base64 import b64encode

import pytest

from support.exchange import allow_only_loopback
from support.proxy import proxy_to
from support.venues import Kraken
from tailedge.feeds.sources import _connect as connect


@pytest.fixture
def server(monkeypatch):
    allow_only_loopback(monkeypatch)
    monkeypatch.setattr("ccxt.Exchange.throttle", lambda self, cost=None: None)
    monkeypatch.setattr("ccxt.async_support.Exchange.throttle", lambda self, cost=None: asyncio.sleep(0))
    monkeypatch.setattr("ccxt.async_support.Exchange.timeout_on_exit", 0)
    with Kraken(pace=50) as running:
        yield running


@pytest.fixture
def proxy(server):
    with proxy_to(server.url) as running:
        yield running


def stream_a_trade(url, markets=None):
    async def stream():
        async with connect.open_exchange("kraken", url, streaming=True) as client:
            if markets:
                client.set_markets(markets)
            return await client.watch_trades("BTC/USD")

    return asyncio.run(stream())


@pytest.mark.parametrize(
    ("variables", "used"),
    [
        ({"HTTP_PROXY": "http://{}"}, True),
        ({"http_proxy": "{}", "all_proxy": "socks://{}"}, True),
        ({"ALL_PROXY": "http://{}"}, True),
        ({"all_proxy": "socks5h://{}"}, True),
        ({"HTTPS_PROXY": "http://{}"}, False),
        ({"ALL_PROXY": "http://{}", "no_proxy": "localhost,127.0.0.0/8"}, False),
    ],
)
def test_downloads_requests_and_sockets_follow_the_same_variables(
    server, proxy, monkeypatch, variables, used
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(proxy.address))

    assert connect.open_exchange("kraken", server.url).fetch_time()
    assert stream_a_trade(server.url)

    assert [sign in proxy.heard for sign in (b"/Time", b"/AssetPairs", b"websocket")] == [used] * 3


def test_a_socks_proxy_that_is_down_is_a_fault_that_passes(server, monkeypatch):
    with proxy_to(server.url) as gone:
        monkeypatch.setenv("ALL_PROXY", f"socks5://desk:s3cret@{gone.address}")

    with pytest.raises(connect.passing_errors(), match="SOCKS proxy") as caught:
        stream_a_trade(server.url)
    assert "s3cret" not in connect.describe(caught.value)


def test_a_secure_socket_uses_https_proxy_whose_password_stays_out_of_errors(
    server, proxy, monkeypatch, caplog
):
    markets = connect.open_exchange("kraken", server.url).load_markets()
    monkeypatch.setenv("HTTPS_PROXY", f"http://desk:s3cret@{proxy.address}")

    with pytest.raises(connect.passing_errors()) as caught:
        stream_a_trade(server.url.replace("http", "https"), markets)
    said = connect.describe(caught.value)
    del caught
    gc.collect()  # asyncio logs the errors of futures that nobody awaited.

    assert proxy.heard.startswith(b"CONNECT")
    assert b64encode(b"desk:s3cret") in proxy.heard
    assert "407" in said
    assert "s3cret" not in said + caplog.text


@pytest.mark.parametrize("value", ["socks://desk:s3cret@{}", "http://desk:s3cret/1@{}", "desk:s3cret"])
def test_an_unreadable_proxy_is_refused_without_being_quoted(server, cli, tmp_path, monkeypatch, value):
    monkeypatch.setenv("ALL_PROXY", value.format(server.url.removeprefix("http://")))

    result = cli("download", "kraken", "BTC/USD", "--url", server.url, "--out", tmp_path)

    assert (result.returncode, "ALL_PROXY" in result.stderr, "s3cret" in result.stderr) == (2, True, False)
