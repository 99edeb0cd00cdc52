"""What is known of the market when a bar closes. A `Tape` supplies it live, and a `Replay` from past bars."""

from collections.abc import Callable
from math import nan
from typing import Any, NamedTuple, Protocol

import numpy as np

from tailedge.core.bars import Floats, MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.core.clock import Clock
from tailedge.core.jumps import LEAST, in_doubt
from tailedge.core.time import DAY
from tailedge.execution.instrument import Instrument

RECENT_BARS = 100
"""How far back an account looks for a symbol's usual volume, its volatility and its day's extremes."""
WILD = float(np.exp(LEAST))


class Prices(NamedTuple):
    """One symbol on one bar, in plain numbers, or on many bars, in arrays. Unknown is NaN.

    Code that reads them serves both. So it negates with `^ True`, and chooses with `where`.
    """

    field: Callable[[str], Any]
    before: Callable[[str], Any]
    """A quote of the bar before."""
    mark: Any
    """The last known close, on a scale without the jumps of rolls and splits."""
    mark_before: Any
    mark_yesterday: Any
    """At the end of the trading day before; on an account's first day, at its first bar."""
    quoted: Any
    """Whether it has had a quote yet."""
    counted: Any
    """Whether a bar without a volume is one without trades."""
    today: Callable[[Any], Floats]
    """For the bars that are flagged, the last `RECENT_BARS` marks, with NaN for those of earlier days."""


class Offer(NamedTuple):
    """What an order would pay or get, in real prices. A side that cannot be traded is NaN."""

    price: Any
    """The mid or last price, before any cost."""
    buy: Any
    sell: Any
    adjustment: Any
    """Multiplies a real price to give one on the scale of the marks."""

    def for_order(self, amount: Any) -> Any:
        return where(amount > 0, self.buy, self.sell)

    def moved_to(self, price: Any) -> "Offer":
        """The same costs around another price."""
        return Offer(price, self.buy * price / self.price, self.sell * price / self.price, self.adjustment)


class Jump(NamedTuple):
    """A move of the price that the marks leave out, and that may have been real."""

    factor: float
    after_open: bool


class Market(Protocol):
    """The latest bar, as an account meets it."""

    columns: dict[str, int]
    day: int
    """The trading day, counted from 1970-01-01."""
    has_jumps: bool
    """False if `jump` would find none."""

    @property
    def clock(self) -> Clock: ...

    @property
    def time(self) -> int: ...

    @property
    def has_funding(self) -> bool:
        """False if no symbol has a rate."""

    @property
    def marks(self) -> Floats: ...

    @property
    def marks_before(self) -> Floats: ...

    def advance(self, bar: MarketBar, *, trading: bool) -> None:
        """Take the next bar. Accounts begin with the first that may trade."""

    def mark(self) -> None:
        """Take that bar's prices. Orders are placed without them, so a target need not wait for this."""

    def instrument(self, column: int) -> Instrument: ...

    def untraded(self, symbol: str) -> bool:
        """Whether attainable fills would take its latest bar for one without a trade. It needs no `mark`."""

    def prices(self, column: int) -> Prices: ...

    def offer(self, column: int, instrument: Instrument) -> Offer: ...

    def jump(self, column: int) -> Jump | None: ...

    def recent(self, column: int) -> tuple[Floats, Floats]:
        """The marks and volumes of the last `RECENT_BARS` bars, this one last."""

    def bounds(self, column: int) -> tuple[float, float]:
        """Marks that no low or high will pass. They only spare an account its checks for ruin."""


def where(condition: Any, one: Any, other: Any) -> Any:
    """`np.where`, at a tenth of its cost for plain numbers."""
    return np.where(condition, one, other) if type(condition) is np.ndarray else one if condition else other


def opens_on_old_scale(prices: Prices) -> Any:
    """Whether a large split or jump lies inside the bar, as it does where the open is a copy."""
    ratio = prices.field("share_ratio")
    gap = prices.field("open") * prices.mark / prices.field("close") / prices.mark_before
    return ((ratio > WILD) & (gap * gap > ratio)) | ((ratio < 1 / WILD) & (gap * gap < ratio))


def jump_in(
    prices: Prices, last: tuple[int, float], time: int, bar: int, calendar: Calendar, symbol: str
) -> Jump | None:
    """The jump of scale on one bar, or what its roll may hide. `last` is the close before, with its time."""
    factor, close = prices.field("scale_jump"), prices.field("close")
    if prices.field("roll") == 1:
        # Between sessions, only an order that could not fill leaves a position open. It bears the night.
        stuck = bar < DAY and calendar.session_closes(symbol, np.array([last[0]]))[0] < time
        factor = close / (last[1] if stuck else prices.field("open") or nan)
    return Jump(factor, bool(opens_on_old_scale(prices))) if in_doubt(factor) else None
