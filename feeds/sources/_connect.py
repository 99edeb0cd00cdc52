"""What streaming and downloading share: the ccxt clients, market names, and the wait before a retry."""

import importlib
import re
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

from tailedge.core.settings import suggest
from tailedge.core.time import MILLISECOND
from tailedge.errors import ConfigError, InputError
from tailedge.feeds.settings import ExchangeSettings
from tailedge.feeds.sources._proxies import with_proxies
from tailedge.feeds.sources._venues import kind_of

FIRST_WAIT, LONGEST_WAIT = 1.0, 60.0
_ADDRESS = re.compile(r"(http|ws)s?://[^/]*")

wall_clock = time.time_ns


def import_ccxt(module: str = "ccxt") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError('Exchanges are reached through ccxt. Run: pip install "tailedge[ccxt]"') from None


def open_exchange(name: str, url: str | None, *, streaming: bool = False) -> Any:
    """A rate-limited client for public data. Nothing is sent yet."""
    library, name = import_ccxt("ccxt.pro" if streaming else "ccxt"), name.strip().lower()
    if name not in library.exchanges:
        hint = suggest(name, library.exchanges) or " Use an id from ccxt.exchanges, such as binance."
        raise ConfigError(
            f"ccxt {'streams from' if streaming else 'knows'} no exchange named {name!r}.{hint}"
        )
    exchange = with_proxies(getattr(library, name))({"enableRateLimit": True})
    if url is not None:
        exchange.urls = _redirect(exchange.urls, _origin(url))
    return exchange


def _origin(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.query:
            return parts.geturl().rstrip("/")
    except ValueError:
        pass
    raise ConfigError(f"{url!r} is not an address for the exchange. Write one such as http://127.0.0.1:8080")


def _redirect(urls: Any, origin: str) -> Any:
    """Every address in ccxt's nested table, moved to `origin` with its path kept."""
    if isinstance(urls, dict):
        return {key: _redirect(value, origin) for key, value in urls.items()}
    if isinstance(urls, list):
        return [_redirect(value, origin) for value in urls]
    if isinstance(urls, str) and (match := _ADDRESS.match(urls)):
        return match[1] + origin.removeprefix("http") + urls[match.end() :]
    return urls


def symbol_for(market: str) -> str:
    """Our name for a market, which is also a safe file name: BTC/USDT is BTC_USDT."""
    return re.sub(r"[^\w-]", "_", market)


def find_markets(exchange: Any, wanted: Sequence[str]) -> list[str]:
    """ccxt's names for markets that may be written either way and in any case."""
    known = {symbol_for(market).upper(): market for market in exchange.markets}
    for name in wanted:
        if symbol_for(name).upper() not in known:
            hint = suggest(name, exchange.markets) or " Write markets as ccxt does, such as BTC/USDT."
            raise ConfigError(f"{exchange.id} has no market {name}.{hint}")
    return list(dict.fromkeys(known[symbol_for(name).upper()] for name in wanted))


def lasting_errors() -> tuple[type[Exception], ...]:
    """What a stream cannot mend by connecting again. Catch these first: they are among the passing ones."""
    ccxt = import_ccxt()
    return ccxt.NotSupported, ccxt.AuthenticationError, ccxt.BadSymbol


def passing_errors() -> tuple[type[Exception], ...]:
    return import_ccxt().BaseError, OSError


def wait_after(failures: int, exchange: Any) -> float:
    """Seconds to wait: twice as long after each failure in a row, and never less than the exchange asks."""
    headers = {str(key).lower(): value for key, value in (exchange.last_response_headers or {}).items()}
    asked = str(headers.get("retry-after", ""))
    backoff = min(FIRST_WAIT * 2.0 ** min(failures - 1, 30), LONGEST_WAIT)
    return max(backoff, float(asked) if asked.isdecimal() else 0.0)


def describe(error: BaseException) -> str:
    """One short line. ccxt puts whole response bodies in its messages, and aiohttp a proxy's password."""
    text = re.sub(r"://[^/]*@", "://", " ".join(str(error).split()))
    return f"{type(error).__name__}: {text[:200]}".removesuffix(": ")


class Clients:
    """The clients of a stream: one for requests and the exchange's clock, and others for the sockets."""

    def __init__(self, settings: ExchangeSettings) -> None:
        self._settings, self._offset = settings, 0
        self.requests = self._open()
        self.markets: list[str] = []
        self._shared: dict[tuple[str, str | None], Any] = {}
        self._users: Counter[Any] = Counter()

    async def load_markets(self) -> None:
        # ccxt would otherwise answer with the failure of the try before.
        await self.requests.load_markets(reload=True)
        self.markets = find_markets(self.requests, self._settings.symbols)

    async def set_clock(self) -> None:
        """Bars close by the exchange's clock, since this machine's may be seconds off."""
        if self.requests.has.get("fetchTime") and (theirs := await self.requests.fetch_time()):
            # The reply's own delay makes this clock run behind, which errs toward waiting for ticks.
            self._offset = theirs * MILLISECOND - wall_clock()

    def now(self) -> int:
        return wall_clock() + self._offset

    @asynccontextmanager
    async def sockets_for(self, market: str) -> AsyncIterator[Any]:
        """A client that markets of one kind share. One that leaves it gets a new one; the others stay."""
        known = self.requests.markets
        kind = kind_of(known[market])
        if kind not in self._shared:
            self._shared[kind] = self._open()
            # Not all markets, which take seconds to copy. Coinbase sends BTC/USDC under the name BTC/USD.
            bases = {known[name]["base"] for name in self.markets}
            self._shared[kind].set_markets(
                [other for other in known.values() if kind_of(other) == kind and other["base"] in bases]
            )
        client = self._shared[kind]
        self._users[client] += 1
        try:
            yield client
        finally:
            if self._shared.get(kind) is client:
                del self._shared[kind]
            self._users -= Counter([client])
            if client not in self._users:
                await client.close()

    def _open(self) -> Any:
        return open_exchange(self._settings.name, self._settings.url, streaming=True)
