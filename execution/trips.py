"""Where each trade of the array form enters and leaves, by market order, by limit order or at a level."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.execution.fills import level_offer
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import Instrument
from tailedge.execution.resting import Reach, advance, placed, reach
from tailedge.strategies.levels import touch

Runs = list[tuple[int, int, Instrument]]
"""A symbol's spans of rows, each with its terms."""


class Leg(NamedTuple):
    """The entries, or the exits, of many trades."""

    rows: Indices
    """The row count where there is none."""
    prices: Floats
    """Before costs, on the scale of the marks."""
    rested: Any = False
    at_level: Any = False

    def unless(self, condition: Flags, other: "Leg") -> "Leg":
        return Leg(*(np.where(condition, theirs, own) for own, theirs in zip(self, other, strict=True)))


class Levels(NamedTuple):
    """Each trade's stop and take-profit, as real prices. NaN is none."""

    stop: Floats
    take_profit: Floats


class LimitTable:
    """By side (0 buys), column and row: what becomes of a limit order that joins the book at that close."""

    def __init__(self, history: PriceHistory) -> None:
        self._history, shape = history, (2, len(history.bars.symbols), len(history.bars) + 1)
        self.prices, self.filled = np.empty(shape), np.empty(shape, np.int32)
        self.expires, self.last_try = np.empty(shape[1:], np.int32), np.empty(shape, np.int32)
        """With `unfilled_exit: replace`, the row on which the order that fills is placed."""

    def tabulate(self, column: int, runs: Runs) -> None:
        history, count, resting = self._history, len(self._history.bars), runs[0][2].resting
        assert resting
        rows = np.arange(count)
        expires = history.rows_after(rows, np.full(count, column), np.full(count, resting.ttl))
        self.expires[column] = np.append(expires, count)
        spans = [(history.prices(np.arange(start, stop), column), own) for start, stop, own in runs]
        for at, side in enumerate((1, -1)):
            prices, queues = _joined(placed(*span, side) for span in spans)
            fresh, later = (_joined(reach(*span, side, fresh=own) for span in spans) for own in (True, False))
            filled, waiting, step = np.full(count + 1, count), rows, 0
            while len(
                waiting := waiting[waiting + (step := step + 1) <= np.minimum(expires[waiting], count - 1)]
            ):
                met = Reach(*(own[waiting + step] for own in (later if step > 1 else fresh)))
                volume, queues[waiting] = advance(side, prices[waiting], queues[waiting], met)
                filled[waiting[volume > 0]] = waiting[volume > 0] + step
                waiting = waiting[volume == 0]
            self.prices[at, column], self.filled[at, column] = np.append(prices, np.nan), filled
            tries = np.where(
                (filled < count) | (not resting.replaces_exit), np.arange(count + 1), self.expires[column]
            )
            while not np.array_equal(further := tries[tries], tries):
                tries = further
            self.last_try[at, column] = tries

    def leg(self, selling: Any, columns: Indices, rows: Indices) -> Leg:
        at = selling * 1, columns, rows
        return Leg(self.filled[at], self.prices[at], self.filled[at] < len(self._history.bars))


def touches(
    history: PriceHistory, runs: Sequence[Runs], trades: Sequence[Indices], levels: Levels
) -> tuple[Leg, Flags]:
    """The first bar that meets each trade's level, and whether that is its stop.

    `trades` are each one's trigger row, its hold's last row, its column and its direction. The price is NaN
    where nothing could be traded on that bar.
    """
    shape, count = trades[0].shape, len(history.bars)
    rows, lasts, columns, sides = (own.ravel() for own in trades)
    levels = Levels(*(np.broadcast_to(own, shape).ravel() for own in levels))
    met, prices, stopped = (
        np.full(len(rows), count),
        np.full(len(rows), np.nan),
        np.zeros(len(rows), np.bool_),
    )
    watched = np.flatnonzero((levels.stop > 0) | (levels.take_profit > 0))
    for column in np.unique(columns[watched]).tolist():
        waiting, step = watched[columns[watched] == column], 0
        while len(
            waiting := waiting[rows[waiting] + (step := step + 1) <= np.minimum(lasts[waiting], count - 1)]
        ):
            bar = history.prices(rows[waiting] + step, column)
            found = touch(bar.field, sides[waiting], *(own[waiting] for own in levels))
            done = waiting[found.met]
            met[done], prices[done], stopped[done] = (
                rows[done] + step,
                found.price[found.met],
                found.stopped[found.met],
            )
            waiting = waiting[~found.met]
        for start, stop, instrument in runs[column]:
            own = np.flatnonzero((columns == column) & (start <= met) & (met < stop))
            offered = level_offer(
                history.prices(met[own], column), instrument, sides[own], prices[own], stopped[own]
            )
            prices[own] = np.where(
                offered.for_order(-sides[own]) > 0, offered.price * offered.adjustment, np.nan
            )
    return Leg(met.reshape(shape), prices.reshape(shape), at_level=True), stopped.reshape(shape)


def _joined(parts: Iterator[tuple[Any, ...]]) -> list[Floats]:
    return [np.concatenate(own) for own in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)]
