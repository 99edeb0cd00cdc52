"""Whether 01/02/2024 is in January and whether 2.795 is 2795, by the evidence of every such cell."""

import re
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from tailedge.core.dates import needs_order, parse_date
from tailedge.errors import DataError
from tailedge.feeds.files.column_names import PRICE_COLUMNS, SIZE_COLUMNS, normalise
from tailedge.feeds.files.description import AS_SET, BY_ROWS, Description
from tailedge.feeds.files.formats.delimited import Delimited
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.numbers import any_match, bare_numbers, fits_mark
from tailedge.feeds.files.parse.stamps import is_time_like, split_stamps
from tailedge.feeds.files.table import Kind, Table, distinct, remembered, shown

_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
_GERMAN = {"datum", "zeit", "uhrzeit", "schluss", "schlusskurs", "kurs"}


def detect_date_orders(tables: Mapping[Table, Description], setting: str | None) -> None:
    """Describe each table's order, if its dates need one. A table that shows none follows the others."""
    dates = {
        table: [] if setting or found.day is not None else _dates(table, found.time)
        for table, found in tables.items()
    }
    possible = {table: _possible(found) for table, found in dates.items()}
    shown_elsewhere = {orders[0] for orders in possible.values() if len(orders) == 1}
    for table, description in tables.items():
        if setting:
            description.date_order, description.reasons["date_order"] = setting, AS_SET
        elif dates[table]:
            order = _choose(table, dates[table], possible[table], shown_elsewhere)
            description.date_order, description.reasons["date_order"] = order, BY_ROWS
            table.note(f"dates {_WORDS[order]}")


def _dates(table: Table, position: int) -> list[str]:
    """The column's different dates that could be read in more than one way."""
    if not any(re.match(r"\D*\d\d?\D", cell) for cell in table.texts(position, 5)):
        return []
    return remembered([table], ["dates", position], lambda: _all_dates(table, position))


def _all_dates(table: Table, position: int) -> list[str]:
    dates: list[str] = []
    for chunk in table.chunks({position: "text"}, 16 * MEBIBYTE):
        dates += split_stamps(distinct(chunk.columns[position])[0]).field("date").unique().to_pylist()
    return [date for date in dict.fromkeys(dates) if date and needs_order(date) and is_time_like(date)]


def _possible(dates: list[str]) -> list[str]:
    """The orders under which most dates exist. A year of two digits may also come first."""
    if not dates:
        return []
    days = {
        order: [day for date in dates if (day := parse_date(date, order)) is not None] for order in _WORDS
    }
    most = max(map(len, days.values()))
    orders = [order for order in _WORDS if len(days[order]) == most]
    # Read the wrong way round, a run of days becomes a run of years, with one day in each.
    spans = {order: max(days[order], default=0) - min(days[order], default=0) for order in orders}
    if "ymd" in orders and len(orders) > 1:
        shortest = min(span for order, span in spans.items() if order != "ymd")
        return ["ymd"] if spans["ymd"] * 30 < shortest else orders[:-1]
    return orders


def _choose(table: Table, dates: list[str], orders: list[str], shown_elsewhere: set[str]) -> str:
    if len({tuple(parse_date(date, order) for date in dates) for order in orders}) == 1:
        return orders[0]
    if len(shown_elsewhere) == 1 and shown_elsewhere <= set(orders):
        return next(iter(shown_elsewhere))
    # Nobody who writes dots puts the month first.
    if all(date.count(".") == 2 for date in dates):
        return "dmy"
    example = next(date for date in dates if parse_date(date, "dmy") != parse_date(date, "mdy"))
    raise DataError(
        f"{table.name}: {shown(example)} may have the day or the month first, and no date in the file "
        'settles it. Set data.date_order to "dmy" or "mdy".'
    )


def detect_thousands_points(table: Table, description: Description) -> None:
    """Settle the decimal mark by all the numbers, where the first rows show no decimal comma."""
    if not isinstance(table, Delimited) or table.decimal == "," or table.preamble.separator == ",":
        return
    dotted = _DOTTED_DATE.match(table.first(description.time))
    if not dotted and not _GERMAN.intersection(map(normalise, table.names)):
        return
    fields = (field for group in description.groups for field in group.fields.items())
    positions = sorted({at for name, at in fields if name in PRICE_COLUMNS or name in SIZE_COLUMNS})
    if any(_marks(bare_numbers(table.sample.columns[at])) == {"."} for at in positions):
        return
    if remembered([table], ["thousands", description], lambda: _has_them(table, description, positions)):
        table.decimal = ","
        table.note("decimal commas")


def _has_them(table: Table, description: Description, positions: list[int]) -> bool:
    example, whole, padded = "", set[int](), set[int]()
    kinds: dict[int, Kind] = {description.time: "date"}
    kinds |= dict.fromkeys(positions, "text")
    for chunk in table.chunks(kinds, 4 * MEBIBYTE):
        columns = {at: bare_numbers(distinct(chunk.columns[at])[0]) for at in positions}
        if marks := set[str]().union(*map(_marks, columns.values())):
            return marks == {","}
        for at, cells in columns.items():
            doubtful = cells.filter(pc.match_substring_regex(cells, r"^[1-9]\d{0,2}\.\d{3}$"))
            example = example or (shown(doubtful[0]) if len(doubtful) else "")
            whole |= {at} if any_match(cells, r"^[1-9]\d{0,2}$") else set()
            padded |= {at} if any_match(doubtful, "0$") else set()
    # Whoever pads decimals, as in 1.020, would write 995.000 and not 995.
    if not example or whole & padded:
        return bool(example)
    raise DataError(
        f"{table.name}: the point in {example} may mark decimals or thousands, and no other number settles "
        'it. Set data.decimal to "comma" if it marks thousands, and else to "point".'
    )


def _marks(cells: pa.Array) -> set[str]:
    """The decimal marks that some cell must have."""
    point, comma = (fits_mark(cells, mark) for mark in ".,")
    only = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
    return {mark for mark, found in only.items() if pc.any(found).as_py()}
