"""For each symbol, the best price that was really on offer after a signal, and the venue's own rules.

A recorded close may be a bounce, a stale trade or a bad print, and nobody can trade on it. A quote that is
crossed, or a trade made after the signal, can be relied on. `feeds/habits.py` learns which a symbol has.
"""

from dataclasses import replace
from typing import Any, Literal

from tailedge.execution.instrument import CLOSE, LATE_QUOTE, NEXT_OPEN, Instrument
from tailedge.execution.market_state import where

PriceKind = Literal["late quotes", "quotes", "opens", "closes"]


def attainable(stated: Instrument, quoted: Any, real_opens: Any, spread: Any) -> Instrument:
    """The configured instrument, filled no sooner, no cheaper and no larger than the bars can bear out."""
    venue = stated.venue
    stated = replace(
        stated,
        long_only=stated.long_only or venue.shortable is False,
        t_plus_1=venue.t_plus_1,
        stamp_duty=venue.stamp_duty,
        capped=venue.counts_size,
        stops_at_close=True,
    )
    if stated.fill is LATE_QUOTE:
        return replace(stated, cross_spread=True)
    if quoted:
        return replace(
            stated, fill=NEXT_OPEN if stated.fill.at_open and real_opens else CLOSE, cross_spread=True
        )
    # A close that comes after a delay is already later than the signal.
    at_open = real_opens and (stated.fill.at_open or not stated.delay)
    return replace(
        stated,
        fill=NEXT_OPEN if at_open else CLOSE,
        delay=stated.delay if at_open or stated.trusted else max(stated.delay, 1),
        cross_spread=False,
        needs_change="without volume" if stated.needs_change == "never" else stated.needs_change,
        # Slippage often stands in for the spread, so it counts towards the estimate.
        slippage=where(spread / 2 * (not stated.half_spread) > stated.slippage, spread / 2, stated.slippage),
    )


def proving(stated: Instrument, *, late_quotes: bool, bars_late: int) -> Instrument:
    """The configured instrument, kept from the first price after a trigger, which may be an old one.

    So may any price that has not changed. With `bars_late` of 0 the user has vouched for them.
    """
    changes = [
        (day, proving(own, late_quotes=late_quotes, bars_late=bars_late)) for day, own in stated.changes
    ]
    own = replace(stated, changes=tuple(changes), needs_change="always" if bars_late else "never")
    if late_quotes and not stated.lag:
        return replace(own, fill=LATE_QUOTE)
    delay = max(stated.delay, bars_late)
    return replace(own, delay=delay, resting=own.resting and own.resting._replace(delay=delay))


def prices_of(instrument: Instrument) -> PriceKind:
    """What an attainable instrument fills on."""
    if instrument.cross_spread:
        return "late quotes" if instrument.fill is LATE_QUOTE else "quotes"
    return "opens" if instrument.fill.at_open else "closes"
