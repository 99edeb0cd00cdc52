"""What each bar pays in funding: by `data.funding`, freqtrade's files, or a column beside its prices."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars, Floats
from tailedge.core.calendars.base import NEVER
from tailedge.core.fields import blank
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import HOUR, MINUTE, Times, format_time, from_local
from tailedge.errors import DataError
from tailedge.feeds.clean._action_table import plain_name
from tailedge.feeds.files.column_names import find_meanings, normalise, rate_column
from tailedge.feeds.files.description import Description, Group
from tailedge.feeds.files.detect.layouts import UNKNOWN
from tailedge.feeds.files.detect.notation import detect_date_orders
from tailedge.feeds.files.detect.symbols import detect_symbol
from tailedge.feeds.files.detect.time_columns import find_time
from tailedge.feeds.files.detect.zones import UTC_HEADER
from tailedge.feeds.files.formats.identify import open_tables
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.rows import RowReader
from tailedge.feeds.files.search import FREQTRADE_RATES, Source, find_sources, rates_beside
from tailedge.feeds.files.table import Table
from tailedge.feeds.settings import DataSettings, own_settings

_SHORTEST, _LONGEST = HOUR, 8 * HOUR  # From one settlement to the next.
_LARGEST = 0.1  # At one settlement.
_BITS = 21  # A run of changes that chance gives once in 2**21 shows a longer interval.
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


def _check_rates(place: str, times: Times, rates: Floats, span: int = _SHORTEST) -> None:
    """Refuse a rate that no venue charges within `span`."""
    for at in np.flatnonzero(np.abs(rates) > _LARGEST * max(span / _SHORTEST, 1))[:1]:
        raise DataError(
            f"{place}: the funding rate at {format_time(times.item(at))} is {rates[at]:g}, which is "
            f"{rates[at]:.0%} of the position. Write a rate of 0.01% as 0.0001, or with its % sign."
        )


def _paid_by_bar(times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    """The sum of the settlements since the close before. NaN where one of them is evidently missing."""
    steps = np.diff(times)
    around = np.pad(steps, 1, constant_values=_LONGEST)
    # A step that is longer than both its neighbours is a gap, and not a change of interval.
    usual = np.minimum(np.minimum(steps, np.maximum(around[:-2], around[2:])), _LONGEST)
    first, last = usual[[0, -1]] if len(usual) else (_SHORTEST, _SHORTEST)
    gaps = steps > usual
    due = (times[:-1] + usual)[gaps]
    starts = np.r_[-NEVER, due, times[-1] + last]
    ends = np.r_[times[0] - first, np.maximum(due, (times[1:] - usual)[gaps]), NEVER]
    opens = np.append(closes[0] - bar, closes[:-1])
    unknown = starts[ends.searchsorted(opens, "right")] <= closes
    return np.where(unknown, np.nan, _summed(times, rates, closes, bar))


def settle_column(bars: Bars, place: str, *, at_open: bool) -> Bars:
    """The bars, with the column that their rows gave turned into what each of them pays."""
    if bars.funding_rate is None:
        return bars
    paid, bar = np.full(bars.close.shape, np.nan), bars.bar_ns
    for column in np.flatnonzero(~np.isnan(bars.funding_rate).all(axis=0)):
        rows, where = ~np.isnan(bars.close[:, column]), f"{place}, {bars.symbols[column]}"
        closes, rates = bars.times[rows], bars.funding_rate[rows, column]
        # A rate was joined to its row by the time that is written there.
        times = closes - bar * (at_open and bar <= _LONGEST)
        _check_rates(where, times, rates, bar)
        paid[rows, column] = _from_rows(where, times, rates, closes, bar)
    return replace(bars, funding_rate=paid)


def _from_rows(place: str, times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    known, adjacent = ~np.isnan(rates), np.diff(closes) <= bar
    charged = np.abs(rates) > 0
    if bar < _LONGEST and 2 * np.sum(charged[1:] & charged[:-1] & adjacent) >= max(charged.sum(), 3):
        changes = times[1:][adjacent & (np.abs(np.diff(rates)) > 0)]
        if bar <= HOUR // 4:  # A settlement that was stamped a moment late shows one row late.
            changes = changes - bar * (changes % HOUR == bar)
        if (interval := _interval(place, changes, bar)) > bar:
            slots, lasts = np.unique((times[known][::-1] - changes[0]) // interval, return_index=True)
            settled = changes[0] // HOUR * HOUR + slots * interval
            return _paid_by_bar(settled, rates[known][::-1][lasts], closes, bar)
    if bar < HOUR:
        times = np.where(closes % HOUR, times, closes)  # Settlements are on the hour.
    pairs = known[1:] & known[:-1] & adjacent
    unbroken = pairs.any() and (np.diff(np.flatnonzero(known)) == 1).all()
    if bar < _LONGEST and not unbroken and not (pairs & ~(charged[1:] & charged[:-1])).any():
        return _paid_by_bar(times[known], rates[known], closes, bar)
    # Where bars without a settlement say 0, a blank is a rate that is not known.
    paid = _summed(times, rates, closes, bar)
    if times[-1] < closes[-1] and (bar >= HOUR or not known[-1]):
        paid[-1] = np.nan
    return paid


def _interval(place: str, changes: Times, bar: int) -> int:
    """The time between settlements, by the times at which a rate that stands on every row changes."""
    steps = np.diff(changes)
    interval = int(np.gcd.reduce(steps, initial=_LONGEST))
    if interval < _SHORTEST:
        cause = "it changes between settlements, as a predicted rate does"
    # Changes that show a row late can make one step of a single bar, but never two in a row.
    elif interval not in (steps[1:][steps[:-1] == bar] if interval == bar else steps):
        cause = "it changes too seldom to show when it is settled"
    elif any(
        (pd.Series(steps % (interval << bits) == 0).rolling(_BITS // bits).min() == 1).any()
        for bits in (1, 2, 3)
        if interval << bits <= _LONGEST
    ):
        cause = "the time between its settlements varies"
    else:
        return interval
    raise DataError(
        f"{place}: the funding rate stands on every row, and {cause}. Give it only on the rows of "
        "settlements, or remove the column and name a table of settlements in data.funding."
    )


def _summed(times: Times, rates: Floats, closes: Times, bar: int) -> Floats:
    rows = np.append(closes[0] - bar, closes).searchsorted(times)
    return np.bincount(rows, rates, len(closes) + 2)[1:-1].astype(float)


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
            rates[rows] = _paid_by_bar(times, settled, bars.times[rows], bars.bar_ns)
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
        _check_rates(table.name, times, rates)
        symbols = [series.symbol_at(row) for row in range(len(times))]
        rows = pd.DataFrame({"time": times, "rate": rates, "symbol": symbols, "place": table.name}).dropna()
        for row in rows.index[rows["symbol"] == ""][:1]:
            raise table.error(batch.lines[row], "the symbol is missing. Fill it in.")
        yield rows
