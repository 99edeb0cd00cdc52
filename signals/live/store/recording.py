"""The recording: one Parquet file of long rows for each trading day, which `data.path` can read."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby, pairwise
from pathlib import Path
from time import monotonic
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tailedge.core.bars import Bars, MarketBar, each_bar, matrices
from tailedge.core.calendars.base import NEVER
from tailedge.core.fields import STORED, blank
from tailedge.core.storage.atomic import flush_to_disk, replacing
from tailedge.core.storage.damage import DamagedError
from tailedge.core.time import SECOND, Days, format_duration, nanoseconds
from tailedge.errors import DataError
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import log_event
from tailedge.signals.live.store.journal import FIELD_BITS, BarRow, JournalReader, log_of
from tailedge.signals.live.store.state import StateFolder

FORMAT = 3
"""Format 1 has none of the columns from `high` on, and format 2 no `scale_jump`. They open as they are."""
_NAME = "%Y-%m-%d_%H%M%SZ"
_PATTERN = "????-??-??_??????Z.parquet"
_NEWEST = 100
_SYNC_SECONDS = 1.0
_REWRITE_SECONDS = 60.0


class Recording:
    """Every bar that a journal has taken in, up to the moment that this object was made.

    With `damaged`, a file that cannot be read is handed to it and passed over.
    """

    def __init__(
        self,
        folder: Path,
        journal: JournalReader,
        market: Market,
        damaged: Callable[[Path], object] | None = None,
    ) -> None:
        self._damaged = damaged
        # In this order: a day's file is complete before the journal forgets its bars.
        self._tail = journal.bars()
        self._symbols, self._market = journal.symbols(), market
        self._tail_start = self._tail[0].time if self._tail else -NEVER
        first_open = file_name(self._tail_start) if self._tail else ""
        self.files = [path for path in day_files(folder) if path.name < first_open]
        """The days that are complete, and that the journal no longer holds."""

    def days(self) -> Days:
        """The trading days that have bars."""
        firsts = [first_close(path) for path in self.files]
        times = np.array([*firsts, *(bar.time for bar in self._tail)], dtype=np.int64)
        return np.unique(self._market.calendar.trading_days(times))

    def blocks(
        self, *, after: int | None = None, until: int | None = None, days: int | None = None
    ) -> Iterator[Bars]:
        """Blocks of bars in order. The arguments spare reading files: a block may reach beyond them.

        `days` asks only for that many trading days before `until`.
        """
        files = [path for path in self.files if until is None or first_close(path) <= until]
        if days is not None:
            files = files[-days - 1 :]
        if after is not None and after >= self._tail_start:
            files = []
        elif after is not None:
            files = files[max(sum(first_close(path) <= after for path in files) - 1, 0) :]
        for path in files:
            try:
                yield read_block(path, self._symbols, self._market)
            except DamagedError:
                if self._damaged is None:
                    raise
                self._damaged(path)
        if (tail := self.tail()) is not None:
            yield tail

    def tail(self) -> Bars | None:
        """The bars that the journal holds."""
        return unpack_block(self._tail, self._symbols, self._market) if self._tail else None


class Recorder:
    """Syncs the journal each second, and copies its bars into the recording.

    Its thread waits for the disk, so that the service's own need not.
    A trading day's file is rewritten each minute while the day runs, and once more when it has ended.
    """

    def __init__(self, state: StateFolder, market: Market) -> None:
        self._state, self._market = state, market
        self._journal = JournalReader(state.journal)
        self._final_before: int | None = None
        self._error: Exception | None = None
        self._written: int | None = None
        self._synced: int | None = None
        self._wake = threading.Event()
        self._closing = False
        for leftover in state.recording.glob(".*.part"):
            leftover.unlink()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def day_began(self) -> None:
        self._wake.set()

    def final_before(self) -> int | None:
        """Bars before this close are in files that will not change. Raises what stopped the thread."""
        if self._error:
            raise self._error
        return self._final_before

    def close(self) -> None:
        """Bring the recording up to date, and end."""
        self._closing = True
        self._wake.set()
        self._thread.join()
        self._journal.close()

    def _run(self) -> None:
        rewrite_at = 0.0
        try:
            while not self._closing:
                woken = self._wake.wait(_SYNC_SECONDS)
                self._wake.clear()
                self._sync()
                if woken or monotonic() >= rewrite_at:
                    rewrite_at = monotonic() + _REWRITE_SECONDS
                    self._write()
            self._write()
        except Exception as error:
            self._error = error

    def _sync(self) -> None:
        # Only the log: closing a second handle on the database itself would drop SQLite's POSIX locks.
        with suppress(FileNotFoundError), log_of(self._state.journal).open("rb+") as log:
            changed = os.fstat(log.fileno()).st_mtime_ns
            # Windows need not update the time while SQLite has the file open.
            if changed != self._synced or sys.platform == "win32":
                flush_to_disk(log.fileno())
                self._synced = changed

    def _write(self) -> None:
        packed = self._journal.bars(since=self._final_before)
        if not packed or packed[-1].time == self._written:
            return
        # After a power cut the recording must not hold a bar that the journal has lost.
        self._synced = None
        self._sync()
        market = replace(self._market, simulated=bool(self._journal.fact("simulated")))
        bars = unpack_block(packed, self._journal.symbols(), market)
        for start, stop in pairwise(bars.day_starts.tolist()):
            path = self._state.recording / file_name(packed[start].time)
            try:
                with replacing(path) as scratch:
                    write_block(bars.rows(start, stop), scratch)
            except PermissionError:
                # Windows will not replace a file that someone is reading.
                log_event(
                    "warning", f"{path} cannot be written just now. The journal keeps its bars meanwhile."
                )
                return
        self._final_before, self._written = packed[start].time, packed[-1].time


def newest_bars(journal: JournalReader, market: Market) -> list[MarketBar]:
    """The journal's bars of the last `_NEWEST` bar lengths."""
    packed = journal.bars(since=max((journal.last_bar() or 0) - _NEWEST * nanoseconds(market.bar), 0))
    return list(each_bar(unpack_block(packed, journal.symbols(), market), STORED)) if packed else []


def day_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(_PATTERN))


def file_name(close: int) -> str:
    """Files are named for their first bar, which no change of calendar or zone can make two of them share."""
    return f"{datetime.fromtimestamp(-(-close // SECOND), UTC):{_NAME}}.parquet"


def unpack_block(packed: Sequence[BarRow], symbols: tuple[str, ...], market: Market) -> Bars:
    values: dict[str, Any] = {}
    row = 0
    for (fields, _), run in groupby(packed, lambda bar: (bar.fields, len(bar.numbers))):
        numbers = [bar.numbers for bar in run]
        names = [name for name, bit in FIELD_BITS.items() if fields & bit]
        cube = np.frombuffer(b"".join(numbers)).reshape(len(numbers), len(names), -1)
        for position, name in enumerate(names):
            if name not in values:
                values[name] = blank(name, (len(packed), len(symbols)))
            values[name][row : row + len(numbers), : cube.shape[2]] = cube[:, position]
        row += len(numbers)
    times = np.array([bar.time for bar in packed], dtype=np.int64)
    return Bars(times, symbols, **vars(market), **values)


def write_block(bars: Bars, destination: Path | pa.BufferOutputStream) -> None:
    present = np.isfinite(bars.close)
    rows, columns = np.nonzero(present)
    table = {
        "time": pa.array(bars.times[rows], pa.timestamp("ns", bars.calendar.timezone)),
        "symbol": pa.DictionaryArray.from_arrays(columns.astype(np.int32), pa.array(bars.symbols)),
    }
    table |= {name: matrix[present] for name, matrix in matrices(bars, STORED).items()}
    note = {"format": FORMAT, "bar": format_duration(bars.bar), "simulated": bars.simulated}
    pq.write_table(
        pa.table(table, metadata={"tailedge": msgspec.json.encode(note)}),
        destination,
        use_dictionary=["time", "symbol"],
        compression="zstd",
        write_page_checksum=True,
    )


def read_block(source: Path | bytes, symbols: tuple[str, ...], market: Market) -> Bars:
    """What `write_block` wrote, with a column for each of `symbols`."""
    place = source if isinstance(source, Path) else "The journal's warm-up bars"
    content = pa.BufferReader(source.read_bytes() if isinstance(source, Path) else source)
    try:
        file = pq.ParquetFile(content, read_dictionary=["symbol"], page_checksum_verification=True)
        found = msgspec.json.decode(file.schema_arrow.metadata[b"tailedge"])["format"]
        if found <= FORMAT:
            return _from_table(file.read(use_threads=False).combine_chunks(), symbols, market)
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise DamagedError(
            f"{place} is damaged, or not from this journal ({type(error).__name__}: {error}). Restore it "
            "from a backup, or start `tailedge live`, which sets it aside."
        ) from None
    raise DataError(f"{place} has format {found}, and this tailedge reads up to {FORMAT}. Upgrade tailedge.")


def _from_table(table: pa.Table, symbols: tuple[str, ...], market: Market) -> Bars:
    times, rows = np.unique(table["time"].cast(pa.int64()).to_numpy(), return_inverse=True)
    names = table["symbol"].chunk(0)
    position = {symbol: column for column, symbol in enumerate(symbols)}
    columns = np.array([position[name] for name in names.dictionary.to_pylist()])[names.indices.to_numpy()]
    values: dict[str, Any] = {
        name: blank(name, (len(times), len(symbols))) for name in STORED if name in table.column_names
    }
    for name, matrix in values.items():
        matrix[rows, columns] = table[name].to_numpy()
    return Bars(times, symbols, **vars(market), **values)


def first_close(path: Path) -> int:
    return int(datetime.strptime(path.stem, _NAME).replace(tzinfo=UTC).timestamp()) * SECOND
