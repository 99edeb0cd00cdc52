"""Which market a table is of, by its columns, its title or its path, and which files share one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import eq
from pathlib import PurePath

import numpy as np
import pandas as pd

from tailedge.core.time import DAY
from tailedge.feeds.files.description import BY_NAME, Description, Reason
from tailedge.feeds.files.detect.layouts import title_symbol
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.rows import RowReader
from tailedge.feeds.files.search import PACKED_SUFFIXES, TABLE_SUFFIXES, VenuesError
from tailedge.feeds.files.table import Table

_KIND = (
    r"\d{1,3} ?(?:s|secs?|m|mins?|minutes?|h|hours?|d|days?|分钟线?)|m(?:1|5|15|30)|h[14]|d1"
    r"|daily|hourly|minute|日线|ticks?|trades|aggtrades|klines?|ohlcv?|bars|candles|candlestick|bookticker"
    r"|quotes?|historical[ _]data"
)
_DAY = r"(?:19|20)\d\d[-_.]?(?:0[1-9]|1[0-2])[-_.]?[0-3]\d(?:\d{4,6})?"
_MONTH = r"(?:19|20)\d\d(?:[-_.](?:0[1-9]|1[0-2])|[-_]?q[1-4])"
_TICKER = r"(?:[A-Z][A-Z\d]+|[a-z]{1,2}(?:_f)?\d{3,4}F?|\d{6}\.[A-Z]+)(?![^\W_])"
_PART = r"part[-_]?\d+"
_WORD = r"(bid|ask|quote|trade|last)s?"
HOLDING = re.compile(rf"[-_. /]{_WORD}(?=[./])|[-_. ]{_WORD}(?![^\W_])|(?<=/){_WORD}[-_ ]", re.IGNORECASE)
"""The part of a path that says what a file holds of its market: bids, asks, quotes or trades."""


def detect_symbol(reader: RowReader) -> None:
    """Name the series of a table whose columns give no symbol."""
    table, description = reader.table, reader.description
    first, *others = description.groups
    description.reasons["symbols"] = Reason("stated", "by its columns")
    # A lone word over the only price, as in `NAV` or `CF_CLOSE`, may be a field's name.
    word = not others and re.fullmatch("[A-Za-z_ ]+", str(first.symbol)) and "|" not in "".join(table.names)
    if first.symbol == "" or word:
        year = pd.Timestamp(reader.early_stamp()).year
        nested = bool(re.search("/|, sheet ", table.name))
        title = table.symbol or title_symbol(table, description.layout)
        symbol = title or _symbol_from_path(table.full_path, year, description.layout.file, nested=nested)
        named = re.search(rf"(?<![a-z]){first.symbol}", table.full_path.name, re.IGNORECASE)
        if not word or (not named and re.match(_TICKER, symbol) and symbol in table.full_path.name):
            description.groups = (replace(first, symbol=symbol), *others)
            description.reasons["symbols"] = Reason("stated", "by the file") if title else BY_NAME


def refuse_two_venues(files: Sequence[ParsedFile]) -> None:
    """Tick files of one name, symbol and day in two folders would be mixed into one series."""
    seen: dict[tuple[object, ...], ParsedFile] = {}
    for file in files:
        path, symbols = file.table.full_path, file.description.symbols
        day = int(np.median(file.stamps // DAY))
        other = seen.setdefault((path.name, file.description.side, symbols, day), file)
        if np.array_equal(file.stamps, other.stamps) or not symbols:
            continue
        # Two parts of one day, such as a night and a morning, are kept in folders of different dates.
        same = list(map(eq, path.parts, other.table.full_path.parts))
        depth = [*same, False].index(False) + 1
        folders = [PurePath(*one.table.full_path.parts[:depth]) for one in (other, file)]
        if not any(re.search(r"\d\d|night|day", folder.name, re.IGNORECASE) for folder in folders):
            entries = ", ".join(f"{{path: {folder}, prefix: {folder.name}.}}" for folder in folders)
            error = VenuesError(
                f"{other.table.name} and {file.table.name} hold different ticks of {symbols[0]} for one day. "
                f"If they are two venues, set data.path to [{entries}]. Otherwise remove one."
            )
            error.parent = folders[0].parent
            raise error


def _symbol_from_path(path: PurePath, year: int, pattern: str | None, *, nested: bool) -> str:
    """`BTC_USDT-1m.json.gz` is BTC_USDT. A file named by its date takes the name of its zip or folder.

    The rows' `year` tells `AAPL_2023.csv` from the contract `rb_2010.csv`. `pattern` is a vendor's naming.
    A `nested` file is one of several in subfolders, where `AAPL/bars.csv` is AAPL.
    """
    for part in path.parts:
        if match := re.fullmatch(r"(?:symbol|ticker)=(.+)", part, re.IGNORECASE):
            return match[1]
    stems = [_stem(part) for part in reversed(path.parts[-5:]) if part != path.anchor]
    if pattern and (match := re.match(pattern, stems[0], re.IGNORECASE)):
        return "".join(match.groups(""))
    period = rf"{_DAY}|{_MONTH}|(?:{year}|{year + 1})(?:[01]\d)?|{_PART}"
    week = r"|\d\d?" * (stems[1:2] == [str(year)])
    general = rf"|{_KIND}|data|prices|sheet\d*|[0-3]\d{week}" if nested else ""
    no_ticker = rf"(?i:{_KIND}|q[1-4]|utc|rth|adj|raw)(?![^\W_])"
    stems[0] = re.sub(rf"^(?i:(?:{period}{general})[-_ ]+)+(?!{no_ticker})(?={_TICKER})", "", stems[0])
    nameless = re.compile(rf"(?:{period}|\w+=.*{general})(?:[-_. ].*)?", re.IGNORECASE)
    stem = next((stem for stem in stems if not nameless.fullmatch(stem)), stems[0])
    rest = rf"[-_., ]+(?:{_KIND}|{period}|copy|副本|\(\d+\))(?![^\W_]).*"
    # Bybit joins the date to the symbol, and TradingView ends in a comma and the bar's minutes.
    rest += r"|(?<=[a-z])\d{4}-\d\d-\d\d.*|, \d+[a-z]?(?![^\W_]).*"
    return re.sub(rest, "", stem, flags=re.IGNORECASE) or stem


def _stem(name: str) -> str:
    while (suffix := PurePath(name).suffix).lower() in TABLE_SUFFIXES | PACKED_SUFFIXES:
        name = name.removesuffix(suffix)
    return name


def pair_files(tables: Mapping[Table, Description]) -> dict[Table, Description]:
    """Give a bid file and its ask file one path. Trades beside quotes would give each bar two prices."""
    markets: dict[str, dict[str, Table]] = {}
    for table in tables:
        path = table.full_path.as_posix()
        for words in HOLDING.findall(path)[-1:]:
            markets.setdefault(HOLDING.sub("", path), {})["".join(words).lower()] = table
    kept = dict(tables)
    for path, held in markets.items():
        for side in ("bid", "ask") if held.keys() >= {"bid", "ask"} else ():
            tables[held[side]].side, held[side].full_path = side, PurePath(path)
            held[side].note(f"the {side} side")
        quotes = held.get("bid") or held.get("quote")
        if quotes and (tables[quotes].side or tables[quotes].layout.name == "Lean"):
            for name in held.keys() & {"trade", "last"}:
                del kept[held[name]]
                quotes.warn(
                    "trades passed over",
                    "The trades of the same day were passed over for these quotes. To read the trades, "
                    "name only their files in data.path.",
                )
    return kept
