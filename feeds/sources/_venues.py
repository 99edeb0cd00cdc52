"""Where exchanges differ in ways that ccxt passes on. docs/protocol.md gives the sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tailedge.core.instruments.table import listed_terms
from tailedge.core.time import MINUTE

QUIET = 5 * MINUTE
"""How long after its last bar with a trade a market still has flat bars, in history and in the stream."""


@dataclass(frozen=True)
class Venue:
    depth: int | None = None
    """How many of the newest candles are served, if not all."""
    omits_idle: bool = False
    """Whether a missing candle means that nothing traded. Elsewhere it means an outage."""
    candles_count_contracts: bool = False
    on_book: Callable[[Mapping[str, Any]], bool] = lambda _: True
    """Whether a trade, in the exchange's own fields, was made in the order book."""
    spot_fee: float = 0.0
    """A new account's taker fee, where ccxt is known to list less."""


_VENUES = {
    # The futures stream also carries the fills of the insurance fund, far from the market.
    "binance": Venue(on_book=lambda trade: trade.get("X", "MARKET") == "MARKET"),
    # Block trades are agreed in private. The stream and the list of recent trades name them differently.
    "bybit": Venue(on_book=lambda trade: not (trade.get("BT") or trade.get("isBlockTrade"))),
    "coinbase": Venue(omits_idle=True),
    "coinbaseexchange": Venue(omits_idle=True),
    "gate": Venue(depth=10_000, candles_count_contracts=True),
    "kraken": Venue(depth=720, spot_fee=0.008),
    "kucoin": Venue(omits_idle=True),
}


def venue_of(exchange: Any) -> Venue:
    """By the client's class, since ccxt derives binanceusdm and its like from their parent exchange."""
    return next(
        (_VENUES[kind.__name__] for kind in type(exchange).__mro__ if kind.__name__ in _VENUES), Venue()
    )


def terms_of(exchange: Any, market: str) -> dict[str, Any]:
    """What ccxt says of a market, as `Bars.terms` has it. Volumes are saved in the base currency."""
    from ccxt import TICK_SIZE

    details = exchange.markets[market]
    size, linear = details.get("contractSize"), details["spot"] or details.get("linear")
    kind = "spot" if details["spot"] else "future" if linear else details.get("inverse") and "inverse"
    # A few exchanges give a count of digits in place of a step.
    steps = details["precision"] if exchange.precisionMode == TICK_SIZE else {}
    terms = {"kind": kind, "currency": details["quote"], "base": details["base"], "multiplier": size}
    terms |= {"volume_unit": 1, "tick": steps.get("price")}
    amounts = {"lot": steps.get("amount"), "min_order": details["limits"]["amount"].get("min")}
    terms |= {name: round(n * (size or 1), 12) for name, n in amounts.items() if n and linear}
    # An estimate: ccxt's fee is mostly a constant of its own, and an exchange's list can be stale.
    taker = max(details.get("taker") or 0.0, venue_of(exchange).spot_fee if details["spot"] else 0.0)
    typical = [listed.get("fee_bps", 0) for listed in listed_terms(market, "UTC")[:1]]
    fee = max([round(taker * 10_000, 6), *typical])
    return {name: value for name, value in (terms | {"fee_bps": fee}).items() if value}


def in_base(market: Mapping[str, Any], amount: Any, price: Any) -> Any:
    """An amount as the market counts it, in the base currency. 100 contracts of 0.01 BTC are 1 BTC."""
    size = amount * (market.get("contractSize") or 1)
    return size / price if market.get("inverse") else size


def kind_of(market: Mapping[str, Any]) -> tuple[str, str | None]:
    """Spot, linear swaps, inverse swaps and so on, which an exchange serves from separate systems."""
    return market["type"], market.get("subType")
