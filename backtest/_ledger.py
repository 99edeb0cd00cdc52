"""An account's fills over a block of bars, and the equity that they lead to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats
from tailedge.core.calendars.base import NEVER
from tailedge.core.progress import Progress, silent
from tailedge.execution.account import Account, Fill, Obstacles
from tailedge.execution.fills import fill_cost
from tailedge.execution.history import PriceHistory, Rows
from tailedge.execution.instrument import Instrument
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

_LABEL = "Filling the orders"
_TURNS_PER_UPDATE = 2000

FILL = np.dtype([("row", np.intp), ("column", np.intp), *((name, float) for name in Fill._fields[2:])])
"""`Fill`, with the row in place of the clock."""


@dataclass(frozen=True, eq=False)
class Ledger:
    """An account's fills, in time order.

    Its sums serve the many reruns of a verdict or a sweep, which need no vectorbt. The figures that a
    backtest reports come from vectorbt, and are checked against these.
    """

    history: PriceHistory
    fills: NDArray[np.void]
    capital: float
    obstacles: Obstacles = field(default_factory=Obstacles)
    jumps: Sequence[tuple[int, int, float]] = ()
    """The row, column and factor of each jump of scale that this account took for a real move."""

    @cached_property
    def marks(self) -> Floats:
        """The history's marks with those jumps put back. The fills are on this scale."""
        return with_jumps(self.history.marks, self.jumps)

    @cached_property
    def equity(self) -> Floats:
        """At every close."""
        return self._equity_at(np.arange(len(self.history.bars)))

    @cached_property
    def daily(self) -> Floats:
        """Each trading day's profit as a share of the capital."""
        closes = self._equity_at(self.history.bars.day_starts[1:] - 1)
        return np.diff(closes, prepend=self.capital) / self.capital

    @property
    def total_return(self) -> float:
        return float(self.daily.sum())

    @property
    def profit(self) -> float:
        return self.total_return * self.capital

    @property
    def costs(self) -> float:
        """Fees, spread and slippage."""
        return float(np.sum(fill_cost(self.fills.view(np.recarray))))

    @cached_property
    def daily_traded(self) -> Floats:
        """The value bought and sold on each trading day."""
        starts = self.history.bars.day_starts
        days = np.searchsorted(starts, self.fills["row"], side="right") - 1
        values = np.abs(self.fills["amount"]) * self.fills["mid"]
        return np.bincount(days, values, len(starts) - 1).astype(np.float64)

    @property
    def traded(self) -> float:
        return float(self.daily_traded.sum())

    def _equity_at(self, rows: Rows) -> Floats:
        fills = self.fills
        first = np.searchsorted(rows, fills["row"])
        paid = np.bincount(first, fills["amount"] * fills["price"] + fills["fees"], len(rows))
        equity: Floats = self.capital - np.cumsum(paid, dtype=np.float64)
        order = np.argsort(fills["column"], kind="stable")
        columns, bounds = np.unique(fills["column"][order], return_index=True)
        for column, own in zip(columns.tolist(), np.split(order, bounds[1:]), strict=False):
            start = first[own[0]]
            held = np.repeat(fills["position"][own], np.diff(first[own], append=len(rows)))
            equity[start:] += held * self.marks[rows[start:], column]
        return equity


def with_jumps(marks: Floats, jumps: Sequence[tuple[int, int, float]]) -> Floats:
    marks = marks.copy() if jumps else marks
    for row, column, factor in jumps:
        marks[row:, column] *= factor
    return marks


def settle(
    history: PriceHistory,
    signals: Sequence[Signal],
    instruments: Sequence[Instrument],
    strategy: StrategySettings,
    execution: ExecutionSettings,
    progress: Progress = silent,
) -> Ledger:
    """Run an account over the history. It visits only bars where a hold begins or ends, or an order waits."""
    account = Account(strategy, execution)
    for symbol, instrument in zip(history.bars.symbols, instruments, strict=True):
        account.add_symbol(symbol, instrument)
    rows, columns, holds = history.locate(signals)
    held = np.array(history.held_rows(rows, columns, holds, instruments))
    for signal, (begin, end) in zip(signals, np.append(history.clock, NEVER)[held].T.tolist(), strict=True):
        account.submit(signal, begin, end - begin)

    to_meet, jumps = history.jumps[::-1], []
    turns = np.union1d(held, np.array([row for row, _, _ in to_meet], np.intp))
    turns = turns[turns < len(history.clock)]
    fills: list[Fill] = []
    for done, (turn, next_turn) in enumerate(pairwise([*turns.tolist(), len(history.clock)])):
        if not done % _TURNS_PER_UPDATE:
            progress(_LABEL, done, len(turns))
        while to_meet and to_meet[-1][0] == turn:
            _, column, jump = to_meet.pop()
            if (factor := account.meet_jump(column, jump)) != 1:
                jumps.append((turn, column, factor))
        account.advance(history.clock.item(turn))
        for row in range(turn, next_turn):
            if not account.waiting:
                break
            fills += account.fill(history.state(row))
    if len(turns):
        progress(_LABEL, len(turns), len(turns))

    records = np.array(fills, FILL)
    records["row"] = np.searchsorted(history.clock, records["row"])
    # The account changed the size of such a position. vectorbt must see its price change instead.
    for row, column, factor in jumps:
        later = (records["column"] == column) & (records["row"] >= row)
        for name, power in (("price", 1), ("mid", 1), ("amount", -1), ("position", -1)):
            records[name][later] *= factor**power
    return Ledger(history, records, execution.capital, account.obstacles, jumps)
