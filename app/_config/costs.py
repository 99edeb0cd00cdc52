"""The costs that a run without a config assumes: those that the instruments' descriptions give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import NEVER
from tailedge.core.instruments.description import FEES, describe, values_of
from tailedge.core.phrases import listed
from tailedge.execution.guards.price_check import has_values

Terms = Mapping[str, tuple[Any, str]]
"""Keys of the `execution` section, each with its value and a comment."""

UNKNOWN = "an unknown market"
_OWN_FEES = "each symbol's own fees"
_SPREAD = ("slippage_bps", "spread_ticks")
# Each cost in a sentence, and its comment in the config.
_WORDS = {
    "fee_bps": ("a fee of {:g} bp", "a taker's fee"),
    "fee_per_lot": ("{:g} a contract or share", "for one contract or share"),
    "slippage_bps": ("{:g} bp of slippage", "half the spread included"),
    "spread_ticks": ("half a tick", "each side pays half"),
    "cross_spread": ("half the quoted spread", "buy at the ask and sell at the bid"),
}


@dataclass(frozen=True)
class Costs:
    """The name of the market, and its typical costs as a sentence and as the `execution` section."""

    market: str
    text: str
    terms: Terms


def typical_costs(bars: Bars) -> Costs:
    """A symbol with no known fee gets no costs, and so can be no part of an `edge`."""
    described = {symbol: describe(symbol, bars.calendar, bars.terms.get(symbol)) for symbol in bars.symbols}
    facts = {symbol: values_of(own.facts()) for symbol, own in described.items()}
    market = " and ".join(dict.fromkeys(own.get("name", UNKNOWN) for own in facts.values()))
    traded = [symbol for symbol, own in facts.items() if own.get("kind") != "index"] or list(facts)
    known = [symbol for symbol in traded if facts[symbol].keys() & FEES]
    if not known:
        return Costs(market, "No costs are assumed, so nothing can be called an edge.", {})

    def shared(names: tuple[str, ...]) -> dict[str, Any]:
        """Those that every traded symbol has had on every day; empty if they differ."""
        days = (
            (described[s], day - 1)
            for s in traded
            for day in (*described[s].changes, NEVER)
            if day > first_day
        )
        each = (values_of(own.facts(day)) for own, day in days)
        first, *others = ({name: own[name] for name in names if name in own} for own in each)
        return first if all(own == first for own in others) else {}

    first_day = bars.days[0].astype(int).item()
    quoted = dict(zip(facts, has_values(bars, "bid"), strict=True))
    crossing = known == traded and all(quoted[symbol] for symbol in traded)
    fees, spread = shared(FEES), {"cross_spread": True} if crossing else shared(_SPREAD)
    if known == traded and spread:
        stated = fees | spread
        parts = [_WORDS[name][0].format(value) for name, value in stated.items() if name in _WORDS]
        text = f"Assumed costs a side: {' and '.join(parts if fees else [_OWN_FEES, *parts])}"
        duty = ", with stamp duty on sales" * any("stamp_duty_bps" in own for own in facts.values())
        terms = {name: (value, _WORDS[name][1] if name in _WORDS else "") for name, value in stated.items()}
        return Costs(market, f"{text}{duty}.", terms)
    products = {s: {name: facts[s][name] for name in _SPREAD if name in facts[s]} for s in known}
    unknown = [symbol for symbol in traded if symbol not in products]
    none = f", and none for {listed(unknown, 3)}" if unknown else ""
    comment = "each symbol also pays its venue's fees, which `tailedge data` shows"
    return Costs(
        market, f"Assumed costs: each market's typical ones{none}.", {"products": (products, comment)}
    )
