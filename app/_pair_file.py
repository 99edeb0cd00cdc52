"""Write a pair table a block at a time, as CSV or as Parquet."""

from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from tailedge.core.jobs.memory import require_disk
from tailedge.core.jobs.progress import Progress
from tailedge.core.storage.tables import write_csv
from tailedge.errors import InputError
from tailedge.research.fitting.pair_table import PairTable

_BYTES_A_PAIR = {".csv": 260, ".parquet": 55}


def check_pair_file(path: Path, pairs: int = 0) -> None:
    if path.suffix.lower() not in _BYTES_A_PAIR or path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} must be a file that ends in .csv or .parquet, in a folder that exists.")
    require_disk(
        pairs * _BYTES_A_PAIR[path.suffix.lower()],
        path.parent,
        f"{path.name}, with {pairs:,} pairs,",
        "Write to another disk"
        + ", or as Parquet, which is a fifth of the size" * (path.suffix == ".csv")
        + ".",
    )


def write_pairs(table: PairTable, path: Path, progress: Progress) -> None:
    if path.suffix.lower() == ".csv":
        with path.open("w", encoding="utf-8", newline="") as stream:
            for number, frame in enumerate(table.frames(progress=progress)):
                write_csv(frame, stream, header=not number)
        return
    blocks = (pa.Table.from_pandas(frame, preserve_index=False) for frame in table.frames(progress=progress))
    first = next(blocks)
    varied = ("lambda", "z", "sigma_up", "sigma_down", "gain_bps")
    repeating = [name for name in first.column_names if name not in varied]
    with parquet.ParquetWriter(path, first.schema, use_dictionary=repeating) as writer:
        writer.write_table(first)
        for block in blocks:
            writer.write_table(block)
