"""Whether `2.795` is 2795, in a file that otherwise follows German conventions."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from tailedge.errors import DataError
from tailedge.feeds.files.column_names import PRICE_COLUMNS, SIZE_COLUMNS, normalise
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.formats.delimited import Delimited
from tailedge.feeds.files.limits import MEBIBYTE
from tailedge.feeds.files.parse.numbers import any_match, bare_numbers, fits_mark
from tailedge.feeds.files.table import Kind, Table, distinct, remembered, shown

_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
_GERMAN = {"datum", "zeit", "uhrzeit", "schluss", "schlusskurs", "kurs"}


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
