"""What each signal earned and cost on its own, before netting and caps."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.core.bars import Floats
from tailedge.core.time import DAY
from tailedge.execution.fill_types import CLOSE
from tailedge.execution.fills import holding_return
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument
from tailedge.strategies.protocol import Signal


def signal_returns(
    history: PriceHistory, signals: Sequence[Signal], instruments: Sequence[Instrument]
) -> Floats:
    """Direction times the target's return while held, as a fraction.

    A hold begins and ends at the first price from the time it is due; one that outlasts the data ends at
    the last close. A signal that was never held is NaN: no price came before its hold was over, or none
    came after its entry.
    """
    rows, columns, holds = history.locate(signals)
    begins, ends = history.held_rows(rows, columns, holds, instruments)
    returns = np.full(len(signals), np.nan)
    directions = np.array([signal.direction for signal in signals], np.int64)
    for column in np.unique(columns).tolist():
        own = np.flatnonzero(columns == column)
        prices = history.fill_prices(column, instruments[column].fill)
        priced = np.flatnonzero(prices > 0)
        prices = np.append(prices[priced], history.marks[-1, column])
        entry, leave = np.searchsorted(priced, begins[own]), np.searchsorted(priced, ends[own])
        held = (entry < leave) & (entry < len(priced) - 1)
        own, entry, leave, priced = own[held], entry[held], leave[held], np.append(priced, len(history.bars))
        jumped = history.booked(column, priced[entry], priced[leave], directions[own])
        returns[own] = holding_return(prices[entry], prices[leave] * jumped)
    returns *= directions
    returns += 0.0  # A short that earned nothing is 0, not -0.
    return returns


def mean_bps(returns: Floats) -> float | None:
    """The mean over the signals that were held, in basis points."""
    held = returns[~np.isnan(returns)]
    return float(held.mean() * 1e4) if len(held) else None


def next_fill_prices(history: PriceHistory, instruments: Sequence[Instrument]) -> Floats:
    """For each row and symbol, the first fill price from that row on; after the last one, the last close."""
    if all(instrument.fill == CLOSE for instrument in instruments) and not np.isnan(history.bars.close).any():
        return history.marks
    prices = np.empty(history.marks.shape)
    for column, last in enumerate(history.marks[-1].tolist()):
        own = pd.Series(history.fill_prices(column, instruments[column].fill))
        prices[:, column] = own.where(own > 0).bfill().fillna(last)
    return prices


def round_trip_costs(
    history: PriceHistory, signals: Sequence[Signal], instruments: Sequence[Instrument]
) -> Floats:
    """Each signal's cost in and out, as a fraction, at its own bar's spread: extremes widen it."""
    bars, (rows, columns, _) = history.bars, history.locate(signals)
    costs = np.empty(len(signals))
    for column, own, instrument in _by_terms(columns, history.days[rows], instruments):
        bid, ask = (getattr(bars, name) for name in instrument.fill.quote)
        prices = bars.close[rows[own], column]
        spreads = np.full(len(prices), 2 * instrument.half_spread)
        if instrument.cross_spread and bid is not None and ask is not None:
            quoted = ask[rows[own], column] - bid[rows[own], column]
            # A locked quote gives no fill, so its signal counts for nothing.
            unquoted = history.quoted_since[column] > history.clock[rows[own]]
            spreads = np.where(quoted > 0, quoted, np.where(unquoted, spreads, np.nan))
        fees = instrument.fees(2.0, prices, closed_today=float(bars.bar_ns < DAY))
        duty = instrument.duty(history.days.item(-1))
        costs[own] = (spreads + fees) / prices + 2 * instrument.slippage + duty
    return costs


def _by_terms(
    columns: NDArray[np.intp], days: NDArray[np.int64], instruments: Sequence[Instrument]
) -> Iterator[tuple[int, NDArray[np.intp], Instrument]]:
    """Signals that share a target and its terms: the column, their positions, and the instrument then."""
    for column in np.unique(columns).tolist():
        own, instrument = np.flatnonzero(columns == column), instruments[column]
        periods = np.searchsorted([change.day for change in instrument.changes], days[own], "right")
        for period in np.unique(periods):
            same = own[periods == period]
            yield column, same, instrument.on(days.item(same[0]))
