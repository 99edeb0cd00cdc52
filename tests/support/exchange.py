"""A loopback exchange with invented trades and chosen faults. `venues.py` gives it each exchange's replies.

Candles, recent trades and streams all come from one list of trades, so they agree as the real ones do.
Times are in milliseconds.
"""

import asyncio
import os
import socket
import threading
import time
from collections import deque, namedtuple
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from aiohttp import WSMsgType, web

BASES = {"BTC": 40_000, "ETH": 2_000}
MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000

Trade = namedtuple("Trade", "time price amount")
Candle = namedtuple("Candle", "time open high low close amount coins")


class Market(namedtuple("Market", "base quote kind size", defaults=["spot", 1])):
    """`kind` is spot, linear or inverse, and `size` is that of one contract."""

    @property
    def name(self):
        settled = {"spot": "", "linear": f":{self.quote}", "inverse": f":{self.base}"}[self.kind]
        return f"{self.base}/{self.quote}{settled}"


@dataclass
class Subscription:
    socket: web.WebSocketResponse
    market: Market
    spell: object
    """Makes a list of trades into a list of messages."""
    sent_until: int
    stalled: bool = False


def price(base, moment):
    return BASES[base] + (moment // 100 * 7919 % 1009) / 100


def allow_only_loopback(monkeypatch):
    """Make any other host unreachable, so that no fault in the code under test can reach an exchange."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    resolve = socket.getaddrinfo

    def guarded(host, *arguments, **keywords):
        assert host in ("127.0.0.1", None), f"tried to reach {host}"
        return resolve(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


class Exchange:
    """Each market trades every `pace` ms. With `now` the clock stands until `play`; without, it runs.

    `faults` holds what the next requests for pages of candles meet: None, "empty", "drop", 429 or 500.
    """

    name, markets, omits_idle = "", (), False

    def __init__(self, now=None, pace=1000):
        self.now, self.pace, self.skew = now, pace, 0
        self.listed, self.outage, self.idle = 0, (0, 0), {}
        self.faults, self.pages, self.subscriptions, self.checks = deque(), [], [], []
        self.refusing = self.checks_fail = False
        self._transports, self._pongs, self._loop = set(), {}, asyncio.new_event_loop()

    def routes(self):
        """Each path with a function from the query to the reply. Any other path is a socket."""
        raise NotImplementedError

    def answer(self, path, wish, subscribe):
        """The replies to a message on a socket. `subscribe(market, spell)` starts a stream."""
        raise NotImplementedError

    def __enter__(self):
        app = web.Application()
        for path, reply in self.routes().items():
            app.router.add_get(path, self._handler(reply))
        app.router.add_get("/{path:.*}", self._socket)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        return self

    def __exit__(self, *_):
        self.drop_sockets()
        self._call(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def clock(self):
        return self.now or time.time_ns() // 1_000_000 + self.skew

    def play(self, until):
        """Send the trades up to this time, and move the clock there once the client has read them."""
        self._call(self._play(until))

    def streams(self, base=None):
        return [s for s in self.subscriptions if not s.socket.closed and base in (None, s.market.base)]

    def drop_sockets(self):
        self._loop.call_soon_threadsafe(lambda: [transport.abort() for transport in list(self._transports)])

    def _tape(self, market, start, end):
        times = np.arange(start + (self.pace // 2 - start) % self.pace, end, self.pace)
        for begins, ends in ((0, self.listed), self.outage, self.idle.get(market.base, (0, 0))):
            times = times[(times < begins) | (times >= ends)]
        return times, price(market.base, times), 1 + times // self.pace % 3

    def trades(self, market, start, end):
        return [
            Trade(*row) for row in zip(*(c.tolist() for c in self._tape(market, start, end)), strict=True)
        ]

    def recent_trades(self, market):
        """Oldest first."""
        self.checks.append(market.base)
        if self.checks_fail:
            raise web.HTTPServiceUnavailable
        return self.trades(market, self.clock() - 200 * self.pace, self.clock())[-10:]

    def candles(self, market, step, start, limit, end=None):
        """Oldest first. As at the real exchanges, the candle that is still open comes last."""
        if start + 2 * step <= self.clock():  # Otherwise it is a question whether the size exists.
            self.pages.append((time.monotonic(), market.base, start))
            if fault := self.faults.popleft() if self.faults else None:
                return self._fail(fault)
        rows, opened = [], max(start + -start % step, self.listed)
        while opened <= min(self.clock(), end or self.clock()) and len(rows) < limit:
            _, prices, amounts = self._tape(market, opened, min(opened + step, self.clock()))
            coins = amounts * market.size / (prices if market.kind == "inverse" else 1)
            if len(prices):
                numbers = prices[0], prices.max(), prices.min(), prices[-1], amounts.sum(), coins.sum()
                rows.append(Candle(opened, *(str(float(number)) for number in numbers)))
            elif not (self.omits_idle or self.outage[0] <= opened < self.outage[1]):
                last = self._tape(market, opened - HOUR, opened)[1][-1]
                rows.append(Candle(opened, *[str(float(last))] * 4, "0", "0"))
            opened += step
        return rows

    def _fail(self, fault):
        if fault == 429:
            raise web.HTTPTooManyRequests(
                headers={"Retry-After": "1"}, text='{"code":-1003,"msg":"Too many."}'
            )
        if fault != "empty":
            raise ConnectionAbortedError if fault == "drop" else web.HTTPInternalServerError
        return []

    def _call(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    async def _start(self):
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self._ticking = asyncio.create_task(self._tick())

    async def _stop(self):
        self._ticking.cancel()
        await self._runner.cleanup()

    async def _tick(self):
        while self.now is None:
            await asyncio.sleep(0.05)
            await self._send(self.clock())

    async def _send(self, until):
        for stream in self.streams():
            if not stream.stalled:
                trades, stream.sent_until = self.trades(stream.market, stream.sent_until, until), until
                with suppress(ConnectionError):
                    for message in stream.spell(trades) if trades else ():
                        await stream.socket.send_json(message)

    async def _play(self, until):
        await self._send(until)
        # A pong shows that the client has read all before it, and a second one that it has handled it too.
        for connection in [*self._pongs] * 2:
            with suppress(ConnectionError, KeyError):
                (pong := self._pongs[connection]).clear()
                await connection.ping()
                await pong.wait()
        self.now = until

    def _handler(self, reply):
        async def handle(request):
            try:
                return web.json_response(reply({**request.query, **request.match_info}))
            except ConnectionAbortedError:
                request.transport.abort()
                return web.Response(status=500)

        return handle

    async def _socket(self, request):
        if self.refusing:
            return web.Response(status=503)
        connection, transport = web.WebSocketResponse(autoping=False, compress=False), request.transport
        await connection.prepare(request)
        self._transports.add(transport)
        self._pongs[connection] = asyncio.Event()

        def subscribe(market, spell):
            self.subscriptions.append(Subscription(connection, market, spell, self.clock()))

        try:
            async for message in connection:
                if message.type == WSMsgType.PING:
                    await connection.pong(message.data)
                elif message.type == WSMsgType.PONG:
                    self._pongs[connection].set()
                elif message.data == "ping":
                    await connection.send_str("pong")
                elif message.type == WSMsgType.TEXT:
                    for reply in self.answer(request.path, message.json(), subscribe):
                        await connection.send_json(reply)
        finally:
            self._transports.discard(transport)
            self._pongs.pop(connection).set()
        return connection
