"""CSV and its kin. Arrow reads the blocks that are clean, and Python's `csv` the rest, line by line."""

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.column_names import PRICE_COLUMNS, meaning_of
from tailedge.feeds.files.formats.decoding import Text, undecodable
from tailedge.feeds.files.formats.preamble import SEPARATORS, Preamble, find_preamble, is_data, split_line
from tailedge.feeds.files.parse.numbers import BLANKS, find_decimal, is_number
from tailedge.feeds.files.parse.stamps import is_time_like, iso_type
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Chunk, Kind, Table, shown
from tailedge.feeds.files.threads import map_ahead

_FEW_COLUMNS = 8
_MOST_PROSE_LINES = 200
_HEAD_LINES = 80
_HEAD_BYTES = 1 << 15
_LINE_BY_LINE_BYTES = 1 << 16


@dataclass(eq=False, kw_only=True)
class Delimited(Table):
    text: Text
    preamble: Preamble

    def chunks(self, kinds: Mapping[int, Kind], size: int) -> Iterator[Chunk]:
        typed = {position: self._type(position, kind) for position, kind in kinds.items()}
        line = self.preamble.start + 1
        pending = map_ahead(lambda block: self._by_halves(block, typed), self._data_blocks(size))
        for found in chain.from_iterable(pending):
            if isinstance(found, pa.Table):
                yield Chunk(dict(zip(typed, found.columns, strict=True)), range(line, line + len(found)))
                line += len(found)
            else:
                if not found.isspace() and len(chunk := self._by_line(found, kinds, line)):
                    yield chunk
                line += found.count(b"\n")

    def _data_blocks(self, size: int) -> Iterator[bytes]:
        skip = self.preamble.start
        for block in self.text.blocks(size):
            self.share_read = self.text.share_read
            if not self.text.declared and self.text.encoding not in (None, "utf-8"):
                self.guessed_encoding = self.text.encoding
            start = 0
            while skip and start < len(block):
                start, skip = _line_end(block, start), skip - 1
            if start < len(block):
                yield block[start:]

    def _by_halves(self, block: bytes, typed: Mapping[int, pa.DataType]) -> list[pa.Table | bytes]:
        """What Arrow can read of a block, and between those parts the few lines that it cannot."""
        if block.isspace():
            return [block]
        lines = _count_lines(block) if len(typed) > _FEW_COLUMNS or b'"' in block else 0
        # Arrow would make a whole row of each empty line.
        sparse = len(typed) > _FEW_COLUMNS and lines * len(typed) > 4 * len(block)
        # With fewer rows than lines, a cell took in a line ending, as one whose quote is never closed would.
        if not sparse and (table := self._by_arrow(block, typed)) is not None and len(table) >= lines:
            return [table]
        if (cut := self._cut(block)) == len(block):
            return [block]
        return self._by_halves(block[:cut], typed) + self._by_halves(block[cut:], typed)

    def _type(self, position: int, kind: Kind) -> pa.DataType:
        if kind == "time":
            return iso_type(self.texts(position, 20))
        return pa.float64() if kind == "number" else pa.dictionary(pa.int32(), pa.string())

    def _cut(self, block: bytes) -> int:
        if len(block) <= _LINE_BY_LINE_BYTES:
            return len(block)
        cut = _line_end(block, len(block) // 2)
        inside_quotes = block.count(b'"', 0, cut) % 2
        return len(block) if inside_quotes else cut

    def _by_arrow(self, block: bytes, typed: Mapping[int, pa.DataType]) -> pa.Table | None:
        separator, labels = self.preamble.separator, list(map(str, range(self.preamble.width)))
        if separator in " ，" or not block.endswith(b"\n"):
            return None
        for types in (typed, dict.fromkeys(typed, pa.string())):
            try:
                return arrow_csv.read_csv(
                    pa.BufferReader(pa.py_buffer(block)),
                    arrow_csv.ReadOptions(use_threads=False, column_names=labels, block_size=len(block) + 1),
                    # Empty lines stay as empty rows, so that a row's number gives its line.
                    arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                    arrow_csv.ConvertOptions(
                        column_types={str(position): kind for position, kind in types.items()},
                        include_columns=[str(position) for position in types],
                        null_values=BLANKS,
                        decimal_point=self.decimal or ".",
                    ),
                )
            except pa.ArrowInvalid as error:
                if "conversion error" not in str(error):
                    return None
        return None

    def _by_line(self, block: bytes, kinds: Mapping[int, Kind], first: int) -> Chunk:
        try:
            text = str(block, "utf-8")
        except UnicodeDecodeError as error:
            line = first + block.count(b"\n", 0, error.start)
            raise undecodable(self.place(line), self.text.encoding) from None
        rows, prose, width = {}, 0, self.preamble.width
        time = next((at for at, kind in kinds.items() if kind in ("time", "date")), None)
        for line, cells in self._records(text, first):
            if self._is_prose(cells):
                # It goes on as a time that cannot be read, to be judged as a footer.
                rows[line] = [" ".join(cells).strip() if at == time else "" for at in range(width)]
                if (prose := prose + 1) > _MOST_PROSE_LINES:
                    raise self.error(line, "this and many lines before it are not rows. Remove them.")
            elif self._is_row(cells, line, unfinished=not text.endswith("\n")):
                rows[line] = cells + [""] * (width - len(cells))
        return _chunk(rows, list(kinds))

    def _records(self, text: str, first: int) -> Iterator[tuple[int, list[str]]]:
        lines = [line.rstrip("\r") for line in text.removesuffix("\n").split("\n")]
        if self.preamble.separator == " ":
            yield from ((first + n, split_line(line, " ")) for n, line in enumerate(lines))
            return
        stream = io.StringIO("\n".join(lines))
        reader = csv.reader(stream, delimiter=self.preamble.separator, skipinitialspace=True)
        line = first
        try:
            for cells in reader:
                swallowed = lines[line - first + 1 : reader.line_num]
                if any(is_data(split_line(part, self.preamble.separator)) for part in swallowed):
                    raise csv.Error
                yield line, [cell.strip() for cell in cells]
                line = first + reader.line_num
        except csv.Error:
            raise self.error(
                line, "a quote is never closed, or a cell is far too long. Correct the line."
            ) from None

    def _has_width(self, cells: list[str]) -> bool:
        """Separators at a line's end do not count, nor do missing cells under an empty end of the header."""
        if len(cells) >= self.preamble.width:
            return not any(cells[self.preamble.width :])
        return self.has_header and not any(self.names[len(cells) :])

    def _is_prose(self, cells: list[str]) -> bool:
        if not any(cells) or self._has_width(cells) or cells[0].startswith("#"):
            return False
        return not is_data(cells) and not is_time_like(cells[0])

    def _is_row(self, cells: list[str], line: int, *, unfinished: bool) -> bool:
        width = self.preamble.width
        if not any(cells) or (cells[0].startswith("#") and not (self._has_width(cells) and is_data(cells))):
            return False
        if self._has_width(cells):
            return True
        if unfinished and len(cells) < width:
            self.warn(
                "row cut short",
                "{place} is cut short and was left out. Is the file complete?",
                place=self.place(line),
            )
            return False
        raise self.error(
            line,
            f"{len(cells)} cells where the table has {width}: {shown(self.preamble.separator.join(cells))}. "
            "Correct the line or remove it.",
        )


def open_delimited(text: Text, decimal: str | None) -> Delimited:
    """Read the first lines of a text file and learn its shape."""
    name = text.source.name
    head = _head(text)
    if not any(line.strip() for line in head):
        raise DataError(f"{name} is empty. Export it again, or remove it.")
    if number := next((number for number, line in enumerate(head[:5], 1) if "\0" in line), None):
        raise DataError(
            f"{name}, line {number}: a NUL byte. The file is damaged, or is not text, Parquet, Feather or "
            "xlsx. Export it again, or remove it."
        )
    limits.check_columns(name, max(map(max(head, key=len).count, "\t;|,")) + 1)
    preamble = find_preamble(head)
    if preamble is None:
        raise _no_rows(name, head)
    width = preamble.width
    rows = {n: split_line(line, preamble.separator) for n, line in enumerate(head, 1) if n > preamble.start}
    rows = {
        n: cells + [""] * (width - len(cells))
        for n, cells in rows.items()
        if any(cells) and cells[0][:1] != "#"
    }
    if len(head) < _HEAD_LINES:  # The sample of a short file reaches its footer.
        rows = {n: cells for n, cells in rows.items() if is_data(cells) or all(map(is_number, cells))} or rows
    table = Delimited(
        name=name,
        full_path=text.source.full_path,
        names=[*(preamble.names or ()), *[""] * width][:width],
        sample=_chunk(rows, list(range(width))),
        has_header=preamble.names is not None,
        titles=preamble.titles,
        unit="line",
        decimal=decimal or find_decimal(list(islice(chain.from_iterable(rows.values()), 3000))),
        text=text,
        preamble=preamble,
    )
    table.notes += _describe(table)
    return table


def _head(text: Text) -> list[str]:
    lines: list[str] = []
    size = 0
    with closing(text.blocks(_HEAD_BYTES)) as blocks:
        for block in blocks:
            lines += str(block, "utf-8", "replace").removesuffix("\n").split("\n")
            size += len(block)
            if len(lines) >= _HEAD_LINES or (size > _HEAD_BYTES and len(lines) >= 12):
                break
    return [line.rstrip("\r") for line in lines[:_HEAD_LINES]]


def _no_rows(name: str, head: list[str]) -> DataError:
    for line in head:
        meanings = {meaning_of(cell) for separator in "\t;|," for cell in split_line(line, separator)}
        if meanings & {"time", "date"} and (meanings & set(PRICE_COLUMNS) or len(head) == 1):
            return DataError(f"{name} has a header and no rows of prices. Export it again, or remove it.")
    return NotBarsError(
        f"{name} is not a table of times and prices: it begins {shown(head[0])}. Check the path."
    )


def _describe(table: Delimited) -> list[str]:
    notes = {
        str(table.text.encoding).replace("gb18030", "gbk").upper(): table.text.encoding
        not in (None, "utf-8"),
        f"separated by {SEPARATORS[table.preamble.separator]}": table.preamble.separator != ",",
        "decimal commas": table.decimal == ",",
        "no header": not table.has_header,
        "title passed over": bool(table.titles),
    }
    return [note for note, applies in notes.items() if applies]


def _chunk(rows: Mapping[int, list[str]], positions: list[int]) -> Chunk:
    # One conversion for all the columns, since each call costs as much as a column of a sample.
    flat = pa.chunked_array([[cells[at] for at in positions for cells in rows.values()]], pa.string())
    columns = {position: flat.slice(n * len(rows), len(rows)) for n, position in enumerate(positions)}
    return Chunk(columns, np.array(list(rows), dtype=np.intp))


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _line_end(block: bytes, start: int) -> int:
    """The offset just after the first line ending at or after `start`."""
    return block.find(b"\n", start) + 1 or len(block)
