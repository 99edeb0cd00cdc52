"""What a column's first cells show it to hold: to find times, test a layout, and advise on a refusal."""

import re
import shlex
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from itertools import combinations, permutations

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Floats
from tailedge.core.phrases import listed
from tailedge.core.time import MINUTE, Times
from tailedge.feeds.files.column_names import find_meanings
from tailedge.feeds.files.parse.clock import is_newest_first
from tailedge.feeds.files.parse.numbers import is_blank, is_number, is_text, to_floats_or_nan
from tailedge.feeds.files.parse.spellings import CLOCK_ON_NO_DAY, is_time_like
from tailedge.feeds.files.parse.stamps import UNREAD, parse_stamps
from tailedge.feeds.files.table import CellError, Table, shown

CANDLE = ("open", "high", "low", "close")
_MOST_COLUMNS = 60
_NEAR = 0.1  # How far apart the usual values of two prices of one row may lie.

Positions = dict[str, int]
Numbers = Mapping[int, Floats]

_CLOCK = re.compile(r"([上下]午 ?)?\d\d?:\d\d(:\d\d([.,:]\d+)?)?( ?[ap]m)?", re.IGNORECASE)


def holds_times(table: Table, position: int) -> bool:
    """Whether the cells are dates, with or without a time of day."""
    kind = table.sample.columns[position].type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return True
    cells = [cell for cell in table.texts(position, 12) if cell not in ("0", "0.0")]
    return sum(map(is_time_like, cells)) * 2 > len(cells)


def holds_clocks(table: Table, position: int) -> bool:
    """Whether the cells are times of day, such as 09:30:00."""
    cells = [re.sub(CLOCK_ON_NO_DAY, "", cell) for cell in table.texts(position, 12)]
    return sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) * 2 > len(cells)


def holds_numbers(table: Table, position: int) -> bool:
    column = table.sample.columns[position]
    if not is_text(column.type) and not pa.types.is_dictionary(column.type):
        return any(
            test(column.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        )
    cells = [cell for cell in table.texts(position, 12) if not is_blank(cell)]
    return sum(map(is_number, cells)) * 2 >= len(cells)


def sample_numbers(table: Table, position: int) -> Floats:
    return to_floats_or_nan(table.sample.columns[position], table.decimal, counts=True)


def sample_times(table: Table, position: int) -> Times | None:
    """None if the cells are not times, or if their dates could be read in two ways."""
    with suppress(CellError):
        stamps = parse_stamps(table.sample.columns[position], None).values
        return stamps if np.mean(stamps != UNREAD) > 0.5 else None
    return None


def is_candle(table: Table, positions: Sequence[int]) -> bool:
    """Whether the rows bear out these columns as the open, the high, the low and the close."""
    rows = np.array([sample_numbers(table, at) for at in positions])
    opens, highs, lows, closes = rows[:, (rows > 0).all(axis=0)]
    top, bottom = np.maximum(highs, lows), np.minimum(highs, lows)
    if not (moving := np.ptp([opens, highs, lows, closes], axis=0) > 0).any():
        return bool((rows[0] > 0).any())
    held = (np.maximum(opens, closes) <= top) & (np.minimum(opens, closes) >= bottom) & (top < 5 * bottom)
    return bool(held[moving].mean() > 0.8) and not _run_backwards(table, opens, closes)


def has_candle_ends(table: Table, positions: Sequence[int]) -> bool:
    """Like `is_candle`, but whatever the high and the low hold."""
    opens, closes = sample_numbers(table, positions[0]), sample_numbers(table, positions[3])
    near = (opens < 2 * closes) & (closes < 2 * opens)
    return bool(near.mean() > 0.8) and not _run_backwards(table, opens[near], closes[near])


def _run_backwards(table: Table, opens: Floats, closes: Floats) -> bool:
    """A bar opens near the close before it. If instead it closes near the open before, they are swapped."""
    if len(opens) < 10:
        return False
    forward, backward = np.abs(opens[1:] - closes[:-1]).sum(), np.abs(closes[1:] - opens[:-1]).sum()
    if max(forward, backward) <= 3 * min(forward, backward) or forward < backward:
        return False
    # Rows that come newest first look the same.
    times = (sample_times(table, at) for at in range(len(table.names)) if holds_times(table, at))
    stamps = next(times, None)
    return stamps is not None and bool(np.diff(stamps).all()) and not is_newest_first(stamps)


def advice(table: Table, otherwise: str) -> str:
    """The columns found and a `data.columns` that reads them, for the end of a refusal."""
    firsts = ["".join(table.texts(at, 1)) for at in range(min(len(table.names), _MOST_COLUMNS))]
    labels = [shown(name) if name else str(at + 1) for at, name in enumerate(table.names)]
    found = listed(
        [f"{label} ({shown(cell)[1:-1]})" for label, cell in zip(labels, firsts, strict=False)], 16
    )
    if not (guess := guess_columns(table)):
        return f" Its columns are {found}. {otherwise}"
    setting = ", ".join(f"{meaning}: {_label(table, at)}" for meaning, at in guess.items())
    flag = shlex.quote(f"data.columns={{{setting}}}")
    offer = f"data.columns: {{{setting}}}, or as a flag:\n  --set {flag}"
    return f" Its columns are {found}. {otherwise} By their values, try {offer}"


def first_as(meaning: str, positions: Sequence[int]) -> Positions:
    return {meaning: positions[0]} if positions else {}


def _label(table: Table, position: int) -> str:
    """The column's name where YAML would leave it as it is, and else its position."""
    name = table.names[position]
    plain = re.fullmatch(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)[^\W\d]\w*", name)
    return name if plain and list(table.names).count(name) == 1 else str(position + 1)


def guess_columns(table: Table) -> Positions:
    """The time and the prices by their values alone; nothing if either is not to be seen."""
    used = [at for at in range(min(len(table.names), _MOST_COLUMNS)) if table.texts(at, 1)]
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
        # A column of sides or flags is no column of symbols.
        tickers = [
            at
            for at in texts
            if all(re.fullmatch(r"(?=.*[A-Z\d])(?!BUY|SELL).{3,}", cell) for cell in table.texts(at))
        ]
        guess |= first_as("symbol", known.get("symbol") or [at for at in tickers if at < prices[0]])
    sizes = {at: values for at, values in numbers.items() if at not in prices and not (values < 0).any()}
    if candle := _candle(table, prices):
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


def _candle(table: Table, prices: Sequence[int]) -> Positions:
    for four in combinations(prices[:5], 4):
        for order in permutations(four):
            if (
                is_candle(table, order)
                and np.nansum(sample_numbers(table, order[1]) - sample_numbers(table, order[2])) >= 0
            ):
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
