"""The report's list of trades, with the signals behind each and the closes around it.

Trades overlap and share their leaders, so each close is stored once, and only if some trade shows it.
"""

import base64
import zlib
from collections.abc import Mapping
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge._reports.page import Page
from tailedge.backtest.result import BacktestResult
from tailedge.core.bars import Bars, Floats, Indices
from tailedge.research.figures.style import labels, plain

_BARS_AROUND = 10
_DIGITS = 7
# Each limit is reached at about 2 MB.
_MOST_TRADES = 100_000
_MOST_CLOSES = 1_500_000


class _Trades(NamedTuple):
    """By target, then in time order. A bar is named by its row in `_shown_bars`."""

    row: Indices
    """In `BacktestResult.trades`."""
    target: Indices
    entry: Indices
    exit: Indices


class _Signals(NamedTuple):
    """By target, then in time order."""

    row: Indices
    """In `BacktestResult.signals`."""
    target: Indices
    leader: Indices
    """-1 where a strategy names something other than a symbol."""
    trigger: Indices
    begin: Indices
    end: Indices


class _Excerpt(NamedTuple):
    """Trade i has those of the signals from `first[i]` to before `stop[i]` that end after its entry."""

    trades: _Trades
    signals: _Signals
    first: Indices
    stop: Indices
    starts: Indices
    """Of the runs of closes that are shown, as the column times the row count, plus the row."""
    lengths: Indices


def add_trades(page: Page, result: BacktestResult) -> None:
    if not (total := len(result.trades)):
        return
    bars = _shown_bars(result)
    trades, signals = _trades(result, bars), _signals(result, bars)
    rank = np.argsort(np.argsort(-result.trades["profit"].abs().to_numpy(), kind="stable"))[trades.row]
    count = min(total, _MOST_TRADES)
    while True:
        excerpt = _excerpt(_Trades(*(column[rank < count] for column in trades)), signals, len(bars))
        if (closes := excerpt.lengths.sum()) <= _MOST_CLOSES or count == 1:
            break
        count = max(1, int(count * 0.8 * _MOST_CLOSES / closes))
    limit = (
        f" To keep this file small, only the {count:,} with the largest profit or loss are here, out of "
        f"{total:,}. trades.csv lists them all."
    )
    page.section(
        "Trades",
        "Open a trade to see its leaders and its target around it. Trades are after netting and "
        "costs, and are numbered as the rows of trades.csv." + limit * (count < total),
    )
    page.trades(_content(result, bars, excerpt))


def _shown_bars(result: BacktestResult) -> Bars:
    """The traded bars, and a few before them for the first trades."""
    windows = result._simulation.windows
    return result._simulation.bars.rows(max(windows[0].start - _BARS_AROUND, 0), windows[-1].stop)


def _trades(result: BacktestResult, bars: Bars) -> _Trades:
    table = result.trades
    target = pd.Index(bars.symbols).get_indexer(pd.Index(table["symbol"]))
    entry, exit_ = (bars.index.get_indexer(pd.Index(table[name])) for name in ("entry_time", "exit_time"))
    order = np.lexsort((exit_, entry, target))
    return _Trades(order, target[order], entry[order], exit_[order])


def _signals(result: BacktestResult, bars: Bars) -> _Signals:
    """Those that the account took on."""
    run, table = result._simulation, result.signals
    trigger, target, holds, *_ = run.batch
    begin, end = run.offers.due_rows(trigger, target, holds)
    leader = pd.Index(run.oos.symbols).get_indexer(pd.Index(table["leader"]))
    taken = (begin < end) & run.taken
    order = np.lexsort((trigger, target))
    order = order[taken[order]]
    rows = (column[order] + len(bars) - len(run.oos) for column in (trigger, begin, end))
    return _Signals(order, target[order], leader[order], *rows)


def _excerpt(trades: _Trades, signals: _Signals, bars: int) -> _Excerpt:
    """Keep the signals whose holds overlap these trades, and find the closes that go with both."""
    own, theirs = trades.target * (bars + 1), signals.target * (bars + 1)
    first = np.searchsorted(np.maximum.accumulate(theirs + signals.end), own + trades.entry, side="right")
    stop = np.searchsorted(theirs + signals.begin, own + np.maximum(trades.exit, trades.entry + 1))
    stop = np.maximum(first, stop)
    triggered = np.where(first < stop, np.append(signals.trigger, 0)[first], trades.entry)
    low, high = np.maximum(triggered - _BARS_AROUND, 0), np.minimum(trades.exit + _BARS_AROUND + 1, bars)

    # Both bounds only rise, so the trades of one signal follow each other too.
    places = np.arange(len(signals.row))
    earliest, latest = np.searchsorted(stop, places, "right"), np.searchsorted(first, places, "right") - 1
    kept = earliest <= latest
    led = kept & (signals.leader >= 0)
    columns = np.append(trades.target, signals.leader[led]) * bars
    runs = _merged(columns + np.append(low, low[earliest[led]]), columns + np.append(high, high[latest[led]]))
    before = np.append(0, np.cumsum(kept))
    return _Excerpt(
        trades, _Signals(*(column[kept] for column in signals)), before[first], before[stop], *runs
    )


def _merged(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """The start and length of each run that the ranges cover."""
    starts, stops = np.sort(starts), np.sort(stops)
    gap = starts[1:] > stops[:-1]
    starts, stops = starts[np.append(True, gap)], stops[np.append(gap, True)]
    return starts, stops - starts


def _content(result: BacktestResult, bars: Bars, excerpt: _Excerpt) -> dict[str, Any]:
    run, (trades, signals, first, stop, starts, lengths) = result._simulation, excerpt
    table, fired = result.trades.iloc[trades.row], result.signals.iloc[signals.row]
    cells = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    columns, rows = np.divmod(cells, len(bars))
    closes = bars.close[rows, columns]
    known = np.isfinite(closes)
    ticks, decimals, sizes = _in_ticks(closes[known], columns[known], len(bars.symbols))

    def from_close(name: str, row: Indices) -> Floats:
        close, scale = np.nan_to_num(bars.close[row, trades.target]), 10.0 ** decimals[trades.target]
        offset: Floats = np.rint(table[name].to_numpy() * scale) - np.rint(close * scale)
        return offset

    leader, leaders = pd.factorize(fired["leader"])
    side, sides = pd.factorize(fired["side"])
    entered = zip((trades.entry + len(run.oos) - len(bars)).tolist(), trades.target.tolist(), strict=True)
    direct = {
        "direction": table["direction"],
        "closed": table["closed"],
        "atOpen": [own.fill.at_open and not own.resting for own in starmap(run.offers.instrument, entered)],
        "held": trades.exit - trades.entry,
        "entryPrice": from_close("entry_price", trades.entry),
        "exitPrice": from_close("exit_price", trades.exit),
        "cents": np.rint(table["profit"] * 100),
        "tenthsOfBp": np.rint(table["return_bps"] * 10),
        "signals": stop - first,
        "leader": leader,
        "side": side,
        "wanted": fired["direction"],
        "untilEnd": signals.end - signals.trigger,
        "runLength": lengths,
        "known": known,
    }
    stepped = {
        "clock": bars.index.tz_localize(None).to_numpy("datetime64[ms]"),
        "row": trades.row,
        "target": trades.target,
        "entry": trades.entry,
        "firstSignal": first,
        "trigger": signals.trigger,
        "runStart": starts,
        "ticks": ticks,
    }
    return {
        "symbols": bars.symbols,
        "labels": labels(bars.symbols, 12),
        "hovers": list(map(plain, bars.symbols)),
        "decimals": decimals.tolist(),
        "tickSizes": sizes.tolist(),
        "leaders": leaders.tolist(),
        "sides": sides.tolist(),
        "zone": bars.calendar.timezone,
        "longestStep": bars.calendar.longest_step(bars.bar_ns) / 1e6,
        "around": _BARS_AROUND,
        **_pack(direct, stepped),
    }


def _in_ticks(closes: Floats, columns: Indices, count: int) -> tuple[Indices, Indices, Indices]:
    """Closes in order of column as whole ticks; and each column's decimals, and its tick in the last one."""
    decimals, sizes = np.zeros(count, np.intp), np.ones(count, np.intp)
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    present = columns[starts]
    decimals[present] = _DIGITS - 1 - np.floor(np.log10(np.maximum.reduceat(closes, starts)))
    whole = np.rint(closes * (10.0**decimals)[columns]).astype(np.intp)
    sizes[present] = np.gcd.reduceat(whole, starts)
    return whole // sizes[columns], decimals, sizes


def _pack(direct: Mapping[str, ArrayLike], stepped: Mapping[str, ArrayLike]) -> dict[str, Any]:
    """Columns of whole numbers, packed small. `unpack` in trades.js reads them.

    `stepped` columns change little from one value to the next, and are stored as those changes.

    A sign goes into the lowest bit. Then all the lowest bytes are stored together, then the next, and so
    on, which leaves runs of zeros for deflate.
    """
    columns, planes = [], []
    for name, column in {**direct, **stepped}.items():
        values = np.asarray(column).astype(np.int64)
        if name in stepped:
            values = np.diff(values, prepend=0)
        unsigned = ((values << 1) ^ (values >> 63)).astype("<u8")
        width = -(-int(unsigned.max(initial=0)).bit_length() // 8)
        columns.append([name, len(values), width, name in stepped])
        planes += list(unsigned.view(np.uint8).reshape(-1, 8).T[:width])
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)  # As small as the default here, and much quicker.
    # A block for each plane, so that each gets codes of its own.
    blocks = [deflate.compress(plane.tobytes()) + deflate.flush(zlib.Z_BLOCK) for plane in planes]
    return {"columns": columns, "bytes": base64.b64encode(b"".join([*blocks, deflate.flush()])).decode()}
