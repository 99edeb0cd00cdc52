"""The end of a refusal: a table's columns, and a `data.columns` to try. No file is read by this guess."""

import re
import shlex
from collections.abc import Mapping, Sequence, Set
from itertools import combinations, permutations

import numpy as np

from tailedge.core.bars import Floats
from tailedge.core.jumps import CANDLE
from tailedge.core.phrases import listed
from tailedge.core.time import MINUTE
from tailedge.feeds.files.column_names import find_meanings
from tailedge.feeds.files.detect.content import (
    Positions,
    first_as,
    holds_clocks,
    holds_numbers,
    holds_times,
    is_candle,
    sample_numbers,
    sample_times,
)
from tailedge.feeds.files.table import Table, shown

_MOST_COLUMNS = 60
_NEAR = 0.1  # How far apart the usual values of two prices of one row may lie.
_TICKER = re.compile(r"(?=.*[A-Z\d])(?!BUY|SELL).{3,}")  # Sides and flags are no symbols.

Numbers = Mapping[int, Floats]


def advice(table: Table, otherwise: str) -> str:
    """The columns found and a `data.columns` that reads them, for the end of a refusal."""
    labels = [shown(name) if name else str(at + 1) for at, name in enumerate(table.names[:_MOST_COLUMNS])]
    found = listed([f"{label} ({shown(table.first(at))[1:-1]})" for at, label in enumerate(labels)], 16)
    if not (guess := guess_columns(table)):
        return f" Its columns are {found}. {otherwise}"
    setting = ", ".join(f"{meaning}: {_label(table, at)}" for meaning, at in guess.items())
    flag = shlex.quote(f"data.columns={{{setting}}}")
    offer = f"data.columns: {{{setting}}}, or as a flag:\n  --set {flag}"
    return f" Its columns are {found}. {otherwise} By their values, try {offer}"


def _label(table: Table, position: int) -> str:
    """The column's name where YAML would leave it as it is, and else its position."""
    name = table.names[position]
    plain = re.fullmatch(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)[^\W\d]\w*", name)
    return name if plain and list(table.names).count(name) == 1 else str(position + 1)


def guess_columns(table: Table) -> Positions:
    """The time and the prices by their values alone; nothing if either is not to be seen."""
    used = [at for at in range(min(len(table.names), _MOST_COLUMNS)) if table.first(at)]
    dates = [at for at in used if holds_times(table, at)]
    clocks = [at for at in used if holds_clocks(table, at)]
    others = [at for at in used if at not in dates and at not in clocks]
    numbers = {at: sample_numbers(table, at) for at in others if holds_numbers(table, at)}
    known = find_meanings(dict(enumerate(table.names)))
    if opens := [at for at in known.get("open", []) if at in numbers]:
        return _missing_close(numbers, opens[0], {at for positions in known.values() for at in positions})
    if not (dates or clocks) or not (prices := _prices(numbers)):
        return {}
    guess = {"date": dates[0], "time": clocks[0]} if dates and clocks else {"time": [*dates, *clocks][0]}
    if texts := [at for at in others if at not in numbers]:
        tickers = [at for at in texts if all(map(_TICKER.fullmatch, table.texts(at)))]
        guess |= first_as("symbol", known.get("symbol") or [at for at in tickers if at < prices[0]])
    sizes = {at: values for at, values in numbers.items() if at not in prices and not (values < 0).any()}
    if candle := _candle(table, numbers, prices):
        return guess | candle | first_as("volume", [at for at in sizes if at > prices[0]])
    stamps = None if clocks else sample_times(table, guess["time"])
    on_minutes = all(cell[-3:] == ":00" for cell in table.texts(clocks[0])) if clocks else False
    on_minutes |= stamps is not None and not (stamps % MINUTE).any()
    guess |= _quote(numbers, prices, sizes)
    if rest := [at for at in prices if at not in guess.values()]:
        guess["close" if on_minutes else "last"] = rest[0]
    free = [at for at in sizes if at > prices[0] and at not in guess.values()]
    if counting := [at for at in free if not on_minutes and _counts_up(numbers[at])]:
        guess["cumulative_volume"] = counting[0]
    elif free:
        guess["volume"] = free[0]
    return dict(sorted(guess.items(), key=lambda item: item[1]))


def _missing_close(numbers: Numbers, opens: int, named: Set[int]) -> Positions:
    """Of a candle whose other columns have known names: the one that stays nearest the open."""
    distances = {
        at: np.nansum(np.abs(values - numbers[opens])) for at, values in numbers.items() if at not in named
    }
    return first_as(
        "close", sorted((at for at in distances if (numbers[at] > 0).any()), key=distances.__getitem__)
    )


def _prices(numbers: Numbers) -> list[int]:
    """The largest set of columns that stay near one level."""
    levels = {at: level for at, values in numbers.items() if (level := _level(values))}
    sets = [
        [at for at, other in levels.items() if abs(other / level - 1) < _NEAR] for level in levels.values()
    ]
    best = max(sets, key=len, default=[])
    changes = {at: np.mean(np.diff(numbers[at]) != 0) if len(numbers[at]) > 4 else 0 for at in best}
    # Beside a busy price, those that stand still are the day's open and limits.
    return [at for at in best if changes[at] or max(changes.values()) < 0.5]


def _level(values: Floats) -> float | None:
    """None for a column that is mostly empty, varies as sizes do, or counts its rows."""
    known = values[(values > 0) & np.isfinite(values)]
    if len(known) * 2 <= len(values) or (len(known) > 4 and (np.diff(known) >= 1).all()):
        return None
    level = float(np.median(known))
    return level if np.mean(np.abs(known / level - 1) < 0.3) > 0.8 else None


def _candle(table: Table, numbers: Numbers, prices: Sequence[int]) -> Positions:
    for order in (order for four in combinations(prices[:5], 4) for order in permutations(four)):
        if is_candle(table, order) and np.nansum(numbers[order[1]] - numbers[order[2]]) >= 0:
            return dict(zip(CANDLE, order, strict=True))
    return {}


def _quote(numbers: Numbers, prices: Sequence[int], sizes: Numbers) -> Positions:
    """A bid is always under its ask. A size may follow each."""
    pairs = [
        pair for pair in permutations(prices[:4], 2) if np.mean(numbers[pair[0]] < numbers[pair[1]]) > 0.9
    ]
    if not pairs:
        return {}
    sized = [(bid, ask) for bid, ask in pairs if bid + 1 in sizes and ask == bid + 2 and ask + 1 in sizes]
    bid, ask = [*sized, *pairs][0]
    return {"bid": bid, "ask": ask} | ({"bid_size": bid + 1, "ask_size": ask + 1} if sized else {})


def _counts_up(values: Floats) -> bool:
    return len(values) > 4 and bool((np.diff(values) >= 0).all()) and values[-1] > values[0]
