"""How each symbol is traded: its description, with the fills and costs that the settings ask for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.instruments.description import FEES, Description, describe, values_of
from tailedge.core.instruments.products import product_of
from tailedge.execution.currency import Rate, rates_of
from tailedge.execution.settings import ExecutionSettings, ProductSettings
from tailedge.feeds.clean.selection import SymbolFilter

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


class Resting(NamedTuple):
    """The terms of a symbol's limit orders."""

    delay: int
    """Bars from a signal to the close at which its order joins the book."""
    offset: float
    ttl: int
    enters_at_market: bool
    replaces_exit: bool


class Venue(NamedTuple):
    """The rules that attainable fills obey, whatever the settings ask for."""

    shortable: bool | None = None
    t_plus_1: bool = False
    stamp_duty: float = 0.0
    counts_size: bool = True
    """False where volumes count price changes."""


@dataclass(frozen=True, slots=True)
class Instrument:
    """Rates are fractions, and each is for one side. Sizes are in units of the asset."""

    fill: FillType = CLOSE
    delay: int = 0
    resting: Resting | None = None
    """None for market orders."""
    fee: float = 0.0
    maker_fee: float = 0.0
    borrow_rate: float = 0.0
    perpetual: bool = False
    fee_per_lot: float = 0.0
    today_fee: float = 0.0
    today_fee_per_lot: float = 0.0
    min_fee: float = 0.0
    fees_in_account_currency: bool = False
    stamp_duty: float = 0.0
    slippage: Any = 0.0
    """A number, or one for each of several bars."""
    half_spread: float = 0.0
    """The assumed one, in price."""
    cross_spread: bool = False
    impact: float = 0.0
    multiplier: float = 1.0
    inverse: bool = False
    """Whether a contract is a sum of money. `multiplier` and `lot` are then money too."""
    lot: float = 1.0
    min_order: float = 0.0
    volume_unit: float = 1.0
    volume_in_money: bool = False
    rate: Rate | None = None
    """None where prices are in the account's currency."""
    margin: float | None = None
    max_participation: float | None = None
    capped: bool = False
    """Whether a fill needs a size on offer in its own bar, where the data give sizes."""
    index: bool = False
    tradable: bool = True
    """False for an index, and for what `execution.targets` leaves out. Those are only watched."""
    long_only: bool = False
    t_plus_1: bool = False
    venue: Venue = field(default_factory=Venue)
    price_limits: Literal["china", "possible", "none"] = "none"
    """How readily flat bars are taken for a sealed limit, where none is known."""
    price_limit: float = 0.0
    special_limit: float = 0.0
    """A narrower one, for shares under special treatment. Their symbols do not show it."""
    tick: float = 0.0
    needs_change: Literal["never", "without volume", "always"] = "never"
    """When a bar must move the price, to count as a price on offer."""
    any_price: bool = False
    stops_at_close: bool = False
    """Whether a stop inside a bar gets no better than the close, since the price may have leapt over it."""
    trusted: bool = False
    """Whether the user vouches that its prices stood at the times that they bear."""
    assumed_fees: bool = False
    lacks_tick: bool = False
    """Whether a spread is stated in ticks of unknown size."""
    unsized: bool = False
    """Whether its volumes count contracts of unknown size."""
    unconverted: bool = False
    """Whether its currency is another, with no known rate. It is then taken at one for one."""
    changes: tuple[tuple[int, "Instrument"], ...] = ()
    """The trading days on which the venue changed its terms, oldest first, each with those before it."""

    def on(self, day: int) -> "Instrument":
        return next((earlier for until, earlier in self.changes if day < until), self)

    @property
    def lag(self) -> int:
        """Steps of the bar clock from a signal to the bar on which it fills."""
        return self.delay + self.fill.at_open

    @property
    def bars_to_fill(self) -> int:
        """How many bars of the session a fill needs after its signal."""
        if self.resting:
            return self.resting.delay + self.resting.ttl + self.wait_after_expiry
        return self.delay + (self.fill != CLOSE)

    @property
    def wait_after_expiry(self) -> int:
        """Bars from a limit order's expiry to the market order's fill. Only a quote is on offer at once."""
        return int(self.fill.at_open or not self.cross_spread)

    def as_maker(self) -> "Instrument":
        today = self.maker_fee if self.today_fee == self.fee else self.today_fee
        return replace(self, fee=self.maker_fee, today_fee=today, impact=0.0)

    @property
    def free(self) -> bool:
        return not any(getattr(self, name) for name in _COSTS)

    def units(self, volume: Any, price: Any) -> Any:
        """A volume or a quoted size, in units of the asset."""
        return volume * self.volume_unit / price if self.volume_in_money else volume * self.volume_unit

    def fees(self, units: Any, price: Any, closed_today: Any, rate: Any = 1.0, *, least: bool = False) -> Any:
        """The fees and duty on an order, or on arrays of them, in the currency of its price.

        Parameters
        ----------
        units
            Negative for a sale.
        closed_today
            Those that end a position which was opened on the same trading day.
        least
            Whether it is one whole order, which pays the minimum fee.
        """
        money = 1 / rate if self.fees_in_account_currency else 1.0
        per_unit = money * (price if self.inverse else 1.0) / self.multiplier
        usual = self.fee * price + self.fee_per_lot * per_unit
        today = self.today_fee * price + self.today_fee_per_lot * per_unit
        fees = (abs(units) - closed_today) * usual + closed_today * today
        if least and self.min_fee:  # A broker takes no more than a tiny order is worth.
            fees = max(fees, min(self.min_fee * money, abs(units) * price / 2))
        return fees + (units < 0) * abs(units) * price * self.stamp_duty

    def round_trip(self, price: Any, rate: Any, *, same_day: bool) -> Any:
        """What buying and selling at this price costs, as a fraction of it, apart from any quoted spread."""
        fees = self.fees(1.0, price, 0.0, rate) + self.fees(-1.0, price, same_day, rate)
        return (fees + 2 * self.half_spread * (not self.cross_spread)) / price + 2 * self.slippage


_COSTS = (
    *("fee", "fee_per_lot", "today_fee", "today_fee_per_lot", "min_fee", "stamp_duty"),
    *("slippage", "half_spread", "cross_spread", "impact"),
)
_STATED_COSTS = {*FEES, "maker_fee_bps", "min_fee", "stamp_duty_bps", "slippage_bps", "spread_ticks"}
FileTerms = Mapping[str, Mapping[str, Any]]


def descriptions_of(
    symbols: Sequence[str], execution: ExecutionSettings, calendar: Calendar, terms: FileTerms
) -> list[Description]:
    shared = execution.model_dump(include=set(ProductSettings.model_fields), exclude_defaults=True)
    found = []
    for symbol in symbols:
        stated = dict(shared)
        for key in reversed(product_keys(symbol, execution)) if execution.products else ():
            stated |= execution.products[key].model_dump(exclude_defaults=True)
        found.append(describe(symbol, calendar, terms.get(symbol), stated))
    return found


def instruments_for(
    symbols: Sequence[str], execution: ExecutionSettings, calendar: Calendar, terms: FileTerms, since: int = 0
) -> list[Instrument]:
    """`terms` are what came with the symbols' files. No trading day before `since` will be asked about."""
    descriptions = descriptions_of(symbols, execution, calendar, terms)
    wanted, trusted = SymbolFilter(execution.targets), SymbolFilter(execution.trusted_stamps)
    latest = [values_of(one.facts()) for one in descriptions]
    rates = rates_of(latest, execution)
    instruments = []
    for symbol, description, facts, rate in zip(symbols, descriptions, latest, rates, strict=True):
        chinese = (market := calendar.market_of(symbol)[0]).timezone == "Asia/Shanghai"
        index = facts.get("kind") == "index"
        shared: dict[str, Any] = {
            "rate": None if rate == Rate() else rate,
            "unconverted": rate is None,
            "index": index,
            "perpetual": market.always_open and facts.get("kind") in ("future", "inverse"),
            "tradable": not index and wanted(symbol),
            "price_limits": "china" if chinese else "none" if calendar.always_open else "possible",
            "trusted": trusted(symbol) and bool(execution.trusted_stamps),
        }
        changes = tuple(
            (day, _instrument(description, day - 1, execution, shared))
            for day in description.changes
            if day > since
        )
        instruments.append(_instrument(description, NEVER, execution, shared | {"changes": changes}))
    return instruments


def _instrument(
    description: Description, day: int, execution: ExecutionSettings, shared: dict[str, Any]
) -> Instrument:
    described, stated = description.facts(day), description.stated
    facts = values_of(described)
    # A run that states no cost at all asks what the signals earn before costs, and is never an edge.
    charged = execution.cross_spread or execution.impact or any(map(stated.get, _STATED_COSTS))
    fees = {name: facts[name] for name in FEES if name in facts and charged}
    fee, per_lot = fees.get("fee_bps", 0.0), fees.get("fee_per_lot", 0.0)
    multiplier, tick = facts.get("multiplier", 1.0), facts.get("tick")
    spread_ticks = stated.get("spread_ticks")
    lot = stated.get("lot") or max(facts.get("lot", 0), facts.get("multiplier", 0)) or 1
    inverse, unit = facts.get("kind") == "inverse", facts.get("volume_unit")
    counts_contracts = unit is None or unit in ("contracts", "ticks")
    return Instrument(
        fill=fill_type(execution),
        delay=execution.delay,
        resting=_resting(execution),
        fee=fee * BPS,
        maker_fee=stated.get("maker_fee_bps", fee) * BPS,
        borrow_rate=stated.get("borrow_rate", 0.0),
        fee_per_lot=per_lot,
        today_fee=fees.get("close_today_fee_bps", fee) * BPS,
        today_fee_per_lot=fees.get("close_today_fee_per_lot", per_lot),
        min_fee=(facts if fee or per_lot else stated).get("min_fee", 0.0),
        fees_in_account_currency=facts.get("fee_currency") == "account",
        stamp_duty=stated.get("stamp_duty_bps", 0.0) * BPS,
        slippage=stated.get("slippage_bps", 0.0) * BPS,
        half_spread=spread_ticks * tick / 2 if spread_ticks and tick else 0.0,
        cross_spread=execution.cross_spread,
        impact=execution.impact,
        multiplier=multiplier,
        inverse=inverse,
        lot=multiplier if inverse else lot,
        min_order=facts.get("min_order", 0.0),
        volume_unit=multiplier if counts_contracts else 1.0 if unit == "money" else facts["volume_unit"],
        volume_in_money=unit == "money" or (inverse and counts_contracts),
        margin=facts.get("margin"),
        max_participation=execution.max_participation,
        long_only=facts.get("long_only", False),
        t_plus_1=stated.get("t_plus_1", False),
        venue=Venue(
            facts.get("shortable"),
            facts.get("t_plus_1", False),
            facts.get("stamp_duty_bps", 0.0) * BPS,
            unit != "ticks",
        ),
        price_limit=facts.get("price_limit", 0.0),
        special_limit=facts.get("special_limit", 0.0),
        tick=tick or 0.0,
        assumed_fees=any(described[name].source != "set" for name in fees),
        lacks_tick=bool(spread_ticks and not tick),
        unsized=unit == "contracts" and "multiplier" not in facts,
        **shared,
    )


def _resting(execution: ExecutionSettings) -> Resting | None:
    terms = execution.delay, execution.limit_offset_bps * BPS, execution.limit_ttl
    after = execution.unfilled_entry == "market", execution.unfilled_exit == "replace"
    return Resting(*terms, *after) if execution.order == "limit" else None


def product_keys(symbol: str, execution: ExecutionSettings) -> list[str]:
    """The keys of `execution.products` that apply to a symbol: its own name first, then its product's."""
    product, dated = product_of(symbol), re.match(r"[A-Za-z]+(?=\d)", symbol)
    names = [symbol, product.code if product else dated[0] if dated else None]
    lowered = [name.lower() for name in names if name]
    keys = [key for key in execution.products if key.lower() in lowered]
    return sorted(keys, key=lambda key: (key != symbol, lowered.index(key.lower())))
