"""Decide which columns of a table to read, and as what."""

import re
from collections.abc import Mapping, Set
from itertools import pairwise

from tailedge.core.jumps import CANDLE
from tailedge.core.phrases import listed
from tailedge.core.settings import suggest
from tailedge.errors import DataError
from tailedge.feeds.files.advice import advice
from tailedge.feeds.files.column_names import (
    CANDLE_COLUMNS,
    EXTRA_COLUMNS,
    PRICE_COLUMNS,
    TIME_TICKERS,
    VALUE_COLUMNS,
    find_meanings,
    meaning_of,
    normalise,
    split_name,
)
from tailedge.feeds.files.description import (
    AS_SET,
    BY_LAYOUT,
    BY_NAME,
    BY_ROWS,
    Description,
    Group,
    Layout,
    Reason,
)
from tailedge.feeds.files.detect.content import (
    Positions,
    first_as,
    holds_clocks,
    holds_numbers,
    holds_times,
    is_candle,
    sample_numbers,
)
from tailedge.feeds.files.detect.layouts import find_layout
from tailedge.feeds.files.detect.symbols import HOLDING
from tailedge.feeds.files.detect.ticks import find_events
from tailedge.feeds.files.detect.time_columns import find_day, find_span, find_time
from tailedge.feeds.files.parse.stamps import is_time_like
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table, shown
from tailedge.feeds.settings import ColumnSettings

_ASIDE = ("aside", "time", "date", "trading_day", "segment")
_NO_SYMBOLS = ("mid", "bid", "ask", "trade", "price", "bar", "candle", "ohlc", "data", "adj", "px", "stock")
_FIELD_WORDS = re.compile(
    r"(?<![a-z])(qty|quantity|size|amount|volume|turnover|vwap|side|bids?|asks?|px)(?![a-z])|[量额]$"
)

Found = Mapping[str, list[int]]


def detect_columns(table: Table, mapping: ColumnSettings) -> Description:
    """Begin a table's description with its layout and columns."""
    layout, why = find_layout(table)
    chosen = _chosen(table, mapping)
    renamed = dict(pair.split("=") for pair in layout.renamed.split())
    written = table.names if table.has_header else _name_columns(table, layout, chosen)
    names = {at: renamed.get(normalise(name), name) for at, name in enumerate(written)}
    free = {at: name for at, name in names.items() if at not in chosen.values()}
    found = find_meanings(free) | {meaning: [position] for meaning, position in chosen.items()}
    if layout.ticks or "last" in chosen:
        # The candle beside a tick is the whole day's.
        found = {name: at for name, at in found.items() if name in chosen or name not in CANDLE_COLUMNS}
    held = found.keys() & PRICE_COLUMNS
    if held in ({"bid"}, {"ask"}) and HOLDING.search(table.full_path.as_posix()):
        # One side of a quote is the price of a file that is named for it.
        found["last"] = found.pop(held.pop())
    time, clock = (found["time"][0], None) if layout.clock_unit else find_time(table, found, chosen)
    days = [at for at in found.get("trading_day", []) if holds_times(table, at)]
    rest = {at: name for at, name in free.items() if at not in (time, clock, *days)}
    priced = bool(chosen.keys() & set(PRICE_COLUMNS))
    groups = _patterned_groups(rest, layout.series) if layout.series and not priced else ()
    groups = groups or _find_groups(table, names, rest, found, chosen=bool(chosen))
    if segment := first_as("segment", found.get("segment", [])):
        groups = tuple(Group(group.symbol, group.fields | segment) for group in groups)
    named = (
        Reason("stated", "by the header") if table.has_header else BY_LAYOUT if layout.columns else BY_ROWS
    )
    reasons = {"layout": why, "columns": AS_SET if chosen else named}
    millisecond = found.get("millisecond", [None])[0]
    description = Description(layout, time, clock, millisecond, [*days, None][0], groups, reasons)
    description.events = find_events(table, rest, groups[0].fields, chosen=priced)
    if clock is None:
        description.day = find_day(table, time, layout)
        description.span = None if layout.ticks else find_span(table, time)
    if description.day is not None:
        reasons["day"] = BY_LAYOUT if layout.clock_unit else BY_NAME
    return description


def _chosen(table: Table, mapping: ColumnSettings) -> Positions:
    """The positions that `data.columns` gives."""
    chosen = {}
    for meaning, wanted in mapping.model_dump(exclude_none=True).items():
        text = str(wanted).strip()
        same = [at for at, name in enumerate(table.names) if name == text] or [
            at for at, name in enumerate(table.names) if name and normalise(name) == normalise(text)
        ]
        if same:
            chosen[meaning] = same[0]
        elif text.isdecimal() and 1 <= int(text) <= len(table.names):
            chosen[meaning] = int(text) - 1
        else:
            firsts = map(table.first, range(min(len(table.names), 200)))
            error = DataError if any(map(is_time_like, firsts)) else NotBarsError
            hint = suggest(text, table.names) or advice(table, "Name one of these.")
            raise error(
                f"{table.name} has no column {shown(text)}, which data.columns.{meaning} names.{hint}"
            )
    return chosen


def _name_columns(table: Table, layout: Layout, chosen: Positions) -> list[str]:
    """Names for a table without a header: its vendor's, or those that its shape leaves no doubt about."""
    names = [*layout.columns.split(), *[""] * len(table.names)][: len(table.names)]
    if layout.columns or chosen.keys() & set(PRICE_COLUMNS):
        return names
    used = [at for at in range(len(names)) if table.first(at)]
    time = next((at for test in (holds_times, holds_clocks) for at in used if test(table, at)), None)
    if time is None:
        raise NotBarsError(f"{table.name} has no column of dates or times.{advice(table, 'Check the path.')}")
    names[time] = "date" if holds_times(table, time) else "time"
    for at in used:
        if at == time + 1 and names[time] == "date" and ":" in table.first(at):
            names[at] = "time"
        elif at != time and not holds_numbers(table, at) and "symbol" not in names:
            names[at] = "symbol"
    numbers = [at for at in used if not names[at]]
    if len(numbers) != 1 and (len(numbers) < 4 or not is_candle(table, numbers[:4])):
        error = DataError if all(holds_numbers(table, at) for at in numbers) else NotBarsError
        fix = advice(table, "Add a header, or give positions in data.columns.")
        raise error(f"{table.name} has no header, and its {len(names)} columns match no known layout.{fix}")
    if len(numbers) > 5 and _is_average(table, numbers[1], numbers[2], numbers[4]):
        del numbers[4]
    for at, name in zip(numbers, (*CANDLE, "volume") if len(numbers) > 1 else ("close",), strict=False):
        names[at] = name
    table.note(f"columns taken as {', '.join(filter(None, names))}")
    return names


def _is_average(table: Table, high: int, low: int, position: int) -> bool:
    """Whether the column always lies within the bar, as an average price does and a volume does not."""
    highs, lows, values = (sample_numbers(table, at) for at in (high, low, position))
    return bool((((lows <= values) & (values <= highs)) | (values == 0)).all() and values.any())


def _find_groups(
    table: Table, names: Mapping[int, str], rest: Mapping[int, str], found: Found, *, chosen: bool
) -> tuple[Group, ...]:
    """The columns of each series: one series a row, columns named by symbol and field, or one a symbol.

    `rest` are the names that neither the settings nor the time have taken.
    """
    long = () if not chosen and _only_resembles_long(table, rest, found) else _long(table, names, found)
    return long or _prefixed(table, rest, found) or _wide(table, rest, found)


def _patterned_groups(names: Mapping[int, str], pattern: str) -> tuple[Group, ...]:
    """One column for each symbol, under a vendor's own spelling of it."""
    matches = {at: re.fullmatch(pattern, name.strip(), re.IGNORECASE) for at, name in names.items()}
    return tuple(Group(match[1], {"close": at}) for at, match in matches.items() if match)


def _only_resembles_long(table: Table, names: Mapping[int, str], found: Found) -> bool:
    """Whether the price column is just a ticker, such as MID or LAST, among other tickers."""
    prices = [names[at] for meaning in PRICE_COLUMNS for at in found.get(meaning, [])]
    if not all(_is_ticker(name) and name != "CLOSE" for name in prices):
        return False
    known = sum(meaning_of(name) is not None for name in names.values())
    return len(names) > 2 * known and all(holds_numbers(table, at) for at in names)


def _gives_price(meanings: Set[str]) -> bool:
    return bool(meanings & {"close", "last", "return"}) or meanings >= {"bid", "ask"}


def _long(table: Table, names: Mapping[int, str], found: Found) -> tuple[Group, ...]:
    """One series a row. TqSdk numbers the columns of a second contract: `symbol1`, `close1`."""
    if not _gives_price(found.keys()):
        return ()
    fields = {meaning: found[meaning][0] for meaning in VALUE_COLUMNS if meaning in found}
    # Without quotes, a "bid volume" is what traded at the bid.
    fields = {name: at for name, at in fields.items() if name.removesuffix("_size") in fields}
    for meaning in (*(name for name in fields if name not in EXTRA_COLUMNS), "symbol"):
        twins = [
            at for at in found.get(meaning, []) if normalise(names[at]) == normalise(names[found[meaning][0]])
        ]
        if len(twins) > 1 and any(table.texts(at) != table.texts(twins[0]) for at in twins):
            raise DataError(
                f"{table.name} has {len(twins)} columns named {shown(names[twins[0]])}. Rename them, "
                f"or give the position of one in data.columns.{meaning}."
            )
    price = next((meaning for meaning in ("close", "last") if meaning in fields), None)
    if price:
        fields = {name: at for name, at in fields.items() if name == price or name not in ("last", "return")}
    symbol = _symbol_column(table, found)
    if not fields.keys() & {"volume", "cumulative_volume"}:
        fields.pop("turnover", None)
        fields |= _odd_volume(table, names, symbol, of_trades=price == "last" and "open" not in fields)
    groups = [Group(symbol, fields)]
    at = {name: position for position, name in names.items()}
    while f"symbol{len(groups)}" in at and f"close{len(groups)}" in at:
        numbered = {name: at[label] for name in fields if (label := f"{name}{len(groups)}") in at}
        groups.append(Group(at[f"symbol{len(groups)}"], numbered))
    return tuple(groups)


def _symbol_column(table: Table, found: Found) -> int | str:
    """Empty if there is none. A column such as `product` names the symbols only if it tells rows apart."""
    named = (at for at in found.get("symbol", []) if table.first(at))
    varying = (at for at in found.get("maybe_symbol", []) if len(set(table.texts(at))) > 1)
    return next(named, next(varying, ""))


def _odd_volume(
    table: Table, names: Mapping[int, str], symbol: int | str, *, of_trades: bool
) -> dict[str, int]:
    """A trade's `amount`, or a pair's `Volume BTC`. Beside a candle, an amount is money."""
    pair = normalise(table.first(symbol)) if isinstance(symbol, int) else ""
    for at, name in names.items():
        base = re.fullmatch(r"volume(\w+)", normalise(name))
        if (of_trades and normalise(name) == "amount") or (base and pair.startswith(base[1])):
            return {"volume": at} if holds_numbers(table, at) else {}
    return {}


def _prefixed(table: Table, names: Mapping[int, str], found: Found) -> tuple[Group, ...]:
    """Columns named by symbol and field together."""
    by_symbol: dict[str, dict[int, str]] = {}
    for position, name in names.items():
        if split := split_name(name):
            by_symbol.setdefault(split[0], {})[position] = split[1]
    groups = []
    for prefix, parts in by_symbol.items():
        fields = {name: at[0] for name, at in find_meanings(parts).items() if name in VALUE_COLUMNS}
        if _gives_price(fields.keys()):
            groups.append(Group(prefix, fields))
    # `close_oi` is open interest, and a wide table may have one ticker that ends like a field.
    covered = sum(len(by_symbol[str(group.symbol)]) for group in groups if group.symbol != "oi")
    groups = [group for group in groups if group.symbol != "oi"]
    symbol = _symbol_column(table, found)
    named = table.symbol or (isinstance(symbol, int) and not holds_numbers(table, symbol))
    if not named and not all(
        str(group.symbol).lower() in _NO_SYMBOLS and not str(group.symbol).isupper() for group in groups
    ):
        return tuple(groups) if covered * 4 >= len(names) else ()
    # What stands before the dot is then a part of the row, as in `mid.close`.
    groups = [group for group in groups if str(group.symbol).lower() == "mid"] or groups
    if len(groups) > 1:
        raise DataError(
            f"{table.name} has several prices in a row.{advice(table, 'Name one in data.columns.close.')}"
        )
    plain = first_as("volume", found.get("volume", []))
    return tuple(Group(symbol, plain | group.fields) for group in groups)


def _wide(table: Table, names: Mapping[int, str], found: Found) -> tuple[Group, ...]:
    """One column for each symbol. Tickers such as LOW and OPEN are told from fields by the other names."""
    aside = {
        at
        for at, name in names.items()
        if meaning_of(name) in _ASIDE and (not _is_ticker(name) or _counts_up(table, at))
    }
    columns = {
        at: name for at, name in names.items() if name and at not in aside and holds_numbers(table, at)
    }
    if "funding_rate" in found:
        raise NotBarsError(f"{table.name} has funding rates and no prices. Name it in data.funding.")
    symbols = [at for at in found.get("symbol", []) if at not in columns or not columns[at].isupper()]
    candle = [at for name in ("open", "high", "low", "volume") for at in found.get(name, [])]
    fields = [columns[at] for at in candle if at in columns]
    if [normalise(name) for at, name in columns.items() if at not in symbols] == ["value"]:
        return (Group(symbols[0] if symbols else "", {"close": max(columns.keys() - set(symbols))}),)
    long = len(fields) > 2 or any(not name.isupper() or name == "VOLUME" for name in fields)
    # Names such as `last_px` and `fill_qty` are a vendor's fields, whatever the table's shape.
    worded = sum(
        bool(_FIELD_WORDS.search(_spaced(name))) for name in columns.values() if not _is_ticker(name)
    )
    if symbols or long or not columns or 3 * worded >= len(columns):
        error = DataError if fields else NotBarsError
        raise error(f"{table.name} has no price column.{advice(table, 'Name it in data.columns.close.')}")
    if len(set(columns.values())) < len(columns):
        twice = next(name for name in columns.values() if list(columns.values()).count(name) > 1)
        raise DataError(f"{table.name} has two columns named {shown(twice)}. Rename or remove one.")
    if passed := [name for at, name in names.items() if at not in columns and name]:
        table.note(f"not prices: {listed(passed)}")
    if texts := [name for at, name in names.items() if name and at not in columns and at not in aside]:
        table.warn(
            "text columns", "Columns that do not begin with numbers were left out: {names}.", names=texts
        )
    table.note("one column a symbol")
    return tuple(Group(name, {"close": at}) for at, name in columns.items())


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _is_ticker(name: str) -> bool:
    """Whether a name that has a meaning may still be a symbol."""
    return (name.isupper() and len(name) <= 5) or name in TIME_TICKERS


def _counts_up(table: Table, position: int) -> bool:
    """Whether a column numbers rows or days from 0 or 1, which tells `DAY` the count from `DAY` the share."""
    cells = table.texts(position)
    if not cells or not all(map(str.isdecimal, cells)):
        return False
    return all(int(after) - int(before) in (0, 1) for before, after in pairwise(["0", *cells]))
