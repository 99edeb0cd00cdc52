"""One market's stream: its ticks, whether it is still alive, and a new connection when it is not.

A stalled stream and an idle market are both silent. Taken for idle, a stall would give flat bars and then a
jump, which looks like a lag behind the other markets. So an unusual silence is checked with the exchange.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from math import nan
from time import monotonic
from typing import Any

from tailedge.core.calendars.base import NEVER
from tailedge.core.time import MILLISECOND, MINUTE, format_duration, nanoseconds
from tailedge.errors import ConfigError
from tailedge.feeds.settings import ExchangeSettings
from tailedge.feeds.sources import _connect as connect
from tailedge.feeds.sources._connect import Clients
from tailedge.feeds.sources._venues import QUIET, in_base, venue_of
from tailedge.feeds.ticks._builder import TickBuilder

log = logging.getLogger("tailedge.feed")
POLL_SECONDS = 0.02
_CHECK_SECONDS = 2.0
"""The longest that a bar waits for a check, beyond `wait`."""
_HALF_LIFE = 10 * MINUTE
_RECENT_TRADES = 10
_PRICE, _AMOUNT = 0, 1  # Their places in a level of ccxt's order book.


class MarketStream:
    """All times are nanoseconds on the exchange's clock."""

    def __init__(
        self, market: str, clients: Clients, settings: ExchangeSettings, builder: TickBuilder, bar: int
    ) -> None:
        self._market, self._clients, self._settings, self._builder = market, clients, settings, builder
        self._bar, self._timeout = bar, nanoseconds(settings.timeout)
        self._details, self._venue = clients.requests.markets[market], venue_of(clients.requests)
        self.symbol = connect.symbol_for(market)
        self.newest = 0
        """The stamp of the newest tick."""
        self._whole_from = NEVER  # Bars that open from this time on have lost no tick.
        self._known_until = 0  # No tick before this time is still missing.
        self._trusted_until = 0  # The same, but taken on trust since the silence was a usual one.
        self._closed = self._asked = 0
        self._had_late_ticks = False
        self._longest_silence = 0.0  # It fades, so that it follows the market's pace.
        self._quote: tuple[float | None, ...] = ()
        self._connection: asyncio.Timeout | None = None
        self._check: asyncio.Task[None] | None = None
        self._failures, self._why_given_up = 0, ""

    async def run(self) -> None:
        """Take ticks for ever, connecting again after every fault."""
        while True:
            async with self._clients.sockets_for(self._market) as client:
                try:
                    await self._watch(client)
                except connect.lasting_errors() as error:
                    raise ConfigError(
                        f"{client.id} does not stream the {self._settings.prices} of {self._market} publicly "
                        f"({connect.describe(error)}). Change feed.exchange.prices, or the exchange."
                    ) from None
                except connect.passing_errors() as error:
                    self._failures += 1
                    wait = connect.wait_after(self._failures, client)
                    cause = self._why_given_up or connect.describe(error)
                    log.warning("Lost %s (%s). Connecting again in %g s.", self._market, cause, wait)
            await asyncio.sleep(wait)

    def check_if_silent(self) -> None:
        """Between closes, and where a market has no bars, nothing else would find a dead stream."""
        if self._clients.now() - max(self._known_until, self._asked) > self._timeout:
            self._start_check()

    async def await_proof(self, close: int, *, others_alive: bool) -> None:
        """Wait, briefly, to learn whether the stream was alive up to this close."""
        if self._whole_from > close - self._bar or close - self.newest > QUIET + self._bar:
            return
        # Never a whole bar's silence, so that no flat bar goes out on trust.
        usual = min(self._longest_silence, self._bar, self._timeout)
        if others_alive and self._clients.now() - self.newest <= usual:
            self._trusted_until = close
            return
        end = monotonic() + self._settings.wait.total_seconds() + _CHECK_SECONDS
        while self._known_until < close and monotonic() < end:
            if self._asked < close:
                self._start_check()
            if self._check is None:
                return
            await asyncio.sleep(POLL_SECONDS)

    def saw_whole(self, close: int) -> bool:
        return self._whole_from <= close - self._bar and close <= max(self._known_until, self._trusted_until)

    def note_closed(self, close: int) -> None:
        self._closed = close
        if self.saw_whole(close):
            self._failures = 0
        if self._had_late_ticks:
            self._had_late_ticks = False
            log.warning(
                "Ticks of %s came after their bar had closed, so its next bar is left out. Raise "
                "feed.exchange.wait.",
                self._market,
            )

    async def _watch(self, client: Any) -> None:
        self._known_until, self._why_given_up = self._clients.now(), ""
        watch = self._watch_trades if self._settings.prices == "trades" else self._watch_quotes
        try:
            async with asyncio.timeout(None) as self._connection:
                await watch(client)
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            # ccxt cancels the waiting calls of a socket that it closes.
            raise ConnectionError("closed") from None
        finally:
            self._connection, self._whole_from = None, NEVER
            if self._check:
                self._check.cancel()

    async def _watch_trades(self, client: Any) -> None:
        while True:
            for trade in filter(self._is_on_book, await client.watch_trades(self._market)):
                price, moment = trade["price"], self._note_tick(trade["timestamp"])
                volume = in_base(self._details, trade["amount"] or nan, price)
                self._builder.add(self.symbol, moment, last=price, volume=volume)

    async def _watch_quotes(self, client: Any) -> None:
        amounts: tuple[float | None, ...]
        while True:
            if client.has.get("watchBidsAsks"):
                first = await client.watch_bids_asks([self._market])
                # The call answers with the first update of a burst; the cache holds the last.
                if not (update := client.bidsasks.get(self._market) or first.get(self._market)):
                    continue
                self._quote = update["bid"], update["ask"]
                amounts = update.get("bidVolume"), update.get("askVolume")
            else:
                update = await client.watch_order_book(self._market)
                self._quote, amounts = _top_of(update), _top_of(update, _AMOUNT)
            quote: dict[str, Any] = {}
            for side, price, amount in zip(("bid", "ask"), self._quote, amounts, strict=True):
                if price:
                    quote |= {side: price, f"{side}_size": in_base(self._details, amount or nan, price)}
            self._builder.add(self.symbol, self._note_tick(update["timestamp"]), **quote)

    def _is_on_book(self, trade: Mapping[str, Any]) -> bool:
        return bool(trade["price"]) and self._venue.on_book(trade["info"])

    def _note_tick(self, stamp: int | None) -> int:
        """Returns the time at which to build the tick into a bar."""
        now = self._clients.now()
        moment = int(stamp) * MILLISECOND if stamp else now
        if self._whole_from == NEVER:
            self._whole_from = max(now, moment)
        elif (silence := moment - self.newest) > 0:
            self._longest_silence = max(self._longest_silence * 0.5 ** (silence / _HALF_LIFE), silence)
        if self._whole_from <= moment < self._closed:
            # The published close was stale, so the step from it would be a false return.
            self._whole_from, self._had_late_ticks = self._closed + 1, True
        self.newest, self._known_until = max(self.newest, moment), max(self._known_until, moment)
        return max(moment, self._closed)

    def _start_check(self) -> None:
        if self._connection and not self._check:
            self._asked = self._clients.now()
            self._check = asyncio.create_task(self._check_with_exchange())
            self._check.add_done_callback(lambda _: setattr(self, "_check", None))

    async def _check_with_exchange(self) -> None:
        try:
            caught_up = await self._ask_exchange()
        except connect.passing_errors() as error:
            if self._asked - self._known_until > self._timeout:
                self._give_up(
                    f"nothing came for {format_duration(self._timeout)}, and asking why gave "
                    f"{connect.describe(error)}"
                )
            return
        if not caught_up():
            await asyncio.sleep(self._settings.wait.total_seconds())
        if caught_up():
            self._known_until = max(self._known_until, self._asked)
        else:
            self._give_up(f"its stream lacks {self._settings.prices} that the exchange has")

    async def _ask_exchange(self) -> Callable[[], bool]:
        """Returns a test of whether the stream has brought all that the exchange reports."""
        requests = self._clients.requests
        if self._settings.prices == "quotes":
            top = _top_of(await requests.fetch_order_book(self._market))
            return lambda: self._quote == top or self.newest >= self._asked
        trades = filter(self._is_on_book, await requests.fetch_trades(self._market, limit=_RECENT_TRADES))
        latest = max((trade["timestamp"] or 0 for trade in trades), default=0)
        # Less a millisecond, as the two sources may round a finer stamp differently.
        return lambda: self._known_until >= (latest - 1) * MILLISECOND

    def _give_up(self, cause: str) -> None:
        if self._connection:
            self._why_given_up = cause
            self._connection.reschedule(0)


def _top_of(book: Mapping[str, Any], part: int = _PRICE) -> tuple[float | None, ...]:
    return tuple(book[side][0][part] if book[side] else None for side in ("bids", "asks"))
