"""The tables of `data.actions`: a row for each split or dividend, with its ex-date and its symbol."""

import re
from collections.abc import Iterator, Sequence
from math import isnan
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Bars, Floats
from tailedge.core.calendars.base import Calendar
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, HOUR, Times
from tailedge.errors import DataError
from tailedge.feeds.clean._actions import Action, Kind
from tailedge.feeds.files.action_columns import MEANINGS, factor_steps
from tailedge.feeds.files.column_names import meaning_of, normalise
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.detect.layouts import UNKNOWN
from tailedge.feeds.files.detect.notation import detect_date_orders
from tailedge.feeds.files.formats.identify import open_tables
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.numbers import is_blank, is_number, to_floats
from tailedge.feeds.files.parse.rows import clean_symbol
from tailedge.feeds.files.parse.stamps import UNREAD, parse_stamps
from tailedge.feeds.files.search import NotBarsError, Source, find_sources
from tailedge.feeds.files.table import Chunk, Table, shown
from tailedge.feeds.settings import DataSettings

_DATES = (
    "exdate exdividenddate executiondate effectivedate 除权除息日 除权日 date datetime tradedate time 日期"
)
_PAIR = re.compile(r"(\d+(?:\.\d+)?) ?(?::|/|-? ?for ?-?) ?(\d+(?:\.\d+)?)", re.IGNORECASE)
_FILE_NAME = re.compile(
    r"(.+?)(?:[-_. ](?:actions|splits?|dividends?))?(?:\.(?:csv|parquet|json|xlsx|gz))+", re.I
)
_KINDS: tuple[Kind, ...] = ("split", "dividend", "factor")
_HEADER = "Begin it with a header such as date,symbol,split,dividend."
_UNUSED = Doubt("unused action columns", "{place}: the numbers under {columns} were not used. {advice}")
_NO_NUMBER = Doubt("actions without a number", "{place} has a date and no number, so it was passed over.")


class ActionTable(NamedTuple):
    """Actions as listed. With an `until`, the time is the midnight of a date; without, an instant."""

    actions: list[Action]
    warnings: list[str]

    def named_for(self, symbols: Sequence[str], calendar: Calendar) -> list[Action]:
        """The actions of these symbols. A row may leave out a prefix, and a spreadsheet the leading zeros."""
        exact, alike = dict[str, list[str]](), dict[str, list[str]]()
        for symbol in symbols:
            for name in {symbol, calendar.market_of(symbol)[1]}:
                exact.setdefault(name, []).append(symbol)
                alike.setdefault(plain_name(name), []).append(symbol)
        return [
            action._replace(symbol=symbol)
            for action in self.actions
            for symbol in exact.get(action.symbol) or alike.get(plain_name(action.symbol), [])
        ]

    def timed_for(self, bars: Bars) -> Iterator[Action]:
        """The actions of the bars' symbols, each with the first and the last close of its trading day."""
        midnights = bars.days.astype("datetime64[ns]").view(np.int64)
        for action in self.named_for(bars.symbols, bars.calendar):
            if not action.until:
                yield action
            elif (first := midnights.searchsorted(action.time)) < len(bars):
                last = midnights.searchsorted(midnights[first], "right") - 1
                yield action._replace(time=bars.times.item(first), until=bars.times.item(last))


def read_action_table(settings: DataSettings) -> ActionTable:
    found = ActionTable([], [])
    sources = find_sources(settings.actions, "data.actions")
    for table in (table for source in sources for table in _open(source, settings)):
        found.actions.extend(_read(table, settings.date_order, found.warnings))
    return found


def _open(source: Source, settings: DataSettings) -> list[Table]:
    try:
        return open_tables(source, settings)
    except DataError as error:
        with source.open() as reader:
            start = reader.read(200)
        if len(start) < 200 and re.fullmatch(rb"[^\d\n]*date[^\d\n]*\s*", start, re.IGNORECASE):
            return []  # A header alone: nothing has happened yet.
        if isinstance(error, NotBarsError):
            raise DataError(f"{source.name} has no row with a date and a number. {_HEADER}") from None
        raise


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()).lstrip("0")


def _find_columns(table: Table, warnings: list[str]) -> dict[str, int]:
    names = [normalise(name) for name in table.names]
    columns = {MEANINGS[name]: at for at, name in enumerate(names) if name in MEANINGS}
    columns = {kind: at for kind, at in columns.items() if kind in _KINDS}
    if {"splitfrom", "splitto"} <= set(names):
        columns |= {"split": names.index("splitto"), "per": names.index("splitfrom")}
    dates = [names.index(name) for name in (*_DATES.split(), "") if name in names]
    if not (columns and dates and table.has_header):
        lacks = "of ex-dates" if columns else "named split, dividend or adj_factor"
        raise DataError(
            f"{table.name} has no column {lacks} among {listed(list(map(shown, table.names)), 12)}. {_HEADER}"
        )
    columns["date"] = dates[0]
    if symbols := [at for at, name in enumerate(table.names) if meaning_of(name) == "symbol"]:
        columns["symbol"] = symbols[0]
    others = (at for at, name in enumerate(names) if name and at not in columns.values())
    if passed := [table.names[at] for at in others if any(map(is_number, table.texts(at, 5)))]:
        warnings.append(_UNUSED(place=table.name, columns=passed, advice=_HEADER))
    return columns


def _read(table: Table, date_order: str | None, warnings: list[str]) -> Iterator[Action]:
    columns = _find_columns(table, warnings)
    description = Description(UNKNOWN, columns["date"], None, None, None, (), {})
    detect_date_orders({table: description}, date_order)
    named = _FILE_NAME.fullmatch(table.full_path.name)
    factors: dict[str, list[tuple[int, float]]] = {}
    for chunk in table.chunks(dict.fromkeys(columns.values(), "text"), 16 * MEBIBYTE):
        cells = {name: _texts(chunk, at) for name, at in columns.items()}
        with table.locating(chunk.lines):
            times, dated = _times(chunk.columns[columns["date"]], cells["date"], description.date_order)
            amounts = {kind: _amounts(table, cells, kind) for kind in _KINDS if kind in cells}
        for row, line in enumerate(chunk.lines):
            given = {kind: values.item(row) for kind, values in amounts.items() if values[row] != 0}
            blank = sum(map(isnan, given.values())) == len(amounts)
            if blank and times[row] != UNREAD:
                warnings.append(_NO_NUMBER(place=table.place(line)))
            if not (given := {kind: value for kind, value in given.items() if not isnan(value)}):
                continue
            symbol = clean_symbol(cells["symbol"][row]) if "symbol" in cells else named[1] if named else ""
            if problem := _problem(symbol, cells["date"][row], times[row], given):
                raise table.error(line, problem)
            time = times.item(row) + (not dated[row])  # A bar that closes at that instant is still before it.
            if factor := given.pop("factor", None):
                factors.setdefault(symbol, []).append((time, factor))
            elif "factor" not in amounts:
                until = time + DAY if dated[row] else 0
                yield from (
                    Action(symbol, time, *pair, True, until, table.place(line)) for pair in given.items()
                )
    for symbol, rows in factors.items():
        times, levels = map(np.array, zip(*rows, strict=True))
        for action in factor_steps(symbol, times // DAY * DAY, levels, as_traded=True):
            yield action._replace(until=action.time + DAY, place=f"{table.name}, {symbol}")


def _texts(chunk: Chunk, position: int) -> list[str]:
    return [(cell or "").strip() for cell in chunk.columns[position].cast(pa.string()).to_pylist()]


def _times(column: pa.ChunkedArray, texts: list[str], order: str | None) -> tuple[Times, list[bool]]:
    """Each row's date, or its instant if it has an offset and a time of day other than midnight."""
    stamps = parse_stamps(column, order)
    dated = [not (stamps.absolute and re.search(r"[T ](?!00:00)\d\d:\d\d", text)) for text in texts]
    # A midnight with an offset lies up to 13 hours before that of UTC, or 11 after.
    dates = (stamps.values + 13 * HOUR * stamps.absolute) // DAY * DAY
    return np.where(np.array(dated) & (stamps.values != UNREAD), dates, stamps.values), dated


def _amounts(table: Table, cells: dict[str, list[str]], kind: str) -> Floats:
    """The column's numbers. A split may also be written 2:1, 2/1 or 2-for-1."""

    def numbers(texts: list[str]) -> Floats:
        kept = [None if is_blank(text) or text in table.names else text for text in texts]
        return to_floats(pa.chunked_array([kept], pa.string()), table.decimal)

    pairs = [_PAIR.fullmatch(text) if kind == "split" else None for text in cells[kind]]
    values = numbers(["" if pair else text for pair, text in zip(pairs, cells[kind], strict=True)]).copy()
    for row, pair in enumerate(pairs):
        if pair:
            values[row] = float(pair[1]) / float(pair[2]) if float(pair[1]) * float(pair[2]) else np.inf
    if kind == "split" and "per" in cells:
        with np.errstate(divide="ignore", invalid="ignore"):
            values /= numbers(cells["per"])
    return values


def _problem(symbol: str, date: str, time: int, given: dict[Kind, float]) -> str:
    if time == UNREAD:
        return f"{shown(date)} is not a date. Write the ex-date like 2024-03-01."
    if not symbol:
        return "the symbol is missing. Fill it in."
    for kind, value in given.items():
        if not 0 < value < np.inf:
            return (
                f"a {kind} of {value:g} is impossible. Write a number above zero, such as 0.1 for 1-for-10."
            )
    return ""
