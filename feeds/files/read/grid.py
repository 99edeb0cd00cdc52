"""Lay the rows of many files on one grid of times and symbols, and resolve duplicate rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Indices
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.fields import NUMBERS, blank
from tailedge.core.time import Times, format_time, to_timedelta
from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.column_names import EXTRA_COLUMNS, FLAG_COLUMNS
from tailedge.feeds.files.limits import NO_PRICE
from tailedge.feeds.files.parse.parsed_file import ParsedFile, places, union
from tailedge.feeds.files.parse.rows import Batch, Series, Values
from tailedge.feeds.files.request import Request
from tailedge.feeds.files.threads import map_ahead

_FLOORS = {"prices": 0.0, "returns": -1.0, "log_returns": -20.0}  # What every close must exceed.


@dataclass(frozen=True)
class _Part:
    """The usable rows of one series of one batch, whose cells are `offsets + shift`."""

    file: ParsedFile
    batch: Batch
    offsets: Indices
    shift: int
    values: Values
    rows: Indices | None


def fill_grid(files: Sequence[ParsedFile], request: Request, copies: Counter[str]) -> Bars:
    """Bars from files of one bar length, under no calendar yet. Dropped duplicates are added to `copies`."""
    named = {symbol for file in files for symbol in file.description.symbols}
    symbols = tuple(filter(request.wants, sorted(named)))
    times = union([file.stamps for file in files])
    _check_size(files, len(times), len(symbols))
    parts = list(_parts(files, times, symbols, request))
    shape = (len(times), len(symbols))
    limits.check_grid(*shape, len({name for part in parts for name in part.values}))
    matrices = _scatter(parts, shape)
    present = ~np.isnan(matrices["close"])
    if np.count_nonzero(present) < sum(len(part.offsets) for part in parts):
        _resolve_duplicates(parts, matrices, times, symbols, request, copies)
    if "segment" in matrices:
        # A roll is how bars say that the step into one is no return.
        segments = pd.DataFrame(matrices.pop("segment")).ffill().diff().fillna(0).to_numpy()
        matrices["roll"] = matrices.get("roll", False) | (segments != 0)
    bar = to_timedelta(files[0].description.bar)
    return Bars(times, symbols, bar=bar, calendar=AlwaysOpen(request.zone), **matrices)


def _check_size(files: Sequence[ParsedFile], times: int, symbols: int) -> None:
    name = files[0].table.name + (" and the other files" if len(files) > 1 else "")
    if symbols > limits.SYMBOLS:
        raise DataError(
            f"{name}: {symbols:,} symbols, over the limit of {limits.SYMBOLS:,}. Set data.symbols."
        )
    rows = sum(len(batch.lines) * len(batch.series) for file in files for batch in file.batches)
    if limits.is_too_sparse(times * symbols, rows):
        raise DataError(
            f"{name}: {rows:,} rows spread over {times:,} times and {symbols:,} symbols, so the symbols "
            "share almost no bars. Check data.columns, or choose some with data.symbols."
        )


def _parts(
    files: Sequence[ParsedFile], times: Times, symbols: Sequence[str], request: Request
) -> Iterator[_Part]:
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    row_starts = np.arange(len(times)) * len(symbols)
    for file in files:
        for batch in file.batches:
            starts = batch.by_row(row_starts[places(times, batch.stamps)])
            for series in batch.series:
                lookup = np.array([columns.get(symbol, -1) for symbol in series.symbols])
                if lookup.max() < 0:
                    continue
                column = None if series.codes is None else lookup.take(series.codes)
                offsets, shift = (starts, int(lookup[0])) if column is None else (starts + column, 0)
                rows = _usable(file, batch, series, column if lookup.min() < 0 else None, request)
                if rows is None:
                    yield _Part(file, batch, offsets, shift, series.values, None)
                else:
                    yield _Part(file, batch, offsets[rows], shift, series.take(rows).values, rows)


def _usable(
    file: ParsedFile, batch: Batch, series: Series, column: Indices | None, request: Request
) -> Indices | None:
    """The rows that have a price and a wanted symbol; None if all do."""
    close, unfinished = series.values["close"], file.description.unfinished
    floor = _FLOORS[file.description.values]
    if column is None and unfinished is None and floor < close.min() <= close.max() < NO_PRICE:
        return None
    stamps = batch.by_row(batch.stamps)
    wanted = (stamps != unfinished) & (True if column is None else column >= 0)
    if not floor and "volume" in series.values:
        # Some vendors write a suspended day as a row of zeros.
        wanted &= (close != 0) | (series.values["volume"] > 0)
    bad = wanted & ((close <= floor) | (close >= NO_PRICE))
    if (refused := bad & (request.window[0] <= stamps) & (stamps <= request.window[1])).any():
        row = int(refused.argmax())
        symbol = series.symbol_at(row)
        if floor:
            problem = (
                f"a return of {close[row]:g} is impossible. Give fractions, not per cent, or set data.values"
            )
        else:
            problem = (
                f"the price of {symbol} is {close[row]:g}, and a price must be finite and above zero. "
                "Correct it, leave the cell empty, or avoid it with data.start, data.end or data.symbols"
                + (". If these are returns, set data.values" if close[row] < 0 else "")
            )
        raise file.table.error(int(batch.lines[row]), f"{problem}.")
    return np.flatnonzero(wanted & ~bad & ~np.isnan(close))


def _scatter(parts: Sequence[_Part], shape: tuple[int, int]) -> dict[str, Any]:
    def fill(name: str) -> NDArray[Any]:
        matrix = blank(name, shape) if name in FLAG_COLUMNS else _pooled_nans(shape)
        for part in parts:
            if name in part.values:
                matrix.reshape(-1)[part.shift :][part.offsets] = part.values[name]
        return matrix

    names = list(dict.fromkeys(["close", *(name for part in parts for name in part.values)]))
    return dict(zip(names, map_ahead(fill, names), strict=True))


def _pooled_nans(shape: tuple[int, int]) -> NDArray[Any]:
    """From Arrow's pool, which has just freed the parser's pages. Fresh ones cost more than filling them."""
    matrix = np.frombuffer(pa.allocate_buffer(8 * shape[0] * shape[1])).reshape(shape)
    matrix.fill(np.nan)
    return matrix


def _resolve_duplicates(
    parts: Sequence[_Part],
    matrices: dict[str, Any],
    times: Times,
    symbols: Sequence[str],
    request: Request,
    copies: Counter[str],
) -> None:
    """Keep one row of each cell. Rows agree if every number that both give is equal."""
    cells = np.concatenate([part.offsets + part.shift for part in parts])
    shared = np.flatnonzero(np.bincount(cells)[cells] > 1)
    shared = shared[np.argsort(cells[shared], kind="stable")]
    duplicates = request.settings.duplicates
    for name in [name for name in matrices if name in NUMBERS]:
        values = np.concatenate([part.values.get(name, np.full(len(part.offsets), np.nan)) for part in parts])
        rows = shared[~np.isnan(values[shared])]
        earlier, later = rows[:-1], rows[1:]
        again = cells[earlier] == cells[later]
        stamps = times[cells[later] // len(symbols)]
        clash = again & ~np.isclose(values[earlier], values[later], rtol=1e-12, atol=0)
        clash &= (request.window[0] <= stamps) & (stamps <= request.window[1])
        if duplicates == "error" and name not in EXTRA_COLUMNS and clash.any():
            at = np.flatnonzero(clash)[later[clash].argmin()]
            one, other = int(earlier[at]), int(later[at])
            raise DataError(
                f"{_place(parts, other)}: the {symbols[cells[one] % len(symbols)]} bar that closes at "
                f"{format_time(int(stamps[at]), request.zone)} appears twice with different {name}s "
                f"({values[one]:.12g}, {values[other]:.12g}). The other is {_place(parts, one)}.\n"
                + _advice(int(clash.sum()), len(cells))
            )
        kept = np.setdiff1d(rows, (earlier if duplicates == "last" else later)[again], assume_unique=True)
        matrices[name].reshape(-1)[cells[kept]] = values[kept]
    extra = cells[shared[1:]][np.diff(cells[shared]) == 0]
    copies.update(symbols[column] for column in (extra % len(symbols)).tolist())


def _place(parts: Sequence[_Part], row: int) -> str:
    for part in parts:
        if row < len(part.offsets):
            break
        row -= len(part.offsets)
    return part.file.table.place(part.batch.lines[row if part.rows is None else part.rows[row]])


def _advice(clashes: int, rows: int) -> str:
    if clashes < max(5, rows / 5):
        return 'Remove one, or set data.duplicates to "first" or "last".'
    return (
        f"{clashes:,} rows clash. If they are different assets, set data.columns.symbol or rename the files. "
        "If a spreadsheet dropped the seconds, export again. Otherwise set data.duplicates."
    )
