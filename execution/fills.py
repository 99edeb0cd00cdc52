"""The fill model: whether a bar lets an order trade, at which price, and for how much.

The account asks it about one bar, and `outcomes.py` about many at once. See `Prices`.
"""

from math import inf, isnan, nan, sqrt
from typing import Any, Literal

import numpy as np

from tailedge.core.bars import Floats
from tailedge.execution.instrument import LATE_QUOTE, FillType, Instrument
from tailedge.execution.market_state import WILD, Offer, Prices, opens_on_old_scale, where

Moment = Literal["open", "worst", "close"]

_NO_VOLUME = 1e-20  # Tongdaxin writes a suspended bar's volume as a denormal, such as 5.9e-39.
_SHARE_LIMITS = (0.05, 0.1, 0.2, 0.3)
_CENT = 0.01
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
    """Whether the symbol is suspended, or the bar only repeats an old price without a trade."""
    volume = prices.field("volume")
    traded = (volume > _NO_VOLUME) | (abs(prices.mark - prices.mark_before) > 1e-12 * prices.mark)
    without_volume = price == prices.field("close") if instrument.needs_price_change else prices.counted
    return (prices.field("suspended") == 1) | ((traded ^ True) & ((volume == volume) | without_volume))


def _sealed_side(prices: Prices, instrument: Instrument, price: Any, adjustment: Any, asked: Any) -> Any:
    """1 at the upper limit, -1 at the lower one, else 0. Stated limits decide; without them, the bars do."""
    field = prices.field
    upper, lower = field("upper_limit"), field("lower_limit")
    stated = asked * (1 * (price >= upper * (1 - 1e-6)) - (price <= lower * (1 + 1e-6)))
    move = price * adjustment / prices.mark_yesterday - 1
    sealed = (
        asked & (abs(move) >= _LEAST_MOVE[instrument.price_limits]) & (((upper > 0) | (lower > 0)) ^ True)
    )
    if sealed is False or not np.any(sealed):
        return stated
    side, ranged = where(move > 0, 1, -1), field("high") + field("low") > 0
    flat = where(ranged, field("high") == field("low"), field("open") == field("close"))
    if instrument.share_limit:
        # The board's own limit counts on any bar. The others, such as 5% for a share under special
        # treatment, count on a flat one.
        slack, near = np.maximum(0.51 * _CENT * (1 + move) / price, _ADJUSTED_ROUNDING), False
        for limit in _SHARE_LIMITS:
            near = near | ((abs(abs(move) - limit) <= slack) & (flat | (limit == instrument.share_limit)))
        return stated + side * (sealed & near)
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


def largest_order(prices: Prices, instrument: Instrument, amount: float, share: float) -> float:
    """The real units that one bar can take: a share of the size quoted on that side, or of its volume."""
    size = nan if instrument.fill.at_open else prices.field("ask_size" if amount > 0 else "bid_size")
    size = prices.field("volume") if isnan(size) else size
    return 0.0 if isnan(size) else float(share * size * instrument.multiplier)


def square_root_impact(marks: Floats, volumes: Floats, instrument: Instrument, units: float) -> float:
    """Volatility × √(units ÷ volume) over recent bars, as a fraction of the price. NaN without volumes.

    Both are for one bar. Over n bars the first grows by √n and the second by n, so the bar size cancels.
    """
    steps, volumes = np.diff(marks) / marks[:-1], volumes[np.isfinite(volumes)]
    steps = steps[np.isfinite(steps)]
    if not (len(steps) and volumes.sum() > _NO_VOLUME):
        return nan
    return sqrt(float(np.mean(steps**2)) * units / (float(volumes.mean()) * instrument.multiplier))


def fill_cost(fill: Any) -> Any:
    """The fees, spread, slippage and impact of one fill, or of each in a record array."""
    return fill.fees + fill.amount * (fill.price - fill.mid)


def holding_return(entry: Any, exit_: Any) -> Any:
    """What a long position earns between two prices, or arrays of them, as a fraction."""
    return exit_ / entry - 1
