"""The model of a limit order: its price, its place in the queue, and whether a bar reaches it.

A resting order fills when the price comes to it, which is when the trade is going wrong. So every doubt is
settled against a fill. Like `fills.py`, this serves one bar or arrays of them.
"""

from collections.abc import Callable
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from tailedge.execution.fills import NO_VOLUME, largest_order
from tailedge.execution.instrument import LATE_QUOTE, Instrument
from tailedge.execution.market_state import Prices, where

_SAME = 1e-10  # Prices that differ by less than this share are one.
_CROSSED = 1e-9  # An opposite quote at the limit is moved beyond it by this share.


class Quote(Struct, gc=False):
    """A limit order in the book."""

    side: int
    price: float
    """On the scale of the marks."""
    queue: float
    """The volume ahead of it. It is infinite where that is not known."""
    expires: int
    """On its symbol's bar clock."""
    fresh: bool = True
    """Whether it has yet to meet a bar."""


class Reach(NamedTuple):
    """How far a bar came towards the orders of one side."""

    price: Any
    """On the scale of the marks."""
    volume: Any
    """Traded at just that price. Only ticks show it."""


def limit_price(field: Callable[[str], Any], instrument: Instrument, side: int) -> Any:
    """The closing quote on the order's own side, or else the close, moved away by the offset."""
    assert instrument.resting
    quote, offset, tick = field("bid" if side > 0 else "ask"), instrument.resting.offset, instrument.tick
    price = where(quote > 0, quote, field("close")) * (1 - side * offset)
    return side * np.floor(side * price / tick + 1e-6) * tick if offset and tick else price


def placed(prices: Prices, instrument: Instrument, side: int) -> tuple[Any, Any]:
    """The price and the queue of an order that joins the book at this close."""
    price, name = limit_price(prices.field, instrument, side), "bid" if side > 0 else "ask"
    size = prices.field(f"{name}_size")
    return price * prices.mark / prices.field("close"), where(
        (price == prices.field(name)) & (size >= 0), size, inf
    )


def reach(prices: Prices, instrument: Instrument, side: int, *, fresh: bool) -> Reach:
    """An order that comes late may have missed any of its first bar but the close."""
    field, close = prices.field, prices.field("close")
    wick, level, volume = (
        ("low", "hit_price", "hit_volume") if side > 0 else ("high", "lift_price", "lift_volume")
    )
    whole = (
        not (fresh and instrument.fill is LATE_QUOTE)
        and ((field("roll") == 1) | (field("share_ratio") > 0)) ^ True
    )
    price = where(whole & (side * field(wick) < side * close), field(wick), close)
    # A mid price must have gone far enough for the opposite quote to be at the limit.
    half = (field("ask") - field("bid")) / 2
    price = where(half > 0, (price + side * half) * (1 - side * _CROSSED), price)
    ticks = whole & (field(level) > 0)
    idle = field("suspended") == 1
    if instrument.capped or instrument.max_participation:
        idle |= largest_order(prices, instrument, side) <= 0
    idle |= prices.counted & ((prices.quoted | (field("volume") > NO_VOLUME)) ^ True)
    price = where(idle, nan, where(ticks, field(level), price))
    return Reach(price * prices.mark / close, where(ticks & (field(volume) > 0), field(volume), 0.0))


def advance(side: int, price: Any, queue: Any, met: Reach) -> tuple[Any, Any]:
    """The volume that the bar has for the order, and the queue that is left.

    That volume is infinite if the price went through the limit, and else what traded there beyond the queue.
    """
    beyond = side * (1 - met.price / price)
    left = queue - where(abs(beyond) <= _SAME, met.volume, 0.0)
    return where(beyond > _SAME, inf, where(left < 0, -left, 0.0)), where(left < 0, 0.0, left)
