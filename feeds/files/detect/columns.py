"""Decide which columns of a table to read, and as what."""

from tailedge.core.jumps import CANDLE
from tailedge.core.settings import suggest
from tailedge.errors import DataError
from tailedge.feeds.files.advice import advice
from tailedge.feeds.files.column_names import CANDLE_COLUMNS, PRICE_COLUMNS, find_meanings, normalise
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
from tailedge.feeds.files.detect.events import find_events
from tailedge.feeds.files.detect.groups import find_groups, patterned_groups
from tailedge.feeds.files.detect.layouts import find_layout
from tailedge.feeds.files.detect.pairs import HOLDING
from tailedge.feeds.files.detect.time_columns import find_day, find_span, find_time
from tailedge.feeds.files.parse.spellings import is_time_like
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table, shown
from tailedge.feeds.settings import ColumnSettings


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
    groups = patterned_groups(rest, layout.series) if layout.series and not priced else ()
    groups = groups or find_groups(table, names, rest, found, chosen=bool(chosen))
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
