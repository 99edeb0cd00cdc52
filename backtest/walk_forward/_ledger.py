"""An account's fills over a block of bars, and the equity that they lead to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats, Indices
from tailedge.execution.book import Book
from tailedge.execution.fills import fill_cost
from tailedge.execution.history import PriceHistory
from tailedge.execution.orders import AccountState, Booked, Carry, Entry, Fill, Obstacles
from tailedge.execution.outcomes import Offers
from tailedge.execution.replay import Replay
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

FILL = np.dtype([("row", np.intp), ("column", np.intp), *((name, float) for name in Fill._fields[1:])])
"""`Fill`, after its row."""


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
    ruined_at: int | None = None
    """The row on which it lost all its capital."""
    carry: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """For each cash flow of holding: its row, and then as in `Carry`."""

    @cached_property
    def without_costs(self) -> "Ledger":
        """The same trades at the prices before any cost, and without funding."""
        if not (self.costs or len(self.carry)):
            return self
        fills = self.fills.copy()
        fills["price"], fills["fees"], fills["carry"] = fills["mid"], 0.0, 0.0
        return replace(self, fills=fills, carry=self.carry[:0])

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
        """Fees, spread, slippage and the interest on shorts."""
        return float(np.sum(fill_cost(self.fills.view(np.recarray)))) + self.interest

    @property
    def funding(self) -> float:
        """Received, less paid."""
        return float(self.carry[:, 1].sum())

    @property
    def interest(self) -> float:
        return 0.0 - float(self.carry[:, 2].sum())

    def carried(self, rows: Indices) -> Floats:
        """The cash flows of holding, up to each of these rising rows."""
        return np.cumsum(
            np.bincount(rows.searchsorted(self.carry[:, 0]), self.carry[:, 1:].sum(axis=1), len(rows)),
            dtype=float,
        )

    @property
    def gains(self) -> Floats:
        """For each fill, what the position that it left made before costs, until its symbol's next fill."""
        fills = self.fills
        order, until = np.argsort(fills["column"], kind="stable"), self.marks[-1, fills["column"]]
        same = np.diff(fills["column"][order]) == 0
        until[order[:-1][same]] = fills["mid"][order[1:][same]]
        gains: Floats = fills["position"] * (until - fills["mid"]) + fills["conversion"]
        return gains

    @property
    def exposure(self) -> dict[str, float]:
        """The mean value held, as a share of the capital: `net` of shorts, and `gross`."""
        fills, count = np.sort(self.fills, order=["column", "row"]), len(self.history.bars)
        until = np.where(np.diff(fills["column"], append=-1) == 0, np.roll(fills["row"], -1), count)
        held = fills["position"] * fills["mid"] * (until - fills["row"]) / (count * self.capital)
        return {"net": float(held.sum()), "gross": float(np.abs(held).sum())}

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

    def _equity_at(self, rows: Indices) -> Floats:
        fills = self.fills
        first = np.searchsorted(rows, fills["row"])
        paid = np.bincount(
            first, fills["amount"] * fills["price"] + fills["fees"] - fills["conversion"], len(rows)
        )
        equity: Floats = self.capital - np.cumsum(paid, dtype=np.float64) + self.carried(rows)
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


class Records:
    """Collects what an account does, bar by bar."""

    def __init__(self) -> None:
        self._fills: list[tuple[float, ...]] = []
        self._jumps: list[tuple[int, int, float]] = []
        self._carry: list[tuple[float, ...]] = []
        self._scales: dict[int, float] = {}

    def add(self, row: int, done: Sequence[Entry]) -> None:
        # At a jump the account changes the size of a position. vectorbt must see its price change instead.
        for one in done:
            if isinstance(one, Carry):
                self._carry.append((row, *one))
                continue
            scale = self._scales.get(one.column, 1.0)
            if isinstance(one, Booked):
                self._scales[one.column] = scale * one.factor
                self._jumps.append((row, *one))
            else:
                column, amount, price, fees, mid, position, *foreign = one
                self._fills.append(
                    (
                        row,
                        column,
                        amount / scale,
                        price * scale,
                        fees,
                        mid * scale,
                        position / scale,
                        *foreign,
                    )
                )

    def ledger(self, offers: Offers, account: AccountState) -> Ledger:
        ruined_at = int(self._fills[-1][0]) if account.ruined else None
        fills, capital = np.array(self._fills, FILL), offers.execution.capital
        return Ledger(
            offers.history,
            fills,
            capital,
            account.obstacles,
            self._jumps,
            ruined_at,
            np.reshape(self._carry, (-1, 3)),
        )


def settle(offers: Offers, signals: Sequence[Signal], strategy: StrategySettings) -> Ledger:
    """The loop from the holds on, for known signals. It passes over the bars where nothing can happen."""
    history, market, records = offers.history, Replay(offers), Records()
    book = Book(market, strategy, offers.execution)
    account, (rows, columns, holds) = book.account, history.locate(signals)
    given: dict[int, list[Signal]] = {}
    for row, signal in zip(rows.tolist(), signals, strict=True):
        given.setdefault(row, []).append(signal)
    halts, count = set(offers.halted_rows.tolist()), len(history.bars)
    turns = sorted(
        {*given, *history.rows_after(rows, columns, holds).tolist(), *halts, *market.jump_rows, count}
    )
    for turn, next_turn in pairwise(turns):
        for row in range(turn, next_turn):
            market.go_to(row)
            book.take(book.allowed(given[row]) if row in given else (), market.value)
            records.add(row, account.meet(market))
            if row in halts:
                book.drop()
            if account.state.ruined:
                account.state.obstacles.entries_without_equity = int(np.count_nonzero(rows > row))
                return records.ledger(offers, account.state)
            if not (account.busy or book.netting.has_levels):
                break
    return records.ledger(offers, account.state)
