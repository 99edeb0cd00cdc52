"""A ledger as vectorbt sees it: the equity and the trades that a backtest reports, and the portfolio."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest._vectorbt import order_records, portfolio_of, value_account
from tailedge.backtest.side_processes import start
from tailedge.backtest.walk_forward._ledger import Ledger
from tailedge.core.bars import Floats, Indices
from tailedge.errors import TailedgeError


def portfolio(ledger: Ledger) -> Any:
    """A `vectorbt.Portfolio` over every bar and symbol, with shared cash."""
    bars = ledger.history.bars
    close = pd.DataFrame(ledger.marks, bars.index, pd.Index(bars.symbols, name="symbol"))
    return portfolio_of(
        close, order_records(ledger.fills), np.array([ledger.capital]), shared=True, bar=bars.bar
    )


class Valuation:
    """vectorbt's figures for one ledger. If it has a process of its own, it starts at once."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self._rows = ledger, _busy_rows(ledger)
        marks, fills = ledger.marks, ledger.fills.copy()
        fills["row"] = np.searchsorted(self._rows, fills["row"])
        self._columns, fills["column"] = np.unique(fills["column"], return_inverse=True)
        whole = marks.shape == (len(self._rows), len(self._columns))
        busy = marks if whole else marks[np.ix_(self._rows, self._columns)]
        self._valued = cache(start(value_account, busy, fills, ledger.capital))

    @cached_property
    def equity(self) -> Floats:
        """At every close."""
        capital, count = self.ledger.capital, len(self.ledger.history.bars)
        equity = np.repeat(
            np.append(capital, self._valued()[0]), np.diff(self._rows, prepend=0, append=count)
        )
        # vectorbt has no cash flows between orders, so it gets a position's carry with the exit.
        fills = self.ledger.fills
        equity += self.ledger.carried(np.arange(count)) - np.cumsum(
            np.bincount(fills["row"], fills["carry"], count)
        )
        if not np.allclose(equity, self.ledger.equity, rtol=1e-7, atol=1e-7 * capital):
            raise TailedgeError(
                "vectorbt and the ledger disagree about the equity. This is a bug: report it."
            )
        return equity

    def trades(self) -> pd.DataFrame:
        """One row for each exit, whole or partial, and one for each position still open. Prices are real."""
        history, found, rows = self.ledger.history, self._valued()[1], self._rows
        column, entered, left = self._columns[found["col"]], rows[found["entry_idx"]], rows[found["exit_idx"]]
        closed = found["status"] == 1
        entry_scale = self.ledger.marks[entered, column] / history.bars.close[entered, column]
        last_priced = len(history.bars) - 1 - np.isfinite(history.bars.close[::-1]).argmax(axis=0)
        left = np.where(closed, left, last_priced[column])
        priced = left.copy()
        while (unpriced := np.isnan(history.bars.close[priced, column])).any():  # Ruin closes every position.
            priced -= unpriced
        exit_scale = self.ledger.marks[left, column] / history.bars.close[priced, column]
        # Each trade's last fill. vectorbt was given its conversion and carry among the fees.
        fills = self.ledger.fills[np.lexsort((self.ledger.fills["row"], self.ledger.fills["column"]))]
        places = fills["column"] * len(history.bars) + fills["row"]
        last = fills[places.searchsorted(column * len(history.bars) + left, "right") - 1]
        frame = pd.DataFrame(
            {
                "symbol": pd.Index(history.bars.symbols, dtype="str")[column],
                "direction": np.where(found["direction"] == 0, 1, -1),
                "entry_time": history.bars.index[entered],
                "exit_time": history.bars.index[left],
                "entry_price": found["entry_price"] / entry_scale,
                "exit_price": found["exit_price"] / exit_scale,
                "size": found["size"] * entry_scale / last["rate"],
                "fees": found["entry_fees"]
                + found["exit_fees"]
                + (last["conversion"] + last["carry"]) * closed,
                "profit": found["pnl"],
                "return_bps": found["return"] * 1e4,
                "closed": closed,
            }
        )
        return frame.sort_values(["entry_time", "symbol", "exit_time"], ignore_index=True)


def _busy_rows(ledger: Ledger) -> Indices:
    """The rows with an order or an open position, and the last. On any other the equity stands still."""
    orders, count = ledger.fills, len(ledger.history.bars)
    opened = (orders["position"] != 0).astype(int) - (orders["position"] != orders["amount"])
    busy = np.cumsum(np.bincount(orders["row"], opened, count)) > 0
    busy[orders["row"]] = busy[-1] = True
    return np.flatnonzero(busy)
