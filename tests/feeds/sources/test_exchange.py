"""The real ccxt against loopback exchanges. The test moves the clock, so no result depends on speed."""

import json
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta

import pandas as pd
import pytest
import zmq

from support.commands import TAILEDGE
from support.exchange import HOUR, MINUTE, allow_only_loopback, price
from support.venues import Binance, Bybit, Coinbase, Kraken, Okx
from support.wire import free_address, wait_for
from tailedge.errors import ConfigError
from tailedge.feeds.settings import ExchangeSettings
from tailedge.feeds.sources import _connect as connect
from tailedge.feeds.sources import _market_stream as market_stream
from tailedge.feeds.sources.exchange import stream_exchange
from tailedge.wire.messages import read_time
from tailedge.wire.publisher import Publisher

pytestmark = pytest.mark.slow

MIDNIGHT = pd.Timestamp("2024-03-05", tz="UTC").value // 1_000_000


def at(minute, second=0):
    return MIDNIGHT + minute * MINUTE + second * 1000


class Feed:
    """One-minute bars from an exchange whose markets trade at 10, 30 and 50 seconds past each minute."""

    def __init__(self, stack, monkeypatch, exchange, kinds, options):
        self.server = server = stack.enter_context(exchange(now=at(0, -20), pace=20_000))
        # This machine's clock is an hour off.
        monkeypatch.setattr(connect, "wall_clock", lambda: (server.now + HOUR) * 1_000_000)
        self.markets = [market.name for market in server.markets if market.kind in kinds]
        given = {"name": server.name, "symbols": self.markets, "url": server.url, "wait": "200ms"} | options
        publisher, stop = stack.enter_context(Publisher("tcp://127.0.0.1:0")), threading.Event()
        self._listener = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
        self._listener.connect(publisher.address)
        self._listener.subscribe("bars")
        arguments = (ExchangeSettings(**given), timedelta(minutes=1), publisher, stop)
        self._running = stack.enter_context(ThreadPoolExecutor(1)).submit(stream_exchange, *arguments)
        stack.callback(stop.set)
        self.bars = {}
        self.wait_for(lambda: len(server.streams()) == len(self.markets))
        server.play(at(0, -5))

    def wait_for(self, condition):
        wait_for(lambda: condition() or (self._running.done() and self._running.result()))

    def play(self, *minutes, past=11):
        """Go on to `past` seconds after each of these closes, and wait for its bar."""
        for minute in minutes:
            self.server.play(at(minute, -5))
            self.server.play(at(minute, past))
            while minute not in self.bars:
                self.wait_for(lambda: self._listener.poll(20))
                message = json.loads(self._listener.recv_multipart()[1])
                close = (read_time(message["time"]) // 1_000_000 - MIDNIGHT) // MINUTE
                self.bars[close] = {bar.pop("symbol"): bar for bar in message["bars"]}

    def closes(self, base):
        return {
            minute: bar["close"]
            for minute, bars in self.bars.items()
            for symbol, bar in bars.items()
            if symbol.startswith(base)
        }


@pytest.fixture
def start(monkeypatch):
    allow_only_loopback(monkeypatch)
    monkeypatch.setattr(connect, "FIRST_WAIT", 0.05)
    monkeypatch.setattr(market_stream, "_CHECK_SECONDS", 120)
    with ExitStack() as stack:
        yield lambda exchange=Binance, kinds=("spot",), **options: Feed(
            stack, monkeypatch, exchange, kinds, {"timeout": "1h"} | options
        )


def true_closes(base, minutes):
    return {minute: price(base, at(minute, -10)) for minute in minutes}


@pytest.mark.parametrize(
    "exchange",
    [Binance, Kraken, Coinbase, *(pytest.param(one, marks=pytest.mark.heavy) for one in (Okx, Bybit))],
)
def test_the_stream_and_the_download_give_the_same_bars(start, cli, tmp_path, exchange):
    """Spot and contracts, with trades off the book and with a market that is idle for seven minutes."""
    feed = start(exchange, ("spot", "linear", "inverse"))
    feed.server.idle["ETH"] = (at(1, 20), at(9, 20))
    feed.play(1, 7, 10)

    options = ("--url", feed.server.url, "--out", tmp_path, "--start", "2024-03-05", "--bar", "1m")
    assert cli("download", exchange.name, *feed.markets, *options).returncode == 0

    for symbol in map(connect.symbol_for, feed.markets):
        stored = pd.read_parquet(tmp_path / f"bars/{symbol}.parquet").drop(columns="symbol")
        stored.index = (stored.pop("time").dt.as_unit("ms").astype("int64") - MIDNIGHT) // MINUTE
        streamed = pd.DataFrame({m: bars[symbol] for m, bars in feed.bars.items() if symbol in bars}).T
        assert list(stored.index) == [m for m in range(1, 11) if symbol[:3] == "BTC" or m not in (8, 9)]
        pd.testing.assert_frame_equal(streamed[stored.columns], stored, check_names=False, rtol=1e-12)


@pytest.mark.parametrize(("exchange", "volume"), [(Binance, 6), (Bybit, 6), (Okx, 0.06)])
def test_a_swaps_bar_holds_the_books_trades_in_coins(start, exchange, volume):
    feed = start(exchange, ("linear",))
    feed.play(1)

    prices = [price("BTC", at(0, second)) for second in (10, 30, 50)]
    expected = {"open": prices[0], "high": max(prices), "low": min(prices), "close": prices[2]}
    bar = feed.bars[1]["BTC_USDT_USDT"]
    assert ({name: bar[name] for name in expected}, bar["volume"]) == (expected, pytest.approx(volume))


@pytest.mark.parametrize(
    ("exchange", "prices"),
    [*((exchange, "trades") for exchange in (Binance, Okx, Bybit, Kraken, Coinbase)), (Binance, "quotes")],
)
def test_a_stalled_market_has_a_hole_and_no_flat_bars_while_the_others_go_on(start, exchange, prices):
    feed = start(exchange, ("linear",) if prices == "quotes" else ("spot",), prices=prices)
    feed.play(1)
    [stalled] = feed.server.streams("ETH")
    stalled.stalled = True
    feed.play(2)
    feed.wait_for(lambda: any(not stream.stalled for stream in feed.server.streams("ETH")))
    feed.play(3, 4)

    assert feed.closes("BTC") == pytest.approx(true_closes("BTC", [1, 2, 3, 4]), rel=1e-12)
    assert feed.closes("ETH") == pytest.approx(true_closes("ETH", [1, 4]), rel=1e-12)


def test_a_silence_that_the_exchange_does_not_explain_gives_no_flat_bar_and_ends_the_connection(
    start, caplog
):
    feed = start(timeout="90s")
    feed.play(1)
    feed.server.idle["ETH"], feed.server.checks_fail = (at(1, 20), at(9)), True
    feed.play(2, 3)

    assert list(feed.closes("ETH")) == [1]
    feed.wait_for(lambda: "Lost ETH/USDT (nothing came for 90s" in caplog.text)


def test_a_usual_silence_needs_no_request_and_a_late_tick_costs_the_next_bar(start, caplog):
    feed = start()
    feed.play(1)
    feed.server.play(at(1, 45))
    [slow] = feed.server.streams("ETH")
    # At 2:01 ETH has been silent for 15 seconds, where 20 are usual, and 6 of its trades are held up.
    feed.server.pace = 1000
    feed.server.idle["ETH"] = (at(1, 46), at(1, 55))
    feed.server.play(at(1, 54))
    slow.stalled, feed.server.checks = True, []
    feed.play(2, past=1)
    slow.stalled = False
    feed.play(3, 4, past=1)

    assert not feed.server.checks
    assert feed.closes("ETH")[2] == price("ETH", at(1, 45) + 500)
    assert list(feed.closes("ETH")) == [1, 2, 4]
    assert "Ticks of ETH/USDT came after their bar had closed" in caplog.text


def test_spot_quotes_have_no_stamps_and_become_bars_at_the_mid(start):
    feed = start(prices="quotes")
    feed.server.idle = dict.fromkeys(["BTC", "ETH"], (at(0, 55), at(9)))
    feed.play(1)

    bar, mid = feed.bars[1]["BTC_USDT"], price("BTC", at(0, 50))
    assert (bar["bid"], bar["close"], bar["ask"]) == pytest.approx((mid - 1, mid, mid + 1), rel=1e-12)
    assert (bar["bid_size"], bar["ask_size"]) == (2, 3)


def test_the_sizes_of_a_contracts_quotes_are_in_coins_like_its_volume(start):
    feed = start(kinds=("inverse",), prices="quotes")
    feed.play(1)

    bar = feed.bars[1]["BTC_USD_BTC"]
    assert (bar["bid_size"], bar["ask_size"]) == pytest.approx((200 / bar["bid"], 300 / bar["ask"]))


def test_dropped_sockets_are_retried_ever_more_slowly_and_leave_a_hole(start, caplog):
    def waits():
        return [r.args[-1] for r in caplog.records if str(r.msg).startswith("Lost") and "BTC/USDT" in r.args]

    feed = start()
    feed.play(1)
    feed.server.refusing = True
    feed.server.drop_sockets()
    feed.wait_for(lambda: len(waits()) >= 3)
    feed.server.play(at(2, 40))
    feed.server.refusing = False
    feed.wait_for(lambda: len(feed.server.streams()) == 2)
    feed.server.play(at(2, 55))
    feed.play(4)

    assert waits()[:3] == [0.05, 0.1, 0.2]
    assert feed.closes("BTC") == true_closes("BTC", [1, 4])


def test_an_unknown_market_stops_the_feed_and_names_the_nearest(start):
    with pytest.raises(ConfigError, match="Did you mean ETH/USDT"):
        start(symbols="ETH/USD")


@pytest.fixture
def server():
    with Binance(pace=100) as running:
        yield running


def test_the_feed_command_streams_the_configs_exchange_until_it_is_stopped(server, tmp_path):
    address, exchange = free_address(), {"name": "binance", "symbols": "BTC/USDT", "url": server.url}
    config = {"data": {"bar": "1s"}, "live": {"feed": address}, "feed": {"exchange": exchange}}
    (tmp_path / "feed.yaml").write_text(json.dumps(config), encoding="utf-8")

    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.connect(address)
        listener.subscribe("bars")
        with subprocess.Popen([*TAILEDGE, "feed", tmp_path / "feed.yaml"], stderr=subprocess.PIPE) as feed:
            try:
                wait_for(lambda: listener.poll(20) or feed.poll() is not None)
                received = listener.poll(0) and json.loads(listener.recv_multipart()[1])
            finally:
                feed.terminate()
            log = feed.communicate(timeout=60)[1].decode()

    assert received, log
    assert received["bars"][0]["symbol"] == "BTC_USDT"
    assert "Traceback" not in log
    assert feed.returncode == 0 or os.name == "nt"
