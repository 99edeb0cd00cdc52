"""Each signal as a trade of its own, under the fill model: what it would earn, and what it would cost."""

from collections.abc import Sequence
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Floats
from tailedge.execution.fills import Quote, holding_return, quote
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument
from tailedge.strategies.protocol import Signal


class TradeReturns(NamedTuple):
    """Fractions of the entry price, one for each signal. NaN where the signal could not be entered."""

    gross: Floats
    costs: Floats
    """Fees, duty, spread and slippage, in and out. Impact depends on the size, and is left out."""


def trade_returns(
    history: PriceHistory, signals: Sequence[Signal], instruments: Sequence[Instrument]
) -> TradeReturns:
    """Unlike `signal_returns`, it takes only prices that the account would: none stale, sealed or forbidden.

    An entry waits while its hold lasts. An exit waits for as long as it must, and else takes the last close.
    """
    rows, columns, holds = history.locate(signals)
    directions = np.array([signal.direction for signal in signals], np.int64)
    begins, ends = history.held_rows(rows, columns, holds, instruments)
    orders, which = np.unique(np.stack([begins, ends, columns, directions]), axis=1, return_inverse=True)
    market = _Market(history, instruments)
    found = np.array([market.trade(*order) for order in orders.T.tolist()]).reshape(-1, 2)
    return TradeReturns(*found[which.ravel()].T)


class _Market:
    def __init__(self, history: PriceHistory, instruments: Sequence[Instrument]) -> None:
        self._history, self._instruments, self._rows = history, instruments, len(history.bars)
        self._state = lru_cache(maxsize=256)(history.state)
        self._quote = lru_cache(maxsize=4096)(self._look_up)
        # For a column and side: a span of rows that offer nothing, and what the row after it offers.
        self._waits: dict[tuple[int, int], tuple[int, int, Quote | None]] = {}

    def trade(self, begin: int, end: int, column: int, direction: int) -> tuple[float, float]:
        instrument, history = self._instruments[column], self._history
        if direction < 0 and instrument.long_only:
            return nan, nan
        entered, entry = self._first_offer(begin, column, direction)
        if entry is None or entered >= min(end, self._rows - 1):
            return nan, nan
        if instrument.t_plus_1:
            end = max(end, int(history.next_day(np.array(entered))))
        left, exit_ = self._first_offer(end, column, -direction)
        paid = self._cost(entered, column, direction, entry, same_day=False)
        start, finish = entry.price * entry.adjustment, history.marks.item(-1, column)
        if exit_ is not None:
            same_day = history.days.item(left) == history.days.item(entered)
            paid += self._cost(left, column, -direction, exit_, same_day=same_day)
            finish = exit_.price * exit_.adjustment
        if history.jumps:
            finish *= history.booked(column, *np.array([[entered], [left], [direction]])).item()
        return direction * holding_return(start, finish), paid / start

    def _cost(self, row: int, column: int, side: int, offer: Quote, *, same_day: bool) -> float:
        day, price = self._history.days.item(row), offer.for_order(side)
        fees: float = (
            self._instruments[column].on(day).fees(1.0, price, same_day, sold_on=day if side < 0 else None)
        )
        return (fees + abs(price - offer.price)) * offer.adjustment

    def _look_up(self, row: int, column: int) -> Quote | None:
        state = self._state(row)
        return quote(state, column, self._instruments[column].on(state.day))

    def _first_offer(self, start: int, column: int, side: int) -> tuple[int, Quote | None]:
        first, row, found = self._waits.get((column, side), (0, -1, None))
        if first <= start <= row:
            return row, found
        row, found = self._rows, None
        for candidate in range(start, self._rows):
            if not isnan(self._history.bars.close.item(candidate, column)):
                offer = self._quote(candidate, column)
                if offer is not None and not isnan(offer.for_order(side)):
                    row, found = candidate, offer
                    break
        self._waits[column, side] = start, row, found
        return row, found
