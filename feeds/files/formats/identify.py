"""Tell a file's format by its first bytes, whatever its name, and open it as tables."""

import re

import pyarrow as pa

from tailedge.core.storage.text import encoding_of
from tailedge.errors import DataError
from tailedge.feeds.files.formats.columnar import open_feather, open_parquet
from tailedge.feeds.files.formats.decoding import Text
from tailedge.feeds.files.formats.delimited import open_delimited
from tailedge.feeds.files.formats.documents import convert_json, convert_workbook
from tailedge.feeds.files.search import ZIP, NotBarsError, Source, damaged
from tailedge.feeds.files.table import Table, Unit, shown
from tailedge.feeds.settings import DataSettings

_START_BYTES = 1 << 15
_DECIMALS = {"point": ".", "comma": ",", None: None}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"FEA1": "Feather version 1. Save it again with a recent pyarrow",
    b"\x89HDF": "HDF5. Save it as Parquet or CSV",
    b"\x80\x04\x95": "a pickle, which can run code when opened. Save it as Parquet or CSV",
    b"\x80\x05\x95": "a pickle, which can run code when opened. Save it as Parquet or CSV",
    b"Rar!": "a RAR archive. Unpack it",
    b"7z\xbc\xaf": "a 7z archive. Unpack it",
    b"DBN": "Databento's binary format. Export it as CSV",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}


def open_tables(source: Source, settings: DataSettings) -> list[Table]:
    """The one table of a file, or those of a workbook's sheets."""
    with source.open() as reader:
        start = reader.read(_START_BYTES)
    for magic, advice in _UNREADABLE.items():
        if start.startswith(magic):
            raise DataError(f"{source.name} is {advice}.")
    if start[257:262] == b"ustar":
        raise DataError(f"{source.name} is a tar archive. Unpack it and name the folder.")
    if re.search(r"_\d{8}_\d{8}_(message|orderbook)_\d+\.", source.name):
        raise DataError(
            f"{source.name} is one of a LOBSTER pair. Save one table with the columns time (the message "
            "file's first, added to the date), ask and bid (the book file's first and third, over 10,000)."
        )
    if start.startswith(ZIP):
        return _open_sheets(source, settings)
    table = _open_table(source, start, settings)
    if source.member is None:
        table.saved = source.path.stat().st_mtime_ns
    return [table]


def _open_table(source: Source, start: bytes, settings: DataSettings) -> Table:
    if start.startswith((b"PAR1", b"ARROW1")):
        try:
            return open_parquet(source) if start.startswith(b"PAR1") else open_feather(source)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged(source.name, error) from None
    encoding = settings.encoding or encoding_of(start)
    first = start.decode(encoding or "ascii", "ignore").lstrip("\ufeff \t\r\n")
    if first[:1] in ("[", "{") and first[1:].lstrip()[:1] in ("[", "{", '"', "]", "}"):
        text, rows = convert_json(source, encoding)
        table = _open_converted(text, settings, "record")
        table.symbol, table.zone, table.titles = rows.symbol, rows.zone, [".".join(rows.keys)]
        return table
    if first and ".json" in source.full_path.suffixes[-2:]:
        raise NotBarsError(f"{source.name} is not JSON: it begins {shown(first)}. Export it again.")
    declared = bool(settings.encoding) or str(encoding).startswith("utf")
    return open_delimited(Text(source, encoding, declared), _DECIMALS[settings.decimal])


def _open_converted(text: Source, settings: DataSettings, unit: Unit) -> Table:
    table = open_delimited(Text(text, "utf-8"), _DECIMALS[settings.decimal])
    table.unit = unit
    table.notes = [note for note in table.notes if note != "no header"]
    return table


def _open_sheets(source: Source, settings: DataSettings) -> list[Table]:
    tables: dict[str, Table] = {}
    problem: DataError = DataError(f"{source.name} is empty. Export it again, or remove it.")
    for title, text in convert_workbook(source):
        try:
            tables[title] = _open_converted(text, settings, "row")
        except NotBarsError as error:
            problem = error
    if not tables:
        raise problem
    if len(tables) > 1:
        for title, table in tables.items():
            table.full_path = source.full_path / title
    return list(tables.values())
