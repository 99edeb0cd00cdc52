"""A table's rows in memory, with each different stamp held once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tailedge.core.bars import Floats, Indices
from tailedge.core.fields import PRICES
from tailedge.core.time import Times, different
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.limits import MEBIBYTE, NO_PRICE, plausible_limits
from tailedge.feeds.files.parse.rows import Batch, RowReader, Series
from tailedge.feeds.files.table import Meter, Table, line_array, remembered

_CHUNK_BYTES = 4 * MEBIBYTE
_BYTES_A_SERIES = 1 << 15  # Very wide tables get larger chunks, so that each holds many rows.


@dataclass(eq=False)
class ParsedFile:
    """A table with its description and its rows: all of them for bars, and only a sample for ticks."""

    table: Table
    description: Description
    batches: list[Batch]
    asks: "ParsedFile | None" = None  # If this one holds the bids.

    @property
    def absolute(self) -> bool:
        """Whether the stamps were written as epochs or with offsets, and so need no zone."""
        return self.batches[0].absolute

    @cached_property
    def stamps(self) -> Times:
        """For bars, the different stamps in order. For ticks, those of the sample."""
        return self.batches[0].stamps if self.description.ticks else union([b.stamps for b in self.batches])

    def converted(self, new: Times) -> "ParsedFile":
        """A copy in which each of `stamps` has become its entry in `new`."""
        batches = [replace(batch, stamps=new[places(self.stamps, batch.stamps)]) for batch in self.batches]
        return replace(self, batches=batches)

    def restamped(self, stamps: Times) -> "ParsedFile":
        """A copy with a new stamp for every row."""
        parts = np.split(stamps, np.cumsum([len(batch.lines) for batch in self.batches])[:-1])
        return replace(self, batches=list(map(_with_stamps, self.batches, parts)))

    def row_stamps(self) -> Times:
        return np.concatenate([batch.by_row(batch.stamps) for batch in self.batches])

    def row_lines(self) -> Indices:
        return np.concatenate([line_array(batch.lines) for batch in self.batches])

    def row_closes(self) -> Floats:
        return np.concatenate([batch.series[0].values["close"] for batch in self.batches])

    def row_symbols(self) -> Indices:
        """For each row, a number that stands for the symbol of its first series."""
        numbers = {symbol: number for number, symbol in enumerate(self.description.symbols)}
        found = []
        for batch in self.batches:
            series = batch.series[0]
            lookup = np.array(
                [numbers.setdefault(symbol, len(numbers)) if symbol else -1 for symbol in series.symbols]
            )
            found.append(lookup.repeat(len(batch.lines)) if series.codes is None else lookup[series.codes])
        return np.concatenate(found)


def parse_bars(reader: RowReader, meter: Meter) -> ParsedFile:
    table, series_count = reader.table, len(reader.description.groups)

    def parse() -> list[Batch]:
        batches = []
        for batch in reader.batches(max(_CHUNK_BYTES, _BYTES_A_SERIES * series_count)):
            series = [_priced(series, keep_close=bool(table.metadata)) for series in batch.series]
            batches.append(_with_stamps(replace(batch, series=series), batch.stamps))
            meter.within(table)
        return batches

    # Typed columns, and the many short arrays of a wide table, load no faster from the cache.
    pays = series_count == 1 and table.unit == "line"
    batches = remembered([table], ["rows", reader.description], parse, (Batch, Series)) if pays else parse()
    file = ParsedFile(table, reader.description, batches)
    # An empty cell is routine in a wide table, but a row with no price deserves a warning.
    if series_count == 1 and len(blank := np.flatnonzero(np.isnan(file.row_closes()))):
        place = table.place(file.row_lines()[blank[0]])
        others = f", nor have {len(blank) - 1:,} later rows" if len(blank) > 1 else ""
        table.warn(
            "rows without a price",
            "{place} has no price{others}. Such a row counts as a hole.",
            place=place,
            others=others,
        )
    return file


def union(parts: list[Times]) -> Times:
    """The different values of all the parts, sorted."""
    parts = [part for n, part in enumerate(parts) if not n or not np.array_equal(part, parts[n - 1])]
    merged = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return merged if (merged[1:] > merged[:-1]).all() else different(merged)


def places(whole: Times, some: Times) -> slice | Indices:
    """Where each of `some` lies in the sorted `whole`. They are usually a run of it."""
    start = int(whole.searchsorted(some[0]))
    if np.array_equal(whole[start : start + len(some)], some):
        return slice(start, start + len(some))
    return whole.searchsorted(some)


def _with_stamps(batch: Batch, stamps: Times) -> Batch:
    """The batch with these stamps for its rows, each different one held once."""
    if (stamps[1:] > stamps[:-1]).all():
        return replace(batch, stamps=stamps, which=None)
    if (stamps[1:] >= stamps[:-1]).all():
        starts = np.flatnonzero(np.append(True, stamps[1:] != stamps[:-1]))
        which = np.arange(len(starts), dtype=np.int32).repeat(np.diff(starts, append=len(stamps)))
        return replace(batch, stamps=stamps[starts], which=which)
    codes, values = pd.factorize(stamps, sort=True)
    return replace(batch, stamps=values, which=codes.astype(np.int32))


def _priced(series: Series, *, keep_close: bool) -> Series:
    """Settle each row's close: the mid where both sides quote, else the last trade."""
    values = dict(series.values)
    written = next((values.pop(name) for name in ("close", "last", "return") if name in values), None)
    values.pop("cumulative_volume", None)
    for name, prices in values.items():
        if name in PRICES and not 0 < np.fmin.reduce(prices) <= np.fmax.reduce(prices) < NO_PRICE:
            values[name] = np.where((prices > 0) & (prices < NO_PRICE), prices, np.nan)
        elif name.endswith("_size"):
            values[name] = np.where((prices >= 0) & (prices < NO_PRICE), prices, np.nan)
    if "bid" in values and "ask" in values and not keep_close:
        if (crossed := values["bid"] > values["ask"]).any():
            values |= {name: np.where(crossed, np.nan, values[name]) for name in ("bid", "ask")}
        mid = values["bid"] + values["ask"]
        mid /= 2
        if written is None:
            written = mid
        elif not np.array_equal(mid, written):
            # A close that is the mid but for rounding stays, so that written bars read back bit for bit.
            other = ~(np.abs(mid - written) <= 1e-12 * mid) & (mid > 0)
            written = np.where(other, mid, written) if other.any() else written
    assert written is not None
    if "suspended" in values:
        # Some vendors write 0 for the price of a suspended share.
        written = np.where(values["suspended"] & (written == 0), np.nan, written)
    if "high" in values and "low" in values and (crossed := values["high"] < values["low"]).any():
        values |= {name: np.where(crossed, np.nan, values[name]) for name in ("high", "low")}
    return Series(
        series.symbols, series.codes, values | plausible_limits(values, written) | {"close": written}
    )
