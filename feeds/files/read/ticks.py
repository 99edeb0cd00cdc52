"""Stream tick files through the bar builder, a few megabytes at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import compress
from math import gcd
from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars, Flags, Indices
from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.calendars.infer import EVIDENCE, chinese_by_name
from tailedge.core.jobs.progress import Progress
from tailedge.core.time import MINUTE, Times, nanoseconds
from tailedge.feeds.files.column_names import PRICE_COLUMNS
from tailedge.feeds.files.description import BEIJING, DEFAULT_BAR
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.clock import Midnights, across_clock_changes, redate_ticks, unambiguous_utc
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.rows import Batch, RowReader, Series, Values
from tailedge.feeds.files.parse.strays import sound_ticks
from tailedge.feeds.files.read.quotes import join_sides, with_asks
from tailedge.feeds.files.request import Request
from tailedge.feeds.files.table import Meter, Value, remembered, worth_an_entry
from tailedge.feeds.ticks._probe import TickProbe, Trace, Tracer

_CHUNK_BYTES = 4 * MEBIBYTE
_MOST_CHUNKS = 8  # A wide table is read this many at once, so that each series has many rows.
# Where a table has both columns of a pair, the later in `VALUE_COLUMNS` wins.
_TICK_NAMES = {"close": "last", "cumulative_volume": "volume"}


def traded_minutes(files: Sequence[ParsedFile], progress: Progress) -> dict[str, Times]:
    """The minutes in which each symbol traded in the first weeks, for inferring a calendar."""
    symbols = list(dict.fromkeys(symbol for file in files for symbol in file.description.symbols))
    minutes = dict.fromkeys(symbols, np.empty(0, np.int64))
    if chinese_by_name(symbols):
        return minutes
    meter = Meter("Finding the trading hours", (file.table for file in files), progress)
    for run in _runs(files, meter):
        first = min((int(found[0]) for found in minutes.values() if len(found)), default=NEVER)
        found = _remembered(run, ["minutes", first], partial(_minutes, run, first, meter))
        minutes |= {symbol: np.union1d(minutes.get(symbol, own), own) for symbol, own in found.items()}
    return minutes


def _minutes(files: Sequence[ParsedFile], first: int, meter: Meter) -> dict[str, Times]:
    """`first` is the earliest minute of the files before."""
    minutes: dict[str, Times] = {}
    for file in files:
        for batch in _stream(file):
            if int(batch.stamps.min()) > first + EVIDENCE:
                break
            closes = batch.stamps + -batch.stamps % MINUTE
            first = min(first, int(closes.min()))
            for series in batch.series:
                for code, symbol in enumerate(series.symbols):
                    own = closes if series.codes is None else closes[series.codes == code]
                    own = own[np.append(True, own[1:] != own[:-1])[: len(own)]]
                    minutes[symbol] = np.union1d(minutes.get(symbol, own), own)
            meter.within(file.table)
    return minutes


def read_tick_files(files: Sequence[ParsedFile], request: Request, calendar: Calendar) -> Bars:
    """Bars from files that count volume in one way."""
    from tailedge.feeds.ticks._builder import TickBuilder

    settings, probe = request.settings, request.probe
    files, bar = list(with_asks(files)), settings.bar or DEFAULT_BAR
    cumulative = files[0].description.ticks == "cumulative"
    daily = bar >= timedelta(days=1)
    # Sessions begin and end on whole minutes.
    step = gcd(nanoseconds(bar), MINUTE)
    tracer = Tracer(probe, step) if probe else None
    length, latency = timedelta(minutes=1) if daily else bar, timedelta(milliseconds=request.latency_ms or 0)
    builder = TickBuilder(
        length,
        calendar,
        quiet=settings.quiet,
        latency=latency if timedelta() < latency < length else None,
        cumulative=cumulative,
        on_prices=tracer.add if tracer else None,
    )
    label = "Reading prices between the bars" if probe else "Building bars from ticks"
    meter = Meter(label, (file.table for file in files), request.progress)

    def build(run: Sequence[ParsedFile]) -> tuple[Any, list[Trace], list[str]]:
        seen: dict[str, None] = {}
        for file in run:
            own = _stream(file)
            for batch in [join_sides(file, own, _stream(file.asks))] if file.asks else own:
                for series in batch.series:
                    seen |= dict.fromkeys(filter(None, series.symbols))
                    if ticks := _wanted_ticks(file, batch, series, request, step):
                        builder.add_many(*ticks, sampled=file.description.layout.sampled)
                meter.within(file.table)
        return builder.checkpoint(), tracer.pop() if tracer else [], list(seen)

    for run in _runs(files, meter):
        # The builder's state stands for all the files before: a day's count, an open bar, a quote.
        key = ["bars", calendar, builder.state(), tracer.phases if tracer else None]
        if probe and any(file.description.layout.sampled for file in run):
            key.append(dict(probe.times))
        checkpoint, traces, symbols = _remembered(run, key, partial(build, run))
        builder.resume(*checkpoint)
        for symbol in symbols:
            request.wants(symbol)  # The filter must see every symbol to know which names matched nothing.
        _hand_over(traces, probe, calendar)
    bars = builder.finish()
    _hand_over(tracer.pop() if tracer else [], probe, calendar)
    return bars


def _runs(files: Sequence[ParsedFile], meter: Meter) -> Iterator[Sequence[ParsedFile]]:
    for run in worth_an_entry(_in_order(files), lambda file: file.table.size):
        yield run
        for file in run:
            meter.past(file.table)


def _remembered(run: Sequence[ParsedFile], key: list[Any], compute: Callable[[], Value]) -> Value:
    run = [*run, *(file.asks for file in run if file.asks)]
    # A description holds what the other files settled, such as the zone and the order of dates.
    return remembered([file.table for file in run], [key, [file.description for file in run]], compute)


def _hand_over(traces: list[Trace], probe: TickProbe | None, calendar: Calendar) -> None:
    if probe:
        for trace in traces:
            probe.take(calendar, *trace)


def _wanted_ticks(
    file: ParsedFile, batch: Batch, series: Series, request: Request, step: int
) -> tuple[list[str], Times, Values, Indices | None] | None:
    """The arguments for the builder's `add_many`; None if no symbol is wanted."""
    keep = np.array([bool(symbol) and request.wants(symbol) for symbol in series.symbols])
    if not keep.any():
        return None
    rows: slice | Flags | Indices = slice(None) if keep.all() or series.codes is None else keep[series.codes]
    _refuse_negative(file, batch, series, rows)
    one_price = series.codes is None and series.values.keys() == {"close", "segment"}
    if one_price and file.description.layout.sampled:
        rows = _thinned(batch, series, step, request.probe)
    kept = series.take(rows)
    values = {_TICK_NAMES.get(name, name): value for name, value in kept.values.items()}
    codes = None if kept.codes is None else (np.cumsum(keep) - 1)[kept.codes]
    return list(compress(series.symbols, keep)), batch.stamps[rows], values, codes


def _thinned(batch: Batch, series: Series, step: int, probe: TickProbe | None) -> Indices:
    """The rows of one sampled price that shape its bars, or that the probe will ask for."""
    from tailedge.feeds.ticks._kernel import telling_rows

    asked = [probe.times[name] for name in probe.names(series.symbols[0])] if probe else []
    cuts = np.unique(np.concatenate(asked)) if len(asked) > 1 else [*asked, batch.stamps[:0]][0]
    prices, segments = series.values["close"], series.values["segment"]
    return np.flatnonzero(telling_rows(batch.stamps, prices, segments, step, cuts))


def _refuse_negative(file: ParsedFile, batch: Batch, series: Series, rows: slice | Flags | Indices) -> None:
    """Feeds write 0 for a price that does not exist yet, and -1 beside quotes. Any other is a real one."""
    prices = series.values.get("last", series.values.get("close"))
    if prices is None or not np.fmin.reduce(prices) < 0:
        return
    negative = (prices < 0) & ((prices != -1) | ("bid" not in series.values))
    for row in np.arange(len(prices))[rows][negative[rows]][:1]:
        raise file.table.error(
            int(batch.lines[row]),
            f"the price of {series.symbol_at(row)} is {prices[row]:g}, and a price must be above zero. "
            "Correct it, leave the cell empty, or avoid it with data.symbols.",
        )


def _in_order(files: Sequence[ParsedFile]) -> list[ParsedFile]:
    """By the middle of each sample, since a first row is often a stale snapshot."""

    def begins(file: ParsedFile) -> int:
        stamps = _utc(file, file.batches[0], None, Midnights(file.description))
        return int(np.sort(stamps)[len(stamps) // 2])

    return sorted(files, key=begins)


def _stream(file: ParsedFile) -> Iterator[Batch]:
    """The file's ticks, oldest first and stamped in UTC."""
    description, midnights = file.description, Midnights(file.description)
    size = _CHUNK_BYTES * min(len(description.groups), _MOST_CHUNKS)
    batches = sound_ticks(file, RowReader(file.table, description).batches(size))
    if description.newest_first:
        batches = (batch.take(slice(None, None, -1)) for batch in reversed(list(batches)))
    if description.layout.changes_only:
        batches = _filled(batches)
    if description.events:
        batches = _trades_and_quotes(batches)
    for batch in batches:
        stamps = _utc(file, batch, description.night_dates, midnights)
        # A price sampled at a bar's close belongs to that bar, while a tick at that time would not.
        yield replace(batch, stamps=stamps - 1 if description.layout.sampled else stamps)


def _filled(batches: Iterator[Batch]) -> Iterator[Batch]:
    """One symbol's ticks, with each price that is empty or 0 taken from the tick before, and its size too."""
    standing: dict[str, float] = {}
    for batch in batches:
        values = batch.series[0].values
        given = {name: value > 0 for name, value in values.items() if name in PRICE_COLUMNS}
        for name in [name for name in values if name.removesuffix("_size") in given]:
            changes = pd.Series(values[name]).where(given[name.removesuffix("_size")])
            values[name] = changes.ffill().fillna(standing.get(name, np.nan)).to_numpy()
            standing[name] = values[name][-1]
        yield batch


def _trades_and_quotes(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Without the rows that give neither. A trade on a row of its own leaves its symbol's quote standing."""
    standing: dict[tuple[str, str], float] = {}
    for batch in batches:
        series, values = batch.series[0], batch.series[0].values
        quoted = (values["bid"] > 0) | (values["ask"] > 0) if values.keys() >= {"bid", "ask"} else np.False_
        bare = (values["last"] > 0) & ~quoted
        for code, symbol in enumerate(series.symbols if "bid" in values else ()):
            rows = np.arange(len(bare)) if series.codes is None else np.flatnonzero(series.codes == code)
            source = np.maximum.accumulate(np.where(bare[rows], 0, np.arange(1, len(rows) + 1)))
            for name in values.keys() & {"bid", "ask", "bid_size", "ask_size"}:
                column = values[name] = np.require(values[name], requirements="W")
                column[rows] = np.append(standing.get((symbol, name), np.nan), column[rows])[source]
                standing[symbol, name] = column[rows[-1]]
        if (rows := np.flatnonzero(bare | quoted)).size:
            yield batch.take(rows)


def _utc(file: ParsedFile, batch: Batch, night_dates: str | None, midnights: Midnights) -> Times:
    description, zone, local = file.description, file.description.zone, batch.stamps
    series = batch.series[0]
    codes = None if series.codes is None else series.codes.astype(np.intp)
    if zone is None:
        return local
    if description.day is not None:
        with file.table.locating(batch.lines):
            local = midnights.dated(local, series.symbols, codes)
    elif zone == BEIJING:
        local = redate_ticks(batch, description.time == description.trading_day, night_dates)
    if (stamps := unambiguous_utc(local, zone)) is not None:
        return stamps
    symbols = np.zeros_like(local) if codes is None else codes
    with file.table.locating(batch.lines):
        return across_clock_changes(local, symbols, zone, ticks=True)
