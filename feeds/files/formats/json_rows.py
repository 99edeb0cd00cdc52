"""Find the rows in a JSON document, wherever an API has put them, and what the document says of them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from tailedge.core.time import zone_names
from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.column_names import INITIALS, meaning_of, normalise
from tailedge.feeds.files.parse.stamps import is_time_like

_DEEPEST = 6
_ABOUT = ("meta", "metadata")


@dataclass(frozen=True)
class Rows:
    """A table in a document. `keys` lead to it, and `names` is None for rows that are arrays."""

    names: list[Any] | None
    cells: list[list[Any]]
    keys: tuple[str, ...] = ()
    symbol: str | None = None
    zone: str | None = None


def find_rows(name: str, document: Any) -> Rows | None:
    """The longest table with times. Tables alike, such as one for each ticker, become one with symbols."""
    tables = [rows for rows in _tables(document, Rows(None, []), _DEEPEST) if rows.cells]
    longest = max(filter(_has_times, tables), key=lambda rows: len(rows.cells), default=None)
    if longest is None:
        return tables[0] if len(tables) == 1 else None
    alike = [rows for rows in tables if _shape(rows) == _shape(longest) and _has_times(rows)]
    if longest.names and "symbol" in map(meaning_of, map(str, longest.names)):
        return replace(longest, cells=[row for rows in alike for row in rows.cells], symbol=None)
    symbols = [_symbol(rows, alike) for rows in alike]
    if len(alike) == 1 or not longest.names:
        if len(alike) > 1:
            raise DataError(
                f"{name} holds several tables with no names for their columns. Save each by itself."
            )
        return replace(longest, symbol=symbols[0])
    cells = [[*row, symbol] for rows, symbol in zip(alike, symbols, strict=True) for row in rows.cells]
    return replace(longest, names=[*longest.names, "symbol"], cells=cells, symbol=None)


def _shape(rows: Rows) -> object:
    return rows.names or len(rows.cells[0])


def _symbol(rows: Rows, alike: list[Rows]) -> str | None:
    """By a ticker key; else by the key that tells the table from its like, or that looks like a ticker."""
    own = [
        key for at, key in enumerate(rows.keys) if any(other.keys[at : at + 1] != (key,) for other in alike)
    ]
    tickers = [
        key
        for key in rows.keys
        if re.fullmatch(r"[A-Z\d]{2,}([-_./][A-Z\d]+)*", key) and meaning_of(key) is None
    ]
    return next(filter(None, [rows.symbol, *own, *tickers]), None)


def _has_times(rows: Rows) -> bool:
    return any(is_time_like(str(cell)) for row in rows.cells[:3] for cell in row[:200] if _is_cell(cell))


def _is_cell(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _tables(value: Any, place: Rows, depth: int) -> Iterator[Rows]:
    if not depth or _is_cell(value) or not value:
        return
    if isinstance(value, list):
        if all(isinstance(row, list) for row in value):
            yield replace(place, cells=value)
        elif all(isinstance(row, dict) for row in value):
            records = _from_records(value, place)
            nested = not _has_times(records) and any(not _is_cell(cell) for cell in value[0].values())
            yield from (
                (rows for part in value for rows in _tables(part, place, depth - 1)) if nested else [records]
            )
        return
    place = _told(value, place)
    if whole := _from_columns(value, place):
        yield whole
        return
    for key, part in value.items():
        yield from _tables(part, replace(place, keys=(*place.keys, key)), depth - 1)


def _told(document: Mapping[str, Any], place: Rows) -> Rows:
    """With the symbol and the zone that the document's own keys, or those of its `meta`, give."""
    abouts = [part for key, part in document.items() if isinstance(part, dict) and normalise(key) in _ABOUT]
    for key, text in (item for part in (document, *abouts) for item in part.items()):
        if isinstance(text, str) and text:
            name = _unnumbered(key)
            # An API's `code` is its status.
            if meaning_of(name) == "symbol" and (
                normalise(name) != "code" or re.search(r"\d{6}\.|\.\d{6}", text)
            ):
                place = replace(place, symbol=text)
            elif (
                normalise(name).endswith("timezone")
                and ("/" in text or text == "UTC")
                and text in zone_names()
            ):
                place = replace(place, zone=text)
    return place


def _unnumbered(key: str) -> str:
    """Alpha Vantage writes `4. close`."""
    return re.sub(r"^\d+[a-z]?\. ", "", key)


def _from_records(records: list[dict[str, Any]], place: Rows) -> Rows:
    # Oanda marks the candle that is still forming.
    records = [record for record in records if record.get("complete") is not False]
    if records and all(map(_is_snapshot, records)):
        records = [record | _top(record["bids"], "bid") | _top(record["asks"], "ask") for record in records]
    if records and any(isinstance(cell, dict) for cell in records[0].values()):
        records = list(map(_flat, records))
    keys = list(dict.fromkeys(key for record in records for key in record))
    if limits.is_too_sparse(len(keys) * len(records), sum(map(len, records))):
        raise ValueError("its records share almost no keys")
    cells = [[record.get(key) for key in keys] for record in records if keys]
    return replace(place, names=list(map(_unnumbered, keys)), cells=cells)


def _is_snapshot(record: Mapping[str, Any]) -> bool:
    """Whether it lists a book as prices and sizes. Updates look alike, but remove a level by size 0."""
    try:
        return all(
            float(level[0]) > 0 < float(level[1]) for side in ("bids", "asks") for level in record[side]
        )
    except (LookupError, TypeError, ValueError):
        return False


def _top(levels: list[list[Any]], side: str) -> dict[str, Any]:
    best = (max if side == "bid" else min)(levels, key=lambda level: float(level[0]), default=[None, None])
    return {side: best[0], f"{side}_size": best[1]}


def _flat(record: Mapping[str, Any]) -> dict[str, Any]:
    """`{"mid": {"c": 1}}` is `{"mid.close": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        parts = value.items() if isinstance(value, dict) else [("", value)]
        flat |= {f"{key}.{INITIALS.get(part, part)}" if part else key: cell for part, cell in parts}
    return flat


def _from_columns(document: dict[str, Any], place: Rows) -> Rows | None:
    """The shapes that pandas writes, and arrays of one length as columns."""
    if isinstance(document.get("columns"), list) and isinstance(data := document.get("data"), list):
        index = document["index"] if _is_column(document.get("index")) else [None] * len(data)
        cells = [[at, *row] for at, row in zip(index, data, strict=True) if isinstance(row, list)]
        return replace(place, names=["", *document["columns"]], cells=cells)
    if all(isinstance(part, dict) for part in document.values()):
        if is_time_like(next(iter(document))):
            return _from_records([{"": at, **record} for at, record in document.items()], place)
        return _keyed_by_time(document, place)
    if not any(_is_column(part) for part in document.values()):
        return None
    columns = dict(_columns(document, _DEEPEST))
    length = max(map(len, columns.values()))
    own = [len(part) for part in document.values() if _is_column(part)]
    # Columns of two lengths beside each other are a table that is cut short.
    if (
        len(columns := {key: part for key, part in columns.items() if len(part) == length}) < 2
        or min(own) < length
    ):
        return None
    return replace(place, names=list(columns), cells=list(map(list, zip(*columns.values(), strict=True))))


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and _is_cell(value[0])


def _columns(document: Mapping[str, Any], depth: int) -> Iterator[tuple[str, list[Any]]]:
    """Yahoo keeps its prices two levels below its times."""
    for key, part in document.items():
        inner = part[0] if isinstance(part, list) and len(part) == 1 else part
        if _is_column(part):
            yield key, part
        elif depth and isinstance(inner, dict) and normalise(key) not in _ABOUT:
            yield from _columns(inner, depth - 1)


def _keyed_by_time(columns: dict[str, dict[str, Any]], place: Rows) -> Rows | None:
    times = list(dict.fromkeys(key for column in columns.values() for key in column))
    if (
        not times
        or not is_time_like(times[0])
        or not all(_is_cell(column.get(times[0])) for column in columns.values())
    ):
        return None
    if limits.is_too_sparse(len(times) * len(columns), sum(map(len, columns.values()))):
        raise ValueError("its columns share almost no times")
    cells = [[at, *(column.get(at) for column in columns.values())] for at in times]
    return replace(place, names=["", *columns], cells=cells)
