"""The `execution` section of a config."""

import re
from typing import Annotated, Any, Literal, Self
from unicodedata import normalize

from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from tailedge.core.settings import OneOrMany, Settings

USUAL_LATENCY_MS = 500.0
"""From a bar's close to an order at the venue. It is also the time between two quotes of a Chinese future."""


def _currency(code: str) -> str:
    if not re.fullmatch("[A-Z0-9]{2,12}", spelled := normalize("NFKC", code).strip().upper()):
        raise ValueError(f"{code!r} is not a currency. Write its code, such as USD")
    return spelled


def _volume_unit(value: Any, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(value)
    except ValidationError:
        raise ValueError(
            f"{value!r} is no unit. Write a number such as 100, contracts, money or ticks"
        ) from None


Currency = Annotated[str, AfterValidator(_currency)]
VolumeUnit = Annotated[
    Literal["contracts", "money", "ticks"] | Annotated[float, Field(gt=0)], WrapValidator(_volume_unit)
]


class InstrumentSettings(Settings):
    """What a symbol is. Whatever you leave out comes from its files, or else from tailedge's table."""

    kind: Literal["share", "fund", "bond", "spot", "future", "inverse", "pair", "index"] | None = None
    """`future` is a linear contract, `inverse` one that is paid in its coin, and `pair` a currency pair. An
    `index` can lead, and is never traded."""
    currency: Currency | None = None
    """The currency of its prices."""
    multiplier: float | None = Field(None, gt=0)
    """Units of the asset in one contract, which `fee_per_lot` is paid on. For an inverse contract, its face
    value. Where it is not known, 1."""
    volume_unit: VolumeUnit | None = None
    """What a volume of 1 is: so many units of the asset, one contract, or one unit of money. `ticks` counts
    price changes, and is no size. Where it is not known, one contract."""
    tick: float | None = Field(None, gt=0)
    """The smallest step of the price."""
    lot: float | None = Field(None, gt=0)
    """The step of an order's size under `whole_lots`, in units of the asset. Default: one contract."""
    min_order: float | None = Field(None, gt=0)
    """The smallest position under `whole_lots`, in units of the asset."""
    shortable: bool | None = None
    """Whether you can sell a symbol short. Where that is not known, no `edge` rests on short sales."""
    price_limit: float | None = Field(None, gt=0, lt=1)
    """How far the price may move from the last day's close, such as 0.1."""
    fee_bps: float | None = Field(None, ge=0, le=1000)
    """The taker's fee for each side, in basis points of the amount traded. If you state other costs and no
    fee, the venue's usual fees apply."""
    maker_fee_bps: float | None = Field(None, ge=-100, le=1000)
    """Replaces `fee_bps` for the fills of a resting order. A rebate is negative."""
    borrow_rate: float | None = Field(None, ge=0, le=10)
    """The yearly interest on a short position, such as 0.03. It accrues by the clock, overnight too."""
    close_today_fee_bps: float | None = Field(None, ge=0, le=1000)
    """Replaces `fee_bps` for closing a position on the day it was opened."""
    close_today_fee_per_lot: float | None = Field(None, ge=0)
    """Replaces `fee_per_lot` for closing a position on the day it was opened."""
    min_fee: float | None = Field(None, ge=0)
    """The least fee for one fill, in money."""
    fee_currency: Literal["quote", "account"] | None = None
    """The money that fees are stated in. Default: the account's for a currency pair, else the price's."""
    margin: float | None = Field(None, ge=0, le=1)
    """The share of a position's value that equity must cover. Entries are cut to fit. The default
    is 1, or just low enough to allow `leverage` and `strategy.max_gross`."""


class ProductSettings(InstrumentSettings):
    """One product's costs and contract terms. Whatever is left out comes from the `execution` section."""

    fee_per_lot: float | None = Field(None, ge=0)
    """The fee for each side, in money for one lot."""
    slippage_bps: float | None = Field(None, ge=0, le=1000)
    """How much worse than the price each fill is, in basis points."""
    spread_ticks: float | None = Field(None, ge=0)
    """An assumed spread from bid to ask, in ticks."""
    stamp_duty_bps: float | None = Field(None, ge=0, le=1000)
    """A tax on sales alone, in basis points of the amount sold."""
    long_only: bool | None = None
    """Drop the signals that sell short."""
    t_plus_1: bool | None = None
    """What was bought cannot be sold before the next trading day. `false` overrules the venue's rule."""


class ExecutionSettings(InstrumentSettings):
    """When orders fill, what they cost and how large they are. By default: once they could, without fees."""

    delay: int = Field(0, ge=0, le=1_000_000)
    """How many bars after its signal an order fills. Entry and exit are delayed alike."""
    fill: Literal["attainable", "close", "next_open"] = "attainable"
    """`attainable` fills on a price that was on offer after the signal, `close` at the signal's own close,
    and `next_open` at the next open."""
    order: Literal["market", "limit"] = "market"
    """`market` or `limit` orders."""
    limit_offset_bps: float = Field(0.0, ge=0, le=1000)
    """How much further from the market a limit order rests."""
    limit_ttl: int = Field(1, ge=1, le=10_000)
    """For how many bars a limit order rests. An entry rests no longer than its hold."""
    unfilled_entry: Literal["cancel", "market"] = "cancel"
    """After `limit_ttl`, `cancel` an unfilled entry or send it at `market`."""
    unfilled_exit: Literal["market", "replace"] = "market"
    """After `limit_ttl`, send an unfilled exit at `market`, or `replace` it at the new price."""
    latency_ms: float | None = Field(None, ge=0)
    """With tick files, fill on the quote that stood this many milliseconds after the close. It must be
    shorter than a bar."""
    fee_per_lot: float = Field(0.0, ge=0)
    """The fee for each side, in money for one lot. It adds to `fee_bps`."""
    slippage_bps: float = Field(0.0, ge=0, le=1000)
    """How much worse than the price each fill is, in basis points. It adds to the spread."""
    cross_spread: bool = False
    """Buy at the ask and sell at the bid. A symbol without quotes then needs `spread_ticks`."""
    spread_ticks: float = Field(0.0, ge=0)
    """An assumed spread from bid to ask, in ticks. Each side pays half, unless it crosses a real quote."""
    stamp_duty_bps: float = Field(0.0, ge=0, le=1000)
    """A tax on sales alone, in basis points. Attainable fills always charge at least the venue's."""
    impact: float = Field(0.0, ge=0, le=100)
    """Each fill is worse by this factor × volatility × √(order ÷ volume), taken over the last 100 bars. 1 is
    usual."""
    max_participation: float | None = Field(None, gt=0, le=1)
    """The share of the quoted size, or else of the volume, that can fill in one bar. The rest waits.
    Attainable fills default to the whole quoted size, or a tenth of the volume."""
    long_only: bool = False
    """Drop the signals that sell short. Attainable fills always drop them where the venue has no shorts."""
    t_plus_1: bool = False
    """What was bought cannot be sold before the next trading day. Attainable fills always apply this where
    the venue does."""
    products: dict[str, ProductSettings] = Field(default_factory=dict)
    """Terms for one symbol (`rb2405`) or product (`rb`). A symbol's entry overrides its product's, which
    overrides the general keys."""
    capital: float = Field(1e6, ge=1, le=1e15)
    """The starting equity. Weights are shares of this sum throughout: profit is not reinvested."""
    account_currency: Currency | None = None
    """The currency of the capital and of every profit. Default: the one that most symbols are priced in, and
    dollars for currency pairs."""
    rates: dict[Currency, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """What one unit of another currency is worth in the account's, such as `{JPY: 0.0067}`. Without a rate
    here, a pair in the data gives it."""
    leverage: float = Field(1.0, gt=0, le=1000)
    """Multiplies every target weight, after the caps."""
    whole_lots: bool = False
    """Round each position towards zero to a whole number of lots."""
    paper_accounting: bool = False
    """Also count profit as the paper does: one unit on every trigger, by default at the close, without
    netting, caps or costs. The pairs with a raw p under 1% and under 5% each get a curve."""
    targets: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols that may be held, as names or patterns. Default: those of `research.targets`."""
    trusted_stamps: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols that fits and fills take at their word. Default: those of `verdict.trusted_stamps`."""

    @property
    def judged_latency_ms(self) -> float:
        """How long after each close the quotes of tick files are recorded."""
        return self.latency_ms or USUAL_LATENCY_MS

    @property
    def bars_to_fill(self) -> int:
        """The engine's `delay`: how many more bars of the session an order needs after its signal."""
        wait = self.delay + (self.fill == "next_open" or bool(self.latency_ms))
        if self.order == "limit":
            return self.delay + self.limit_ttl + 1
        return max(wait, self.fill == "attainable")

    @model_validator(mode="after")
    def _one_fill_price(self) -> Self:
        if self.latency_ms and self.fill == "next_open":
            raise ValueError("latency_ms and fill: next_open each choose the fill price. Keep one of them")
        return self
