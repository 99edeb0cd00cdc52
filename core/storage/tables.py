"""How tables and JSON are written: times with an offset, no NaN, and text that stays text."""

import re
from os import PathLike
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from tailedge.core.time import format_times, from_index

# A spreadsheet runs a cell that starts with one of these as a formula, unless an apostrophe leads it.
_FORMULA = re.compile(r"'*[=+\-@\t\r\n＝＋－＠]|'* +[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def escape_cell(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_cell(text: str) -> str:
    """Undo `escape_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(frame: pd.DataFrame, destination: Path | IO[str], *, header: bool = True) -> None:
    """Write the columns, not the index. Zone-aware times become ISO 8601 and flags `true` or `false`."""
    columns = [_cells(column) for _, column in frame.items()]
    table = pa.table(columns, [escape_cell(str(name)) for name in frame.columns])
    texts = [
        *table.column_names,
        *(v for c in columns if pa.types.is_dictionary(c.type) for v in c.dictionary.to_pylist()),
    ]
    # Arrow quotes either every text or none.
    quoting = "needed" if _NEEDS_QUOTES.search("".join(texts)) else "none"
    options = csv.WriteOptions(include_header=header, quoting_style=quoting, quoting_header=quoting)
    if isinstance(destination, str | PathLike):
        csv.write_csv(table, destination, options)
    else:
        csv.write_csv(table, buffer := pa.BufferOutputStream(), options)
        destination.write(buffer.getvalue().to_pybytes().decode())


def json_text(value: Any) -> str:
    """Indented JSON. NaN and infinities become null, and NumPy values plain ones."""
    return msgspec.json.format(msgspec.json.encode(value, enc_hook=_plain), indent=2).decode() + "\n"


def _cells(column: "pd.Series[Any]") -> pa.Array:
    """Numbers and flags as they are, and anything else as text. A value that repeats is spelt once."""
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    codes, values = pd.factorize(column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        texts = format_times(from_index(pd.DatetimeIndex(values)), str(column.dtype.tz)).tolist()
    else:
        texts = list(map(_text, values))
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), pa.array(texts, pa.string()))


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    return escape_cell(value) if isinstance(value, str) else str(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, str):  # A notice is saved as its sentence.
        return str(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")
