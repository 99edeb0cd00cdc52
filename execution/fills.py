"""The fill model: whether a bar lets an order trade, at which price, and for how much.

The account asks it about one bar, and `outcomes.py` about many at once. See `Prices`.
"""

from dataclasses import replace
from math import inf, nan, sqrt
from typing import Any, Literal

import numpy as np

from tailedge.core.bars import Floats
from tailedge.execution.instrument import CLOSE, LATE_QUOTE, FillType, Instrument
from tailedge.execution.market_state import WILD, Offer, Prices, opens_on_old_scale, where

Moment = Literal["open", "worst", "close"]

NO_VOLUME = 1e-20  # Tongdaxin writes a suspended bar's volume as a denormal, such as 5.9e-39.
_PARTICIPATION = 0.1
_ADJUSTED_ROUNDING = 0.001  # Adjusted prices were rounded to the cent on another scale.
# A futures limit is set from the settlement price, which the bars lack, and the narrowest are near 3%.
_LEAST_MOVE = {"china": 0.025, "possible": 0.04, "none": inf}


def offer(prices: Prices, instrument: Instrument) -> Offer:
    """Nothing trades where the price is missing, stale or suspended, nor on the sealed side of a limit."""
    fill, close = instrument.fill, prices.field("close")
    price, adjustment = fill_price(prices, fill), prices.mark / close
    if instrument.any_price:
        return Offer(price, price * close / close, price * close / close, adjustment)
    bid, ask = _standing_quote(prices, fill)
    quoted = prices.quoted | (fill is LATE_QUOTE)
    buy, sell = price + instrument.half_spread, price - instrument.half_spread
    if instrument.cross_spread and fill.at_open:
        # No quote is recorded at the open, so only the width of the last one counts.
        buy, sell = (
            where(bid < ask, price + (ask - bid) / half, own) for half, own in ((2, buy), (-2, sell))
        )
    elif instrument.cross_spread:
        buy, sell = where(quoted, ask, buy), where(quoted, bid, sell)
    priced = where(quoted, (bid >= ask) ^ True, bool(instrument.half_spread) or not instrument.cross_spread)
    usable = priced & (price > 0) & (close > 0) & ((_idle(prices, instrument, price) | (sell <= 0)) ^ True)
    # A quote shows a sealed limit by itself, unless it is older than the fill.
    sealed = _sealed_side(prices, instrument, price, adjustment, usable & ((quoted ^ True) | fill.at_open))
    can_buy = usable & (sealed <= 0) & ((quoted ^ True) | (ask > 0))
    can_sell = usable & (sealed >= 0) & ((quoted ^ True) | (bid > 0))
    if fill.at_open:
        # An open far from the closes on both its sides may be a bad print. It counts only against an order.
        before = prices.mark_before / adjustment
        can_buy &= ((price * WILD < close) & (price * WILD < before)) ^ True
        can_sell &= ((price > close * WILD) & (price > before * WILD)) ^ True
    return Offer(
        price,
        where(can_buy, buy * (1 + instrument.slippage), nan),
        where(can_sell, sell * (1 - instrument.slippage), nan),
        adjustment,
    )


def level_offer(prices: Prices, instrument: Instrument, side: Any, level: Any, stopped: Any) -> Offer:
    """What closing a position of this side gets at a stop or a take-profit: the usual costs, around that."""
    close, in_bar = prices.field("close"), stopped & (level != prices.field("open"))
    level = where(instrument.stops_at_close & in_bar & (side * close < side * level), close, level)
    return offer(prices, replace(instrument, fill=CLOSE)).moved_to(level)


def fill_price(prices: Prices, fill: FillType) -> Any:
    """The price before any cost."""
    field = prices.field
    if fill.at_open:
        price = where(opens_on_old_scale(prices), field("open") / field("share_ratio"), field("open"))
        # The step into a roll's bar is dropped whole, so its open has no place on the roll-free scale.
        return where(field("roll") == 1, nan, price)
    if fill is LATE_QUOTE:
        bid, ask = map(field, fill.quote)
        return where(bid > 0, where(ask > 0, (bid + ask) / 2, bid), ask)
    return field("close")


def _standing_quote(prices: Prices, fill: FillType) -> tuple[Any, Any]:
    bid, ask = map(prices.field, fill.quote)
    if not fill.at_open:
        return bid, ask
    # Going by this bar's own close would spare an order the bars that end at a limit.
    old_bid, old_ask = map(prices.before, fill.quote)
    known = (old_bid > 0) | (old_ask > 0)
    return where(known, old_bid, bid), where(known, old_ask, ask)


def _idle(prices: Prices, instrument: Instrument, price: Any) -> Any:
    """Whether the symbol is suspended, or the bar has no sign that anyone could trade at its price."""
    field, needs = prices.field, instrument.needs_change
    volume, moved = field("volume"), abs(prices.mark - prices.mark_before) > 1e-12 * prices.mark
    traded = volume > NO_VOLUME
    without_volume = prices.counted if needs == "never" else price == field("close")
    stale = needs == "always" or (traded ^ True) & ((volume == volume) | without_volume)
    idle = (field("suspended") == 1) | ((moved ^ True) & stale)
    if instrument.capped and traded is not True:
        offered = not instrument.fill.at_open and (field("bid_size") > 0) | (field("ask_size") > 0)
        return idle | (prices.counted & ((traded | offered) ^ True))
    return idle


def _sealed_side(prices: Prices, instrument: Instrument, price: Any, adjustment: Any, asked: Any) -> Any:
    """1 at the upper limit, -1 at the lower one, else 0. Stated limits decide; without them, the bars do."""
    field = prices.field
    upper, lower = field("upper_limit"), field("lower_limit")
    stated = asked * (1 * (price >= upper * (1 - 1e-6)) - (price <= lower * (1 + 1e-6)))
    move = price * adjustment / prices.mark_yesterday - 1
    least = _LEAST_MOVE["china" if instrument.price_limit else instrument.price_limits]
    sealed = asked & (abs(move) >= least) & (((upper > 0) | (lower > 0)) ^ True)
    if sealed is False or not np.any(sealed):
        return stated
    side = where(move > 0, 1, -1)
    if instrument.price_limit:
        slack = np.maximum(0.51 * instrument.tick * (1 + move) / price, _ADJUSTED_ROUNDING)
        # Any share may be under special treatment, unless it has traded beyond that limit. An order at the
        # open cannot know what comes later in its bar.
        beyond = not instrument.fill.at_open and where(move > 0, field("high") > price, field("low") < price)
        special = (abs(abs(move) - instrument.special_limit) <= slack) & (beyond ^ True)
        return stated + side * (sealed & (special | (abs(abs(move) - instrument.price_limit) <= slack)))
    flat = where(
        field("high") + field("low") > 0, field("high") == field("low"), field("open") == field("close")
    )
    if np.any(sealed := np.array(sealed & flat)):
        today = prices.today(sealed) * np.asarray(side)[sealed][:, None]
        # Where limits are not the rule, a single flat bar is more likely a single trade.
        lasting = (
            (instrument.price_limits == "china") | np.isnan(today[:, -2]) | (today[:, -2] == today[:, -1])
        )
        sealed[sealed.copy()] = lasting & (today[:, -1] == np.fmax.reduce(today, axis=1))
    return stated + side * sealed


def mark_at(prices: Prices, units: float, when: Moment) -> float:
    """A position's mark at the bar's open, at its close, or where it stood worst."""
    field = prices.field
    # Where the scale changed, a high or a low may be on either side of that.
    if not field("close") > 0 or field("share_ratio") > 0 or field("roll") == 1:
        return float(prices.mark)
    names = ("low" if units > 0 else "high", "close") if when == "worst" else (when,)
    known = [field(name) * prices.mark / field("close") for name in names if field(name) > 0]
    return float((min if units > 0 else max)(known, default=prices.mark_before))


def largest_order(prices: Prices, instrument: Instrument, amount: Any) -> Any:
    """The real units that one bar can take: of the size quoted on that side, or else of its volume."""
    share, field = instrument.max_participation, prices.field
    quoted = nan if instrument.fill.at_open else where(amount > 0, field("ask_size"), field("bid_size"))
    size = where(quoted == quoted, quoted * (share or 1.0), field("volume") * (share or _PARTICIPATION))
    unknown = 0.0 if share else where(prices.counted, 0.0, inf)
    return where(size == size, instrument.units(size, field("close")), unknown)


def square_root_impact(
    marks: Floats, volumes: Floats, instrument: Instrument, units: float, price: float
) -> float:
    """Volatility × √(units ÷ volume) over recent bars, as a fraction of the price. NaN without volumes.

    Both are for one bar. Over n bars the first grows by √n and the second by n, so the bar size cancels.
    """
    steps, volumes = np.diff(marks) / marks[:-1], volumes[np.isfinite(volumes)]
    steps = steps[np.isfinite(steps)]
    if not (len(steps) and volumes.sum() > NO_VOLUME):
        return nan
    return sqrt(float(np.mean(steps**2)) * units / instrument.units(float(volumes.mean()), price))


def fill_cost(fill: Any) -> Any:
    """The fees, spread, slippage and impact of one fill, or of each in a record array."""
    return fill.fees + fill.amount * (fill.price - fill.mid)


def holding_return(entry: Any, exit_: Any) -> Any:
    """What a long position earns between two prices, or arrays of them, as a fraction."""
    return exit_ / entry - 1
