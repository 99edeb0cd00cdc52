"""Tables of funding rates: those of `data.funding`, and those that freqtrade keeps beside its candles."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars
from tailedge.core.fields import blank
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import HOUR, MINUTE, format_time, from_local
from tailedge.errors import DataError
from tailedge.feeds.clean._action_table import plain_name
from tailedge.feeds.clean._funding import check_rates, paid_by_bar
from tailedge.feeds.files.column_names import find_meanings, normalise, rate_column
from tailedge.feeds.files.description import Description, Group
from tailedge.feeds.files.detect.date_order import detect_date_orders
from tailedge.feeds.files.detect.layouts import UNKNOWN
from tailedge.feeds.files.detect.symbols import detect_symbol
from tailedge.feeds.files.detect.time_columns import find_time
from tailedge.feeds.files.detect.zones import UTC_HEADER
from tailedge.feeds.files.formats.identify import open_tables
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.rows import RowReader
from tailedge.feeds.files.search import FREQTRADE_RATES, Source, find_sources, rates_beside
from tailedge.feeds.files.table import Table
from tailedge.feeds.settings import DataSettings, own_settings

_TIMES = ("fundingtime", "fundingratetimestamp", "calctime", "settletime", "settlementtime")
_IN_FILE_NAME = re.compile(r"[-_. ]?funding([-_ ]?rates?)?([-_ ]?history)?", re.IGNORECASE)
_PERPETUAL = re.compile(r"(\w+?)[/_](\w+?)[:_]\w+")  # As ccxt and freqtrade name one.
_LARGEST_USUAL = 0.002
_UNMET = Doubt(
    "funding of unknown symbols",
    "data.funding has rates of {symbols:4}, which the prices lack. If they are there, spell them as the "
    "prices do, such as {example}.",
)
_ELSEWHEN = Doubt(
    "funding of other days", "The funding rates of {symbols:4} cover none of their bars. Check their dates."
)
_LARGE = Doubt(
    "large funding rates",
    "Most funding rates of {symbols:4} are over 0.2%. If they are per cent, put (%) in the column's name.",
)


def with_funding(bars: Bars, settings: DataSettings) -> Bars:
    """The bars with the tables' rates. A symbol's table takes the place of its column in the price files."""
    tables: dict[str, pd.DataFrame] = {}
    for entry in settings.path:
        prefix, beside = own_settings(entry).get("prefix", ""), rates_beside([entry])
        names = (prefix + FREQTRADE_RATES.split(source.full_path.name)[0] for source in beside)
        wanted = [source for source, name in zip(beside, names, strict=True) if name in bars.symbols]
        tables |= {prefix + name: rows for name, rows in _read(wanted, settings, "UTC").items()}
    stated = _read(find_sources(settings.funding, "data.funding"), settings, bars.calendar.timezone)
    if settings.funding and not stated:
        raise DataError("data.funding holds no rates. Give it the columns time,symbol,funding_rate.")
    met = _meet(list(stated), bars)
    # Those that data.symbols has left out are no news.
    unmet = [name for name in stated if name not in met.values() and not (met and settings.symbols)]
    warnings = [_UNMET(symbols=unmet, example=bars.symbols[0])] if unmet else []
    if unmet and not met and not settings.symbols:
        raise DataError(warnings[0])
    tables |= {symbol: stated[name] for symbol, name in met.items()}
    if not tables and bars.funding_rate is None:
        return replace(bars, warnings=(*bars.warnings, *warnings))
    paid = blank("funding_rate", bars.close.shape) if bars.funding_rate is None else bars.funding_rate.copy()
    elsewhen, large = [], []
    for symbol, rates in zip(bars.symbols, paid.T, strict=True):
        if symbol in tables and (rows := ~np.isnan(bars.close[:, bars.symbols.index(symbol)])).any():
            table = _each_once(tables[symbol], symbol, settings.duplicates)
            times, settled = table["time"].to_numpy(), table["rate"].to_numpy()
            rates[rows] = paid_by_bar(times, settled, bars.times[rows], bars.bar_ns)
            elsewhen += [symbol] if np.isnan(rates).all() else []
        sizes = np.abs(rates) / max(bars.bar_ns / (8 * HOUR), 1)
        large += [symbol] if 2 * np.sum(sizes > _LARGEST_USUAL) > np.sum(sizes > 0) else []
    warnings += [kind(symbols=some) for kind, some in ((_ELSEWHEN, elsewhen), (_LARGE, large)) if some]
    return replace(bars, funding_rate=paid, warnings=(*bars.warnings, *warnings))


def _meet(names: Sequence[str], bars: Bars) -> dict[str, str]:
    """For each symbol, the name of its rates. BTCUSDT's go to a perpetual before they go to the spot pair."""
    spelt: list[dict[str, list[str]]] = [{}, {}, {}]
    for symbol in bars.symbols:
        bare = bars.calendar.market_of(symbol)[1]
        keys = symbol, plain_name(_joined(bare)) if _joined(bare) != bare else "", plain_name(bare)
        for found, key in zip(spelt, keys, strict=True):
            found.setdefault(key, []).append(symbol)
    exact, perpetual, alike = spelt
    met: dict[str, str] = {}
    for name in sorted(names, key=lambda name: name not in exact):
        key = plain_name(name)
        for symbol in exact.get(name) or perpetual.get(key) or alike.get(key) or exact.get(_joined(name), []):
            met.setdefault(symbol, name)
    return met


def _joined(name: str) -> str:
    return "".join(match.groups()) if (match := _PERPETUAL.fullmatch(name)) else name


def _each_once(rows: pd.DataFrame, symbol: str, duplicates: str) -> pd.DataFrame:
    rows = rows.sort_values("time", kind="stable")
    if duplicates != "error":
        rows = rows.drop_duplicates("time", keep="last" if duplicates == "last" else "first")
    rows = rows[(rows["time"].diff() != 0) | (rows["rate"].diff().abs() > 1e-12)]
    # A zero between settlements is harmless, unless it contradicts a rate.
    for some, least in (rows, 1), (rows[rows["rate"] != 0], HOUR // 2):
        for at in np.flatnonzero(some["time"].diff() < least)[:1]:
            pair = some.iloc[at - 1 : at + 1]
            rates = " and ".join(f"{rate:g} at {format_time(time)}" for time, rate, *_ in pair.to_numpy())
            raise DataError(
                f"{listed(list(dict.fromkeys(pair['place'])))}: {symbol} has the funding rates {rates}, and "
                "settlements are an hour or more apart. Keep one row for each settlement."
            )
    return rows


def _read(sources: Sequence[Source], settings: DataSettings, zone: str) -> dict[str, pd.DataFrame]:
    """The rows under each name. A folder may hold other tables too, such as the prices."""
    described = {}
    for source in sources:
        for table in open_tables(source, settings):
            if description := _describe(table, named=source.named):
                described[table] = description
    detect_date_orders(described, settings.date_order)
    parts = [part for pair in described.items() for part in _rows(RowReader(*pair), zone)]
    return {str(name): rows for name, rows in pd.concat(parts).groupby("symbol")} if parts else {}


def _describe(table: Table, *, named: bool) -> Description | None:
    rate = rate_column(table.names, priced=named)
    if rate is None and FREQTRADE_RATES.search(table.full_path.name):
        rate = 1  # Where a candle has its open.
    if rate is None and named:
        raise DataError(f"{table.name} has no column of rates. Give it the header time,symbol,funding_rate.")
    if rate is None:
        return None
    found = find_meanings(dict(enumerate(table.names)))
    settled = [at for at, name in enumerate(table.names) if normalise(name) in _TIMES]
    time, clock = find_time(table, found | {"time": settled + found.get("time", [])}, {})
    symbols: list[int | str] = [*found.get("symbol", []), *found.get("maybe_symbol", [])]
    name = _IN_FILE_NAME.sub("", table.full_path.name).lstrip("-_ ")
    table.full_path = table.full_path.with_name(f"data{name}" if name[:1] in ("", ".") else name)
    group = Group(next(iter(symbols), ""), {"funding_rate": rate})
    return Description(UNKNOWN, time, clock, None, None, (group,), {})


def _rows(reader: RowReader, zone: str) -> Iterator[pd.DataFrame]:
    detect_symbol(reader)
    table = reader.table
    zone = "UTC" if UTC_HEADER.search(table.names[reader.description.time]) else zone
    for batch in reader.batches(16 * MEBIBYTE):
        [series] = batch.series
        times, rates = batch.stamps, series.values["funding_rate"]
        # Venues stamp a settlement a moment late.
        times = ((times if batch.absolute else from_local(times, zone)) + MINUTE // 2) // MINUTE * MINUTE
        check_rates(table.name, times, rates)
        symbols = [series.symbol_at(row) for row in range(len(times))]
        rows = pd.DataFrame({"time": times, "rate": rates, "symbol": symbols, "place": table.name}).dropna()
        for row in rows.index[rows["symbol"] == ""][:1]:
            raise table.error(batch.lines[row], "the symbol is missing. Fill it in.")
        yield rows
