"""Whether 01/02/2024 is in January or February, by the evidence of every date in the files."""

import re
from collections.abc import Mapping

from tailedge.core.dates import needs_order, parse_date
from tailedge.errors import DataError
from tailedge.feeds.files.description import AS_SET, BY_ROWS, Description
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.spellings import is_time_like
from tailedge.feeds.files.parse.stamps import split_stamps
from tailedge.feeds.files.table import Table, distinct, remembered, shown

_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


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
