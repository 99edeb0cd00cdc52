"""Funding: from a symbol's settlements, or from a column beside its prices, to what each bar pays."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars, Floats
from tailedge.core.calendars.base import NEVER
from tailedge.core.time import HOUR, Times, format_time
from tailedge.errors import DataError

_SHORTEST, _LONGEST = HOUR, 8 * HOUR  # From one settlement to the next.
_LARGEST = 0.1  # At one settlement.
_BITS = 21  # A run of changes that chance gives once in 2**21 shows a longer interval.


def check_rates(place: str, times: Times, rates: Floats, span: int = _SHORTEST) -> None:
    """Refuse a rate that no venue charges within `span`."""
    for at in np.flatnonzero(np.abs(rates) > _LARGEST * max(span / _SHORTEST, 1))[:1]:
        raise DataError(
            f"{place}: the funding rate at {format_time(times.item(at))} is {rates[at]:g}, which is "
            f"{rates[at]:.0%} of the position. Write a rate of 0.01% as 0.0001, or with its % sign."
        )


def paid_by_bar(times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    """The sum of the settlements since the close before. NaN where one of them is evidently missing."""
    steps = np.diff(times)
    around = np.pad(steps, 1, constant_values=_LONGEST)
    # A step that is longer than both its neighbours is a gap, and not a change of interval.
    usual = np.minimum(np.minimum(steps, np.maximum(around[:-2], around[2:])), _LONGEST)
    first, last = usual[[0, -1]] if len(usual) else (_SHORTEST, _SHORTEST)
    gaps = steps > usual
    due = (times[:-1] + usual)[gaps]
    starts = np.r_[-NEVER, due, times[-1] + last]
    ends = np.r_[times[0] - first, np.maximum(due, (times[1:] - usual)[gaps]), NEVER]
    opens = np.append(closes[0] - bar, closes[:-1])
    unknown = starts[ends.searchsorted(opens, "right")] <= closes
    return np.where(unknown, np.nan, _summed(times, rates, closes, bar))


def settle_column(bars: Bars, place: str, *, at_open: bool) -> Bars:
    """The bars, with the column that their rows gave turned into what each of them pays."""
    if bars.funding_rate is None:
        return bars
    paid, bar = np.full(bars.close.shape, np.nan), bars.bar_ns
    for column in np.flatnonzero(~np.isnan(bars.funding_rate).all(axis=0)):
        rows, where = ~np.isnan(bars.close[:, column]), f"{place}, {bars.symbols[column]}"
        closes, rates = bars.times[rows], bars.funding_rate[rows, column]
        # A rate was joined to its row by the time that is written there.
        times = closes - bar * (at_open and bar <= _LONGEST)
        check_rates(where, times, rates, bar)
        paid[rows, column] = _from_rows(where, times, rates, closes, bar)
    return replace(bars, funding_rate=paid)


def _from_rows(place: str, times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    known, adjacent = ~np.isnan(rates), np.diff(closes) <= bar
    charged = np.abs(rates) > 0
    if bar < _LONGEST and 2 * np.sum(charged[1:] & charged[:-1] & adjacent) >= max(charged.sum(), 3):
        changes = times[1:][adjacent & (np.abs(np.diff(rates)) > 0)]
        if bar <= HOUR // 4:  # A settlement that was stamped a moment late shows one row late.
            changes = changes - bar * (changes % HOUR == bar)
        if (interval := _interval(place, changes, bar)) > bar:
            slots, lasts = np.unique((times[known][::-1] - changes[0]) // interval, return_index=True)
            settled = changes[0] // HOUR * HOUR + slots * interval
            return paid_by_bar(settled, rates[known][::-1][lasts], closes, bar)
    if bar < HOUR:
        times = np.where(closes % HOUR, times, closes)  # Settlements are on the hour.
    pairs = known[1:] & known[:-1] & adjacent
    unbroken = pairs.any() and (np.diff(np.flatnonzero(known)) == 1).all()
    if bar < _LONGEST and not unbroken and not (pairs & ~(charged[1:] & charged[:-1])).any():
        return paid_by_bar(times[known], rates[known], closes, bar)
    # Where bars without a settlement say 0, a blank is a rate that is not known.
    paid = _summed(times, rates, closes, bar)
    if times[-1] < closes[-1] and (bar >= HOUR or not known[-1]):
        paid[-1] = np.nan
    return paid


def _interval(place: str, changes: Times, bar: int) -> int:
    """The time between settlements, by the times at which a rate that stands on every row changes."""
    steps = np.diff(changes)
    interval = int(np.gcd.reduce(steps, initial=_LONGEST))
    if interval < _SHORTEST:
        cause = "it changes between settlements, as a predicted rate does"
    # Changes that show a row late can make one step of a single bar, but never two in a row.
    elif interval not in (steps[1:][steps[:-1] == bar] if interval == bar else steps):
        cause = "it changes too seldom to show when it is settled"
    elif any(
        (pd.Series(steps % (interval << bits) == 0).rolling(_BITS // bits).min() == 1).any()
        for bits in (1, 2, 3)
        if interval << bits <= _LONGEST
    ):
        cause = "the time between its settlements varies"
    else:
        return interval
    raise DataError(
        f"{place}: the funding rate stands on every row, and {cause}. Give it only on the rows of "
        "settlements, or remove the column and name a table of settlements in data.funding."
    )


def _summed(times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    rows = np.append(closes[0] - bar, closes).searchsorted(times)
    return np.bincount(rows, rates, len(closes) + 2)[1:-1].astype(float)
