"""Parquet, Feather and pandas tables, whose columns are typed already."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.parse.numbers import is_text
from tailedge.feeds.files.search import Source, damaged
from tailedge.feeds.files.table import Chunk, Kind, Table

METADATA_KEY = b"tailedge"
METADATA_VERSION = 3

_SAMPLE_ROWS = 120
_CELL_BYTES = 8

Frames = pd.DataFrame | Mapping[Any, pd.DataFrame | pd.Series]
"""One table of all symbols, or one for each."""
Batches = Callable[[list[int], int], Iterator[pa.RecordBatch | pa.Table]]
"""Called with column positions and a count of rows for each batch."""


@dataclass(eq=False, kw_only=True)
class Columnar(Table):
    batches: Batches
    rows: int = 0  # Where the file states them.

    def chunks(self, kinds: Mapping[int, Kind], size: int) -> Iterator[Chunk]:
        rows = max(1, size // (_CELL_BYTES * len(kinds)))
        for chunk in _chunks(self.name, self.batches, list(kinds), rows):
            for position, column in chunk.columns.items():
                if _longest_text(column) > limits.CELL_CHARACTERS:
                    raise DataError(
                        f"{self.name}: column {self.names[position]} has a cell of more than "
                        f"{limits.CELL_CHARACTERS:,} characters. Check data.columns."
                    )
            self.share_read = int(chunk.lines[-1]) / self.rows if self.rows else 0.0
            yield chunk


def _longest_text(column: pa.ChunkedArray) -> int:
    """Of a dictionary column, whose texts would be repeated in full if it were unpacked."""
    if not pa.types.is_dictionary(column.type) or not is_text(column.type.value_type):
        return 0
    return max(pc.max(pc.binary_length(part.dictionary)).as_py() or 0 for part in column.chunks)


def open_parquet(source: Source) -> Columnar:
    def batches(positions: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        with _random_access(source) as stream:
            # As dictionaries, repeated texts take no more room than they do in the file.
            file = parquet.ParquetFile(stream, read_dictionary=texts)
            names = [file.schema_arrow.names[position] for position in positions]
            yield from (batch.select(names) for batch in file.iter_batches(rows, columns=names))

    with _random_access(source) as stream:
        file = parquet.ParquetFile(stream)
        about, texts = file.metadata, [field.name for field in file.schema_arrow if is_text(field.type)]
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        # Run-length coding hides any number of rows in a few bytes.
        limits.check_expansion(
            source.name, stream.size(), max(unpacked, about.num_rows * max(_CELL_BYTES, about.num_columns))
        )
        return replace(_table(source.name, source.full_path, file.schema_arrow, batches), rows=about.num_rows)


def open_feather(source: Source) -> Columnar:
    def batches(positions: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        with _random_access(source) as stream:
            file, unpacked = pa.ipc.open_file(stream), 0
            for number in range(file.num_record_batches):
                batch = file.get_batch(number)
                unpacked += batch.nbytes
                limits.check_expansion(source.name, stream.size(), unpacked)
                batch.validate(full=True)
                yield from (batch.select(positions).slice(at, rows) for at in range(0, len(batch), rows))

    with _random_access(source) as stream:
        return _table(source.name, source.full_path, pa.ipc.open_file(stream).schema, batches)


def open_frames(frames: Frames) -> list[Table]:
    if not isinstance(frames, Mapping):
        return [_open_frame(frames, "The DataFrame")]
    return [
        replace(
            _open_frame(own.rename(None) if isinstance(own, pd.Series) else own, f"The DataFrame of {key}"),
            symbol=str(key),
        )
        for key, own in frames.items()
    ]


def _open_frame(frame: "pd.DataFrame | pd.Series[Any]", name: str) -> Columnar:
    """A DataFrame's index counts as columns, unless it only numbers the rows."""
    frame = frame.to_frame(frame.name or "close") if isinstance(frame, pd.Series) else frame
    names = [
        "|".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key) for key in frame.columns
    ]
    columns: list[Any] = [frame.iloc[:, position] for position in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if not isinstance(index, pd.RangeIndex) and index.name not in names:
            names.insert(0, str(index.name or ""))
            columns.insert(0, index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
    table = pa.Table.from_arrays([_to_arrow(column) for column in columns], names)

    def batches(positions: list[int], rows: int) -> Iterator[pa.Table]:
        return (table.select(positions).slice(at, rows) for at in range(0, len(table), rows))

    return _table(name, PurePath("asset"), table.schema, batches)


def _to_arrow(column: "pd.Series[Any] | pd.Index[Any]") -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:
        return pa.array(column.astype("string"), from_pandas=True)


def _random_access(source: Source) -> pa.NativeFile:
    with source.open() as reader:
        if source.member or not source.path.suffix.lower().startswith((".p", ".f", ".a")):
            return pa.BufferReader(b"".join(reader.pieces()))
    return pa.OSFile(str(source.path))


def _table(name: str, full_path: PurePath, schema: pa.Schema, batches: Batches) -> Columnar:
    limits.check_columns(name, len(schema))
    sample = next(_chunks(name, batches, list(range(len(schema))), _SAMPLE_ROWS), None)
    if sample is None:
        raise DataError(f"{name} has no rows. Export it again, or remove it.")
    metadata = _read_metadata(name, (schema.metadata or {}).get(METADATA_KEY))
    return Columnar(
        name=name, full_path=full_path, names=schema.names, sample=sample, metadata=metadata, batches=batches
    )


def _chunks(name: str, batches: Batches, positions: list[int], rows: int) -> Iterator[Chunk]:
    row = 1
    try:
        for batch in batches(positions, rows):
            if len(batch):
                columns = pa.table(batch).columns
                yield Chunk(dict(zip(positions, columns, strict=True)), range(row, row + len(batch)))
            row += len(batch)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise damaged(name, error) from None


def _read_metadata(name: str, text: bytes | None) -> dict[str, Any]:
    if text is None:
        return {}
    try:
        metadata = dict(json.loads(text))
        version = int(metadata.get("format", METADATA_VERSION))
    except (ValueError, TypeError) as error:
        raise damaged(name, error) from None
    if version > METADATA_VERSION:
        raise DataError(
            f"{name} has format {version}, and this tailedge reads up to {METADATA_VERSION}. "
            "Upgrade tailedge."
        )
    return metadata
