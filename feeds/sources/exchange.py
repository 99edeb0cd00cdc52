"""Stream an exchange's public trades or quotes through ccxt, and publish them as bars."""

import asyncio
import threading
import time
from collections.abc import Coroutine
from contextlib import suppress
from datetime import timedelta
from itertools import count
from typing import Any

import numpy as np

from tailedge.core.bars import Bars, matrices
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.fields import STORED
from tailedge.core.time import nanoseconds, to_timedelta
from tailedge.errors import ConfigError
from tailedge.feeds.settings import ExchangeSettings
from tailedge.feeds.sources import _connect as connect
from tailedge.feeds.sources._connect import Clients
from tailedge.feeds.sources._market_stream import POLL_SECONDS, MarketStream, log
from tailedge.feeds.sources._venues import QUIET
from tailedge.feeds.ticks._builder import TickBuilder
from tailedge.wire.publisher import Publisher

_CLOCK_SECONDS = 600


def stream_exchange(
    settings: ExchangeSettings, bar: timedelta, publisher: Publisher, stop: threading.Event | None = None
) -> None:
    """Publish bars until `stop` is set or the user interrupts, connecting again after every fault.

    A market's bar is published only if its stream saw it from open to close. An outage is therefore a hole,
    which no return spans, and not a stretch of flat prices followed by a jump.
    """
    # Load the compiled builder now, or the first ticks would queue behind it.
    warm = TickBuilder(bar, AlwaysOpen())
    warm.add("", time.time_ns(), 1.0)
    warm.finish()
    asyncio.run(_until_stopped(settings, nanoseconds(bar), publisher, stop or threading.Event()))


async def _until_stopped(
    settings: ExchangeSettings, bar: int, publisher: Publisher, stop: threading.Event
) -> None:
    clients = Clients(settings)
    try:
        await _race(_stream(clients, settings, bar, publisher), _wait_for(stop))
    finally:
        await clients.requests.close()


async def _stream(clients: Clients, settings: ExchangeSettings, bar: int, publisher: Publisher) -> None:
    await _reach(clients)
    # The builder counts from the last tick, which lies inside the last bar with a trade.
    quiet = to_timedelta((QUIET // bar + 1) * bar)
    builder = TickBuilder(to_timedelta(bar), AlwaysOpen(), quiet=quiet, cumulative=False)
    streams = [MarketStream(market, clients, settings, builder, bar) for market in clients.markets]
    log.info("Streaming the %s of %d markets from %s.", settings.prices, len(streams), clients.requests.id)

    async def close_bars() -> None:
        closed = 0
        while True:
            if (close := (clients.now() - nanoseconds(settings.wait)) // bar * bar) > closed:
                closed, alive = close, any(stream.newest >= close for stream in streams)
                await asyncio.gather(*(stream.await_proof(close, others_alive=alive) for stream in streams))
                _publish(publisher, builder.advance(close), {stream.symbol: stream for stream in streams})
                for stream in streams:
                    stream.note_closed(close)
            for stream in streams:
                stream.check_if_silent()
            await asyncio.sleep(POLL_SECONDS)

    await _race(close_bars(), _keep_time(clients), *(stream.run() for stream in streams))


def _publish(publisher: Publisher, bars: Bars, streams: dict[str, MarketStream]) -> None:
    known = matrices(bars, STORED)
    for row, close in enumerate(bars.times.tolist()):
        entries = [
            {"symbol": symbol, **{name: matrix[row, column] for name, matrix in known.items()}}
            for column, symbol in enumerate(bars.symbols)
            if np.isfinite(bars.close[row, column]) and streams[symbol].saw_whole(close)
        ]
        if entries:
            publisher.bars(close, entries, complete=True)


async def _reach(clients: Clients) -> None:
    exchange = clients.requests
    for failures in count(1):
        try:
            await clients.load_markets()
            await clients.set_clock()
            return
        except connect.lasting_errors() as error:
            raise ConfigError(
                f"{exchange.id} does not list its markets publicly ({connect.describe(error)}). Choose "
                "another exchange."
            ) from None
        except connect.passing_errors() as error:
            wait = connect.wait_after(failures, exchange)
            log.warning("%s failed (%s). Trying again in %g s.", exchange.id, connect.describe(error), wait)
            await asyncio.sleep(wait)


async def _keep_time(clients: Clients) -> None:
    """This machine's clock drifts, and a stream runs for weeks."""
    while True:
        await asyncio.sleep(_CLOCK_SECONDS)
        with suppress(*connect.passing_errors()):
            await clients.set_clock()


async def _wait_for(event: threading.Event) -> None:
    while not event.is_set():
        await asyncio.sleep(POLL_SECONDS)


async def _race(*work: Coroutine[Any, Any, None]) -> None:
    """Run all until the first returns or raises."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
