"""The thread that waits for the disk, so that the service's own thread need not."""

import os
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from time import monotonic

from tailedge.core.storage.atomic import flush_to_disk, replacing
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import log_event
from tailedge.signals.live.store.journal import JournalReader, log_of
from tailedge.signals.live.store.recording import file_name, unpack_block, write_block
from tailedge.signals.live.store.state import StateFolder

_SYNC_SECONDS = 1.0
_REWRITE_SECONDS = 60.0


class Recorder:
    """Syncs the journal each second, and copies its bars into the recording.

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
