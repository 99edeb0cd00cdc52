"""Workbooks and JSON, rewritten as CSV so that one reader judges every table."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import Any

import msgspec

from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.formats.json_rows import Rows, find_rows
from tailedge.feeds.files.parse.numbers import is_levels
from tailedge.feeds.files.search import NotBarsError, Source, check_archive, damaged

_SHEET_ROWS = 1 << 20
_NUMERIC = b"0123456789.,eE+-\n"


def convert_workbook(source: Source) -> Iterator[tuple[str, Source]]:
    """Each visible sheet that has cells, with its title."""
    import openpyxl

    with source.open() as reader:
        data = b"".join(reader.pieces())
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_archive(source.name, entries, len(data))
    if not any(entry.filename == "xl/workbook.xml" for entry in entries):
        raise NotBarsError(
            f"{source.name} is an archive with no data files, or one inside another. Unpack it."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {
                sheet.title: _sheet(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"
            }
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets every kind of parser error through
        raise damaged(source.name, error) from None
    for title, text in sheets.items():
        if text.strip(b'",\n'):
            name = source.name if len(sheets) == 1 else f"{source.name}, sheet {title}"
            yield title, replace(source, name=name, converted=text)


def _sheet(sheet: Any) -> bytes:
    # The recorded extent is often wrong, in either direction.
    sheet.reset_dimensions()
    rows: list[list[str]] = []
    width = filled = 0
    for cells in sheet.iter_rows():
        rows.append(
            ["" if cell.value is None else _cell_text(cell.value, cell.number_format) for cell in cells]
        )
        width, filled = max(width, len(cells)), filled + sum(map(bool, rows[-1]))
        if len(rows) > _SHEET_ROWS or limits.is_too_sparse(width * len(rows), filled):
            raise ValueError("a sheet is vast and nearly empty")
    return _csv(row + [""] * (width - len(row)) for row in rows)


def _cell_text(value: Any, number_format: str | None) -> str:
    if isinstance(value, datetime):
        # A day count in floating point is often a millisecond off the second that was typed.
        if min(value.microsecond, 1_000_000 - value.microsecond) <= 1000:
            value = (value + timedelta(milliseconds=1)).replace(microsecond=0)
        return str(value.isoformat(" "))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int) and re.fullmatch("0+", number_format or ""):
        return str(value).zfill(len(number_format or ""))
    return _one_line(value)


def convert_json(source: Source, encoding: str | None) -> tuple[Source, Rows]:
    """The document's table, and what the document says of it."""
    with source.open() as reader:
        pieces, size = [], 0
        for piece in reader.pieces():
            pieces.append(piece)
            if (size := size + len(piece)) > limits.JSON_BYTES:
                raise DataError(
                    f"{source.name} is over the limit of 1 GiB for JSON. Save it as CSV or Parquet."
                )
    try:
        data = b"".join(pieces)
        data = (data.decode(encoding).removeprefix("\ufeff").encode() if encoding else data).strip()
        if lines := _numeric_rows(data):
            return replace(source, converted=lines), Rows(None, [])
        rows = find_rows(source.name, _decode(data))
    except (ValueError, RecursionError) as error:
        raise damaged(source.name, error) from None
    if not rows:
        raise NotBarsError(f"{source.name} is JSON without a list of rows. Check the path.")
    cells = ([_one_line(cell) for cell in row] for row in filter(None, [rows.names, *rows.cells]))
    return replace(source, converted=_csv(cells)), rows


def _numeric_rows(data: bytes) -> bytes | None:
    """Arrays of numbers, as freqtrade saves them, are CSV but for their brackets."""
    if data[:200].translate(None, _NUMERIC + b"[] \t\r"):
        return None
    if any(space in data for space in (b" ", b"\t", b"\r", b"\n")):
        data = data.translate(None, b" \t\r\n")
    lines = data[2:-2].replace(b"],[", b"\n") + b"\n"
    whole = data.startswith(b"[[") and data.endswith(b"]]") and not lines.translate(None, _NUMERIC)
    return lines if whole else None


def _decode(data: bytes) -> Any:
    # Python's json module writes NaN, which is not JSON.
    data = re.sub(rb"(?<=[\[,: ])NaN(?=\s*[,\]}])", b"null", data) if b"NaN" in data else data
    try:
        return msgspec.json.decode(data)
    except msgspec.DecodeError as error:
        if "trailing characters" not in str(error):
            raise
        return msgspec.json.Decoder().decode_lines(data)


def _one_line(value: Any) -> str:
    """A text too long to be a symbol stays too long, but no longer than that."""
    if value is None or (isinstance(value, list | dict) and not is_levels(str(value))):
        return ""
    return " ".join(str(value)[: 2 * limits.CELL_CHARACTERS].split())


def _csv(rows: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")
