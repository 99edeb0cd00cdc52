"""Where markets are mixed, the next row may be another market's. These find a symbol's own."""

import numpy as np

from tailedge.core.bars import Bars, Flags, Floats, Indices, by_market
from tailedge.core.time import DAY


def own_rows(bars: Bars, rows: Indices, columns: Indices | int, ahead: Indices | int) -> Indices:
    """The rows that lie `ahead` bars of each column's market from these, kept within the data."""
    if not bars.calendar.is_mixed:
        return np.asarray(rows + ahead).clip(0, len(bars) - 1)
    rows, columns, ahead = np.broadcast_arrays(rows, columns, ahead)
    found = rows.copy()
    for market_rows, market_columns, _ in by_market(bars):
        if len(market_rows):
            own = np.isin(columns, market_columns)
            latest = market_rows.searchsorted(rows[own], "right") - 1
            found[own] = market_rows.take(latest + ahead[own], mode="clip")
    return found


def last_closes(bars: Bars) -> Bars:
    """The last row, or as many more as it takes to hold the latest close of every market."""
    return bars.rows(min((int(rows[-1]) for rows, *_ in by_market(bars) if len(rows)), default=-1))


def aligned_returns(bars: Bars) -> tuple[Indices, Floats]:
    """Returns with one row for each period, and the last row of `bars` in each.

    Markets that close at different times within one day, or within one bar of the clock, then share a row.
    So the next row holds every symbol's next return, as a test of lead and lag assumes.
    """
    returns = bars.returns()
    if not bars.calendar.is_mixed or len(bars) < 2:
        return np.arange(len(bars)), returns
    periods = bars.days.view(np.int64) if bars.bar_ns >= DAY else (bars.times - 1) // bars.bar_ns
    begins = np.append(True, np.diff(periods) != 0)
    for rows, *_ in by_market(bars):
        begins[rows[1:][np.diff(periods[rows]) == 0]] = True
    starts = np.flatnonzero(begins)
    return np.append(starts[1:], len(bars)) - 1, np.fmax.reduceat(returns, starts)


def rows_around(bars: Bars, rows: Indices, memory: int, *, hedged: bool) -> tuple[Flags, Flags]:
    """What an engine must see for a strategy to act on these rows, and where those intents may still wait.

    It needs the `memory` rows before each, and the closes that their returns start from. A hedge in another
    market may have its last close any number of rows back.
    """
    times = bars.times
    if not bars.calendar.is_mixed:
        firsts, stops = rows - memory - 1, rows + 1
    elif hedged or bars.bar_ns >= DAY:
        firsts, stops = rows * 0, rows * 0 + len(bars)
    else:
        firsts = times.searchsorted(times[(rows - memory).clip(0)] - bars.calendar.longest_step(bars.bar_ns))
        stops = times.searchsorted(times[rows] + bars.bar_ns)
    ends = np.bincount(stops, minlength=len(bars) + 1)
    shown, waiting = (
        np.cumsum(np.bincount(own.clip(0), minlength=len(ends)) - ends) for own in (firsts, rows)
    )
    return shown[:-1] > 0, waiting[:-1] > 0
