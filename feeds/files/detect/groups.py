"""Which columns make up each series: one series a row, columns named by symbol and field, or one a symbol."""

import re
from collections.abc import Mapping, Set
from itertools import pairwise

from tailedge.core.phrases import listed
from tailedge.errors import DataError
from tailedge.feeds.files.advice import advice
from tailedge.feeds.files.column_names import (
    EXTRA_COLUMNS,
    PRICE_COLUMNS,
    TIME_TICKERS,
    VALUE_COLUMNS,
    find_meanings,
    meaning_of,
    normalise,
    split_name,
)
from tailedge.feeds.files.description import Group
from tailedge.feeds.files.detect.content import first_as, holds_numbers
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table, shown

_ASIDE = ("aside", "time", "date", "trading_day", "segment")
_NO_SYMBOLS = ("mid", "bid", "ask", "trade", "price", "bar", "candle", "ohlc", "data", "adj", "px", "stock")
_FIELD_WORDS = re.compile(
    r"(?<![a-z])(qty|quantity|size|amount|volume|turnover|vwap|side|bids?|asks?|px)(?![a-z])|[量额]$"
)

Found = Mapping[str, list[int]]


def find_groups(
    table: Table, names: Mapping[int, str], rest: Mapping[int, str], found: Found, *, chosen: bool
) -> tuple[Group, ...]:
    """`rest` are the names that neither the settings nor the time have taken."""
    long = () if not chosen and _only_resembles_long(table, rest, found) else _long(table, names, found)
    return long or _prefixed(table, rest, found) or _wide(table, rest, found)


def patterned_groups(names: Mapping[int, str], pattern: str) -> tuple[Group, ...]:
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
