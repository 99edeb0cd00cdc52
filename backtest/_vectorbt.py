"""Every call to vectorbt. It takes and gives plain arrays, so that it can run in another process.

vectorbt has no multipliers, lots or margin, and refuses a purchase that its cash does not cover. So the
account sizes each position in units, vectorbt fills those targets with unlimited cash, and the portfolio
that values the fills starts from the real capital. Its cash may turn negative, which is borrowing.
"""

import gc
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.errors import ConfigError

# Those of `core.bars`, whose import the other process is spared.
Floats = NDArray[np.float64]
Records = NDArray[np.void]

# vectorbt keeps about ten arrays the size of the prices to value a portfolio, so it gets them in blocks.
_CELLS_PER_BLOCK = 500_000


def value_account(marks: Floats, fills: Records, capital: float) -> tuple[Floats, Records]:
    """The equity on each row of `marks`, and vectorbt's exit trades. The fills point into `marks`."""
    orders, equity, trades = order_records(fills), np.full(len(marks), capital), []
    width = max(1, _CELLS_PER_BLOCK // len(marks))
    for first in range(0, max(1, marks.shape[1]), width):
        own = orders[(first <= orders["col"]) & (orders["col"] < first + width)]
        own["col"] -= first
        close = _padded(marks[:, first : first + width])
        # Each column starts from no cash, so its value is its profit. A group would need Numba.
        block = portfolio_of(close, own, np.zeros(close.shape[1]), shared=False)
        equity += block.value().to_numpy().sum(axis=1)[: len(marks)]
        trades.append(block.exit_trades.values.copy())
        trades[-1]["col"] += first
        trades[-1]["exit_idx"] = np.minimum(trades[-1]["exit_idx"], len(marks) - 1)
        vars(block).clear()  # Its cached arrays refer back to it, and would wait for the collector.
    return equity, np.concatenate(trades)


def order_records(fills: Records) -> Records:
    """A ledger's fills as vectorbt fills them, with their rows as the index."""
    # Line n holds each symbol's nth order: the simulator visits every cell, and most bars have no order.
    orders = _with_flips_apart(fills[np.argsort(fills["column"], kind="stable")])
    columns = orders["column"]
    lines = np.arange(len(orders)) - np.searchsorted(columns, columns)
    # At least 2 by 2, since vectorbt takes a single row or column for a vector.
    shape = (max(2, lines.max(initial=0) + 1), max(2, columns.max(initial=0) + 1))

    def laid_out(field: str) -> Floats:
        matrix = np.full(shape, np.nan)
        matrix[lines, columns] = orders[field]
        return matrix

    simulated = import_vectorbt().Portfolio.from_orders(
        laid_out("mid"),
        size=laid_out("position"),
        size_type="targetamount",
        direction="both",
        price=laid_out("price"),
        fixed_fees=laid_out("fees"),
        init_cash=np.full(shape[1], np.inf),
        max_orders=max(1, len(orders)),
        **_PLAIN_FILLS,
    )
    records: Records = simulated.order_records.copy()
    if len(records) != len(orders):
        raise ConfigError(
            f"vectorbt refused {len(orders) - len(records)} of {len(orders)} orders, as it does a sale "
            "whose fee exceeds its value. Check execution.fee_per_lot against execution.multiplier."
        )
    # Added only now, since a small sale may bring a large position's funding.
    records["fees"] -= (laid_out("conversion") + laid_out("carry"))[records["idx"], records["col"]]
    records["idx"] = laid_out("row")[records["idx"], records["col"]]
    records = records[np.lexsort((records["col"], records["idx"]))]
    records["id"] = np.arange(len(records))
    return records


def _with_flips_apart(fills: Records) -> Records:
    """A flip's conversion and carry are the old trade's, and vectorbt would share them with the new one."""
    flips = (fills["conversion"] + fills["carry"] != 0) & (
        fills["position"] * (fills["position"] - fills["amount"]) < 0
    )
    parts, exits = np.repeat(fills, 1 + flips), np.flatnonzero(flips) + np.arange(flips.sum())
    parts["fees"][exits + 1] *= fills["position"][flips] / fills["amount"][flips]
    parts["fees"][exits] -= parts["fees"][exits + 1]
    parts["position"][exits] = parts["conversion"][exits + 1] = parts["carry"][exits + 1] = 0
    return parts


def _padded(marks: Floats) -> pd.DataFrame:
    """At least 2 by 2, as for the orders, and without gaps so that none needs filling."""
    close = np.ones((max(2, len(marks)), max(2, marks.shape[1])))
    close[:, : marks.shape[1]] = marks
    close[np.isnan(close)] = 1.0
    return pd.DataFrame(close, copy=False)


# Spelled out, because a user's `vectorbt.settings` would otherwise add costs or limits of their own.
_PLAIN_FILLS: dict[str, Any] = {
    "fees": 0.0,
    "slippage": 0.0,
    "min_size": 0.0,
    "max_size": np.inf,
    "size_granularity": np.nan,
    "reject_prob": 0.0,
    "lock_cash": False,
    "allow_partial": False,
    "raise_reject": False,
    "log": False,
    "cash_sharing": False,
    "call_seq": "default",
}


def portfolio_of(close: pd.DataFrame, orders: Records, cash: Floats, *, shared: bool, bar: Any = None) -> Any:
    """One portfolio with `shared` cash, or else one for each column, whose closes must have no gaps."""
    vbt = import_vectorbt()
    wrapper = vbt.ArrayWrapper.from_obj(close, freq=bar, group_by=shared or None)
    logs = np.empty(0, vbt.portfolio.enums.log_dt)
    return vbt.Portfolio(wrapper, close, orders, logs, cash, shared, fillna_close=shared)


def import_vectorbt() -> Any:
    # The import makes a great many objects and little garbage, so the collector's passes only slow it.
    collecting = gc.isenabled()
    gc.disable()
    try:
        import vectorbt
    finally:
        if collecting:
            gc.enable()
    return vectorbt
