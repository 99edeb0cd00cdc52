"""Each symbol's fills, costs, lot and venue rules, gathered from the settings and the product table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from tailedge.core.calendars.base import Calendar
from tailedge.core.products import Change, changes_of, product_of
from tailedge.core.shares import a_share_code, daily_limit, stamp_duty
from tailedge.errors import ConfigError
from tailedge.execution.settings import ExecutionSettings, ProductSettings
from tailedge.execution.tradable import tradable

BPS = 1e-4


class FillType(NamedTuple):
    """Where in a bar an order fills."""

    needs: str
    """The field without which nothing fills."""
    quote: tuple[str, str] = ("bid", "ask")
    """The fields that hold the quote which the order meets."""
    at_open: bool = False
    """Whether it fills in the bar after the one that its delay leads to, before that bar's close is known."""
    description: str = "at {close}"


CLOSE = FillType("close")
NEXT_OPEN = FillType("open", at_open=True, description="at the open that follows {close}")
LATE_QUOTE = FillType(
    "late_bid",
    ("late_bid", "late_ask"),
    description="on the quote that stood {latency_ms:g} ms after {close}",
)


def fill_type(execution: ExecutionSettings) -> FillType:
    return LATE_QUOTE if execution.latency_ms else NEXT_OPEN if execution.fill == "next_open" else CLOSE


@dataclass(frozen=True, slots=True)
class Instrument:
    """How one symbol is traded. Rates are fractions, and each is for one side."""

    fill: FillType = CLOSE
    delay: int = 0
    fee: float = 0.0
    fee_per_lot: float = 0.0
    today_fee: float = 0.0
    today_fee_per_lot: float = 0.0
    stamp_duty: float = 0.0
    statutory_duty: bool = False
    """Whether a sale pays at least the duty on A-shares."""
    slippage: Any = 0.0
    """A number, or one for each of several bars."""
    half_spread: float = 0.0
    """The assumed one, in price."""
    cross_spread: bool = False
    impact: float = 0.0
    multiplier: float = 1.0
    margin: float | None = None
    max_participation: float | None = None
    long_only: bool = False
    t_plus_1: bool = False
    price_limits: Literal["china", "possible", "none"] = "none"
    """How readily flat bars are taken for a sealed limit, where the data state none."""
    share_limit: float = 0.0
    """The daily limit of an A-share's board; 0 for anything else."""
    needs_price_change: bool = False
    """Whether a bar of unknown volume must move the price to count as traded."""
    any_price: bool = False
    changes: tuple[Change, ...] = ()
    """Earlier lots and ticks, oldest first. Each tick is a multiple of today's."""

    def on(self, day: int) -> "Instrument":
        """With the lot and the assumed spread of this trading day."""
        for change in self.changes:
            if day < change.day:
                half_spread = self.half_spread * change.tick
                return replace(self, multiplier=change.multiplier, half_spread=half_spread, changes=())
        return self

    @property
    def lag(self) -> int:
        """Steps of the bar clock from a signal to the bar on which it fills."""
        return self.delay + self.fill.at_open

    @property
    def bars_to_fill(self) -> int:
        """How many bars of the session a fill needs after its signal."""
        return self.delay + (self.fill != CLOSE)

    @property
    def free(self) -> bool:
        return not any(getattr(self, name) for name in _COSTS)

    def fees(self, units: Any, price: Any, closed_today: Any, day: int) -> Any:
        """The fees and duty on an order, or on arrays of them. `units` is negative for a sale.

        `closed_today` are the units that end a position which was opened on that trading day.
        """
        usual = self.fee * price + self.fee_per_lot / self.multiplier
        today = self.today_fee * price + self.today_fee_per_lot / self.multiplier
        fees = (abs(units) - closed_today) * usual + closed_today * today
        return fees + (units < 0) * abs(units) * price * self.duty(day)

    def round_trip(self, price: Any, day: int, *, same_day: bool) -> Any:
        """What buying and selling at this price costs, as a fraction of it, apart from any quoted spread."""
        fees = self.fees(1.0, price, 0.0, day) + self.fees(-1.0, price, same_day, day)
        return (fees + 2 * self.half_spread * (not self.cross_spread)) / price + 2 * self.slippage

    def duty(self, day: int) -> float:
        return max(self.stamp_duty, stamp_duty(day)) if self.statutory_duty else self.stamp_duty


_COSTS = (
    *("fee", "fee_per_lot", "today_fee", "today_fee_per_lot", "stamp_duty", "statutory_duty"),
    *("slippage", "half_spread", "cross_spread", "impact"),
)


def instruments_for(
    symbols: Sequence[str], execution: ExecutionSettings, calendar: Calendar
) -> list[Instrument]:
    return [instrument_for(symbol, execution, calendar) for symbol in symbols]


def instrument_for(symbol: str, execution: ExecutionSettings, calendar: Calendar) -> Instrument:
    entries = [execution.products[key] for key in product_keys(symbol, execution)]
    # A bare code such as C or MA is a share's ticker anywhere but in China.
    market, bare = calendar.market_of(symbol)
    chinese = market.timezone == "Asia/Shanghai"
    product, share = product_of(bare) if chinese else None, a_share_code(bare, market.timezone)

    def setting(name: str, default: float | None = None) -> Any:
        sources: list[ProductSettings | ExecutionSettings] = [*entries, execution]
        return next((value for source in sources if (value := getattr(source, name)) is not None), default)

    tick, spread_ticks = setting("tick", product.tick if product else None), setting("spread_ticks")
    if spread_ticks and tick is None and tradable([symbol], execution).all():
        raise ConfigError(
            f"execution.spread_ticks: the tick of {symbol} is not known. Set execution.tick, or tick for "
            f"{symbol} under execution.products, or give the cost as execution.slippage_bps."
        )
    # A tick or multiplier from the config holds on every day.
    changes = tuple(
        Change(day, setting("multiplier", multiplier), setting("tick", earlier_tick) / tick)
        for day, multiplier, earlier_tick in (changes_of(product) if product else ())
    )
    return Instrument(
        changes=changes,
        fill=fill_type(execution),
        delay=execution.delay,
        fee=setting("fee_bps") * BPS,
        fee_per_lot=setting("fee_per_lot"),
        today_fee=setting("close_today_fee_bps", setting("fee_bps")) * BPS,
        today_fee_per_lot=setting("close_today_fee_per_lot", setting("fee_per_lot")),
        slippage=setting("slippage_bps") * BPS,
        half_spread=spread_ticks * tick / 2 if spread_ticks and tick else 0.0,
        cross_spread=execution.cross_spread,
        multiplier=setting("multiplier", product.multiplier if product else 1.0),
        margin=setting("margin"),
        stamp_duty=setting("stamp_duty_bps") * BPS,
        impact=execution.impact,
        max_participation=execution.max_participation,
        long_only=setting("long_only"),
        t_plus_1=setting("t_plus_1"),
        price_limits="china" if chinese or share else "none" if calendar.always_open else "possible",
        share_limit=daily_limit(share) if share else 0.0,
    )


def product_keys(symbol: str, execution: ExecutionSettings) -> list[str]:
    """The keys of `execution.products` that apply to a symbol: its own name first, then its product's."""
    product, dated = product_of(symbol), re.match(r"[A-Za-z]+(?=\d)", symbol)
    names = [symbol, product.code if product else dated[0] if dated else None]
    lowered = [name.lower() for name in names if name]
    keys = [key for key in execution.products if key.lower() in lowered]
    return sorted(keys, key=lambda key: (key != symbol, lowered.index(key.lower())))
