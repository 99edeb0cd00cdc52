"""The `execution` section of a config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tailedge.core.settings import OneOrMany, Settings


class ProductSettings(Settings):
    """One product's costs and contract terms. Whatever is left out comes from the `execution` section."""

    fee_bps: float | None = Field(None, ge=0, le=1000)
    """The fee for each side, in basis points of the amount traded."""
    fee_per_lot: float | None = Field(None, ge=0)
    """The fee for each side, in money for one lot."""
    close_today_fee_bps: float | None = Field(None, ge=0, le=1000)
    """Replaces `fee_bps` when a position is closed on the trading day that it was opened."""
    close_today_fee_per_lot: float | None = Field(None, ge=0)
    """Replaces `fee_per_lot` when a position is closed on the trading day that it was opened."""
    slippage_bps: float | None = Field(None, ge=0, le=1000)
    """How much worse than the price each fill is, in basis points."""
    spread_ticks: float | None = Field(None, ge=0)
    """An assumed spread from bid to ask, in ticks."""
    tick: float | None = Field(None, gt=0)
    """The smallest step of the price."""
    multiplier: float | None = Field(None, gt=0)
    """Units of the asset in one lot."""
    margin: float | None = Field(None, ge=0, le=1)
    """The share of a position's value that the account must hold."""
    stamp_duty_bps: float | None = Field(None, ge=0, le=1000)
    """A tax on sales alone, in basis points of the amount sold."""
    long_only: bool | None = None
    """Drop the signals that sell short."""
    t_plus_1: bool | None = None
    """What was bought cannot be sold before the next trading day."""


class ExecutionSettings(Settings):
    """When orders fill, what they cost and how large they are. By default: once they could, without fees."""

    delay: int = Field(0, ge=0, le=1_000_000)
    """How many bars after its signal an order fills. Entry and exit are delayed alike."""
    fill: Literal["attainable", "close", "next_open"] = "attainable"
    """`attainable` fills each symbol on a price that was really on offer after the signal, under its venue's
    rules. `close` fills at the close of the signal's bar, and `next_open` at the open of the next. `delay`
    moves any of them later."""
    latency_ms: float | None = Field(None, ge=0)
    """Fill on the quote that stood this many milliseconds after the close. It needs tick files, and must be
    shorter than a bar."""
    fee_bps: float = Field(0.0, ge=0, le=1000)
    """The fee for each side, in basis points of the amount traded."""
    fee_per_lot: float = Field(0.0, ge=0)
    """The fee for each side, in money for one lot. It adds to `fee_bps`."""
    close_today_fee_bps: float | None = Field(None, ge=0, le=1000)
    """Replaces `fee_bps` when a position is closed on the trading day that it was opened."""
    close_today_fee_per_lot: float | None = Field(None, ge=0)
    """Replaces `fee_per_lot` when a position is closed on the trading day that it was opened."""
    slippage_bps: float = Field(0.0, ge=0, le=1000)
    """How much worse than the price each fill is, in basis points. It adds to the spread."""
    cross_spread: bool = False
    """Buy at the ask and sell at the bid. A symbol without quotes then needs `spread_ticks`."""
    spread_ticks: float = Field(0.0, ge=0)
    """An assumed spread from bid to ask, in ticks. Each side pays half, unless it crosses a real quote."""
    stamp_duty_bps: float = Field(0.0, ge=0, le=1000)
    """A tax on sales alone, in basis points. Attainable fills always charge A-shares their duty."""
    impact: float = Field(0.0, ge=0, le=100)
    """Market impact: each fill is worse by this factor × volatility × √(order ÷ volume). Volatility and
    volume are those of the last 100 bars. 1 is a usual factor."""
    max_participation: float | None = Field(None, gt=0, le=1)
    """The share of the quoted size, or else of a bar's volume, that can fill in one bar. The rest waits."""
    long_only: bool = False
    """Drop the signals that sell short. Attainable fills always drop them for mainland A-shares."""
    t_plus_1: bool = False
    """What was bought cannot be sold before the next trading day. Attainable fills always apply this to
    mainland A-shares."""
    tick: float | None = Field(None, gt=0)
    """The smallest step of the price. Known for Chinese futures."""
    multiplier: float | None = Field(None, gt=0)
    """Units of the asset in one lot. Known for Chinese futures, and otherwise 1."""
    margin: float | None = Field(None, ge=0, le=1)
    """The share of a position's value that equity must cover. Entries are cut to fit. The default
    is 1, or just low enough to allow `leverage` and `strategy.max_gross`."""
    products: dict[str, ProductSettings] = Field(default_factory=dict)
    """Costs and contract terms that override the keys above, by symbol (`rb2405`) or product code (`rb`)."""
    capital: float = Field(1e6, ge=1, le=1e15)
    """The starting equity. Weights are shares of this sum throughout: profit is not reinvested."""
    leverage: float = Field(1.0, gt=0, le=1000)
    """Multiplies every target weight, after the caps."""
    whole_lots: bool = False
    """Round each position towards zero to a whole number of lots."""
    paper_accounting: bool = False
    """Also count profit as the paper does: one unit on every trigger, without costs, for the pairs with a
    raw p-value under 1% and under 5%."""
    targets: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols that may be held, as names or patterns. Default: those of `research.targets`."""

    @property
    def bars_to_fill(self) -> int:
        """The engine's `delay`: how many more bars of the session an order needs after its signal."""
        wait = self.delay + (self.fill == "next_open" or bool(self.latency_ms))
        return max(wait, self.fill == "attainable")

    @model_validator(mode="after")
    def _one_fill_price(self) -> Self:
        if self.latency_ms and self.fill == "next_open":
            raise ValueError("latency_ms and fill: next_open each choose the fill price. Keep one of them")
        return self
