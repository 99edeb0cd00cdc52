"""Publish a vn.py process's ticks on our wire.

This runs inside the user's trading process, so it needs no Numba, Arrow or calendar, and never lets an
exception reach vn.py, whose event thread would die of it.
vn.py's RPC is not used: it is unauthenticated pickle.
"""

import logging
import threading
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from tailedge.core.closing import Closable
from tailedge.core.instruments.products import product_of
from tailedge.errors import InputError
from tailedge.wire.publisher import Publisher

log = logging.getLogger("tailedge.vnpy")
_BEIJING = ZoneInfo("Asia/Shanghai")
_EVENING = 10 * 3600  # 18:00 in Beijing, in seconds after midnight UTC.

Contracts = Iterable[str] | Mapping[str, str]


class VnpyBridge(Closable):
    """Publishes the ticks of each product's main contract for `tailedge live`. It places no orders.

    Parameters
    ----------
    engine
        vn.py's `MainEngine`, through which the bridge also subscribes to the contracts. Or its
        `EventEngine`, if you subscribe yourself.
    contracts
        vn.py symbols such as `rb2510.SHFE`, each published under its product's code (`rb`). Or a mapping
        from vn.py symbols to the names that your history uses.
    publisher
        The config's `live.feed`, or a `Publisher` of your own, as when it needs keys.

    Examples
    --------
    >>> bridge = VnpyBridge(main_engine, ["rb2510.SHFE", "i2509.DCE"])  # doctest: +SKIP
    """

    def __init__(
        self, engine: Any, contracts: Contracts, publisher: Publisher | str = "tcp://127.0.0.1:5555"
    ) -> None:
        self._main = engine if hasattr(engine, "event_engine") else None
        self._events = getattr(engine, "event_engine", engine)
        if not hasattr(self._events, "register"):
            raise InputError(f"{engine!r} is not a vn.py engine. Give its MainEngine or its EventEngine.")
        from vnpy.trader.event import EVENT_CONTRACT, EVENT_TICK

        self._wanted = _by_symbol(contracts)
        self._current = dict(self._wanted)
        self._symbols = {contract: symbol for symbol, contract in self._wanted.items()}
        self._days: dict[str, float] = {}
        self._previous: dict[str, tuple[datetime, float]] = {}
        self._lock = threading.Lock()
        self.published = self.failed = 0
        """How many ticks were published, and how many could not be."""
        self._owned = isinstance(publisher, str)
        self.publisher = Publisher(publisher) if isinstance(publisher, str) else publisher
        self._handlers = {EVENT_TICK: self._on_tick, EVENT_CONTRACT: self._on_contract}
        for kind, handler in self._handlers.items():
            self._events.register(kind, handler)
        self._subscribe(self._symbols)

    @property
    def contracts(self) -> dict[str, str]:
        """The vn.py symbol that each published symbol stands for now."""
        with self._lock:
            return dict(self._current)

    def roll(self, contracts: Contracts) -> None:
        """Name new main contracts. Each takes over with the next trading day, so no hold spans a roll."""
        changes = _by_symbol(contracts)
        with self._lock:
            self._wanted.update(changes)
            self._current = {**changes, **self._current}
            self._symbols.update({contract: symbol for symbol, contract in changes.items()})
        self._subscribe(changes.values())

    def close(self) -> None:
        """Stop publishing vn.py's ticks."""
        for kind, handler in self._handlers.items():
            self._events.unregister(kind, handler)
        if self._owned:
            self.publisher.close()

    def _subscribe(self, contracts: Iterable[str]) -> None:
        if self._main is None:
            return
        from vnpy.trader.object import SubscribeRequest

        for known in filter(None, map(self._main.get_contract, list(contracts))):
            self._main.subscribe(SubscribeRequest(known.symbol, known.exchange), known.gateway_name)

    def _on_contract(self, event: Any) -> None:
        """A gateway lists its contracts some seconds after each login, and takes no subscription before."""
        try:
            if event.data.vt_symbol in self._symbols:
                self._subscribe([event.data.vt_symbol])
        except Exception:
            log.exception("Could not subscribe to %r.", event.data)

    def _on_tick(self, event: Any) -> None:
        try:
            self._publish(event.data)
        except Exception:
            self.failed += 1
            if self.failed.bit_count() == 1:
                log.exception("Could not publish a tick (%d so far).", self.failed)

    def _publish(self, tick: Any) -> None:
        symbol = self._symbols.get(tick.vt_symbol)
        if symbol is None:
            return
        time = tick.datetime if tick.datetime.tzinfo else tick.datetime.replace(tzinfo=_BEIJING)
        if self._main_contract(symbol, time) == tick.vt_symbol:
            self.publisher.tick(
                self._in_order(tick.vt_symbol, time, tick.volume),
                symbol,
                last=tick.last_price,
                bid=tick.bid_price_1,
                ask=tick.ask_price_1,
                volume=tick.volume,
                contract=tick.vt_symbol,
                bid_size=tick.bid_volume_1,
                ask_size=tick.ask_volume_1,
                upper_limit=tick.limit_up,
                lower_limit=tick.limit_down,
            )
            self.published += 1

    def _in_order(self, contract: str, time: datetime, volume: float) -> datetime:
        """vnpy_ctp reads 80 ms as 800 ms, so the next tick of that second would seem older and be dropped.

        The true stamp cannot be told from 800 ms, but the second is right and the ticks come in order. Only
        a lower running volume shows a tick to be really older.
        """
        before, traded = self._previous.get(contract, (time, volume))
        if time < before and time.replace(microsecond=0) == before.replace(microsecond=0):
            if volume < traded:
                return time
            time = before
        self._previous[contract] = time, volume
        return time

    def _main_contract(self, symbol: str, time: datetime) -> str:
        day = (time.timestamp() - _EVENING) // 86_400
        with self._lock:
            if day > self._days.get(symbol, 0):
                self._current[symbol] = self._wanted[symbol]
            self._days[symbol] = day
            return self._current[symbol]


def _by_symbol(contracts: Contracts) -> dict[str, str]:
    """From each published symbol to its vn.py symbol."""
    found: dict[str, str] = {}
    for contract in [contracts] if isinstance(contracts, str) else contracts:
        if "." not in contract:
            raise InputError(f"{contract!r} lacks its exchange. Write vn.py symbols, such as rb2510.SHFE.")
        if isinstance(contracts, Mapping):
            symbol = contracts[contract]
        elif product := product_of(contract):
            symbol = product.code
        else:
            raise InputError(
                f"No Chinese futures product is known for {contract}. Give a mapping that names it, such as "
                f'{{"{contract}": "{contract.split(".")[0]}"}}.'
            )
        if found.setdefault(symbol, contract) != contract:
            raise InputError(
                f"{found[symbol]} and {contract} would both be published as {symbol}. Give the main contract "
                "alone, or a mapping with a name for each."
            )
    if not found:
        raise InputError('No contracts were given. Name at least one, such as ["rb2510.SHFE"].')
    return found
