"""What every file format is reduced to: named columns, read in chunks that remember their lines."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import PurePath
from typing import Any, Literal, TypeVar

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Indices
from tailedge.core.jobs.progress import Progress
from tailedge.core.notices import Doubt, Notice
from tailedge.errors import DataError
from tailedge.feeds.cache import session
from tailedge.feeds.cache._codec import Kinds
from tailedge.feeds.cache.session import Origin

Kind = Literal["number", "text", "time", "date"]
"""A `date` is read as text, since its time of day has a column of its own."""
Unit = Literal["line", "row", "record"]
Value = TypeVar("Value")


class CellError(Exception):
    """A cell cannot be read. `Table.locating` adds the file and the line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row, self.problem = row, problem


@dataclass(frozen=True)
class Chunk:
    """Some rows of some columns, by position. A column is typed if that was safe, and else text."""

    columns: Mapping[int, pa.ChunkedArray]
    lines: range | Indices

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Indices) -> "Chunk":
        columns = {position: column.take(rows) for position, column in self.columns.items()}
        return Chunk(columns, line_array(self.lines)[rows])


def line_array(lines: range | Indices) -> Indices:
    return np.arange(lines.start, lines.stop) if isinstance(lines, range) else lines


@dataclass(eq=False, kw_only=True)
class Table(ABC):
    """One table, not yet read beyond a sample of its first rows."""

    name: str
    full_path: PurePath  # With the zip member or sheet appended, since that may name the symbol.
    names: Sequence[str]  # The header; empty texts if there is none.
    sample: Chunk
    has_header: bool = True
    titles: Sequence[str] = ()  # The lines above the header.
    symbol: str | None = None  # What a JSON document says beside its rows,
    zone: str | None = None  # and likewise.
    unit: Unit = "row"  # What messages call a row.
    decimal: str | None = "."
    saved: int | None = None  # When the file was last changed.
    metadata: Mapping[str, Any] = field(default_factory=dict)  # Only in files that tailedge wrote.
    notes: list[str] = field(default_factory=list)  # How it was read, for `tailedge data`.
    warnings: list[Notice] = field(default_factory=list)
    guessed_encoding: str | None = None  # A legacy one, if nothing but its bytes named it.
    share_read: float = 0.0  # How far the latest call of `chunks` has come, from 0 to 1.
    size: int = 1  # Its share of the bytes on disk.
    origin: Origin | None = None  # None if it is not cached.

    @abstractmethod
    def chunks(self, kinds: Mapping[int, Kind], size: int) -> Iterator[Chunk]:
        """The given columns, about `size` bytes of the table at a time."""

    def texts(self, position: int, most: int | None = None) -> list[str]:
        """The sample's first cells of one column that are not blank, as text."""
        cells = (str(cell).strip() for cell in self.sample.columns[position] if cell.is_valid)
        return list(islice(filter(None, cells), most))

    def first(self, position: int) -> str:
        """The first of `texts`; empty if there is none, or no such column."""
        return "".join(self.texts(position, 1)) if position < len(self.names) else ""

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line - (self.has_header and self.unit == 'record')}"

    def warn(self, code: str, template: str, **fields: Any) -> None:
        self.warnings.append(Doubt(code, template)(**fields))

    def error(self, line: int, problem: str) -> DataError:
        return DataError(f"{self.place(line)}: {problem}")

    @contextmanager
    def locating(self, lines: range | Indices) -> Iterator[None]:
        """Turn a CellError about one of these lines into a DataError that names it."""
        try:
            yield
        except CellError as error:
            raise self.error(lines[error.row], error.problem) from None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def distinct(column: pa.ChunkedArray | pa.Array) -> tuple[pa.Array, Indices]:
    """The different texts of a column, and which of them each row has."""
    if not pa.types.is_dictionary(column.type) or column.null_count:
        column = column.cast(pa.string()).fill_null("").dictionary_encode()
    encoded = column.unify_dictionaries().combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return encoded.dictionary.cast(pa.string()).fill_null(""), encoded.indices.to_numpy()


def shown(cell: object) -> str:
    """A cell as it appears in a message: quoted, short and free of control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


class Meter:
    """Progress through tables by their bytes on disk, so that one huge file moves the bar too.

    Only the thread that made it reports, since callers do not expect progress from any other.
    """

    def __init__(self, label: str, tables: Iterable[Table], progress: Progress) -> None:
        self._label, self._progress, self._thread = label, progress, threading.current_thread()
        self._done, self._reported, self._total = 0, 0, sum(table.size for table in tables)
        progress(label, 0, self._total)

    def within(self, table: Table) -> None:
        if threading.current_thread() is self._thread and table.share_read < 1:
            self._report(self._done + int(table.share_read * table.size))

    def past(self, table: Table) -> None:
        self._done += table.size
        self._report(self._done)

    def _report(self, done: int) -> None:
        if done > self._reported:
            self._reported = done
            self._progress(self._label, done, self._total)


def remembered(tables: Sequence[Table], key: Any, compute: Callable[[], Value], kinds: Kinds = ()) -> Value:
    """`compute()`, with all that it would add to the tables' notes and warnings.

    `key` must hold everything that the result depends on, apart from the tables and the settings.
    """
    origins = [table.origin for table in tables if table.origin]
    if len(origins) < len(tables) or sum(table.size for table in tables) < session.LEAST_BYTES:
        return compute()
    inputs = [
        (origin.digest, table.name, str(table.full_path), _findings(table))
        for table, origin in zip(tables, origins, strict=True)
    ]
    value, findings = origins[0].cache.part(
        [key, inputs],
        [origin.path for origin in origins],
        lambda: (compute(), [_findings(table) for table in tables]),
        kinds,
    )
    for table, found in zip(tables, findings, strict=True):
        table.notes, table.warnings, table.guessed_encoding = found
    return value


def _findings(table: Table) -> tuple[list[str], list[Notice], str | None]:
    """All that reading a table may change in it."""
    return list(table.notes), list(table.warnings), table.guessed_encoding


def worth_an_entry(items: Sequence[Value], size: Callable[[Value], int]) -> Iterator[Sequence[Value]]:
    """The items in runs that are just large enough to cache. More items change none but the last run."""
    start = total = 0
    for stop, item in enumerate(items, 1):
        total += size(item)
        if total >= session.LEAST_BYTES or stop == len(items):
            yield items[start:stop]
            start, total = stop, 0
