"""Writing the journal.

A bar, the feed's position and the messages that the bar led to are one transaction, committed before
anything is published. Whatever moment a crash comes at, the bar either counts in full or is asked for again.
"""

import sqlite3
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from time import sleep

import msgspec

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import NEVER
from tailedge.signals.live.observer import Event
from tailedge.signals.live.store.journal import FIELD_BITS, JournalReader
from tailedge.signals.live.store.tables import FORMAT, MIGRATIONS, Checkpoint, PaperTrade
from tailedge.wire.messages import Cursor, wire_time

SteppedBar = tuple[MarketBar, Cursor | None, Sequence[bytes], bytes | None]
"""A bar, the feed's position after it, and the signals and the positions message that it led to."""

_MOST_ROWS = 24  # In one statement. Each count is a statement of its own, and sqlite3 keeps 128 prepared.
_MOST_UNFOLDED = 80e6  # Bytes of bars. The service folds sooner, between bars, unless they are very wide.


def _inserts(table: str, columns: str) -> tuple[int, list[str]]:
    """How many values a row has, and the statement for each number of rows."""
    width = columns.count(",") + 1
    row = f"({', '.join('?' * width)})"
    return width, [
        f"INSERT INTO {table} ({columns}) VALUES {', '.join([row] * rows)}" for rows in range(_MOST_ROWS + 1)
    ]


_BARS = _inserts("bars", "time, fields, numbers, stream, seq")
_SIGNALS, _POSITIONS = _inserts("signals", "body"), _inserts("positions", "body")
_TRADES = _inserts("trades", ", ".join(PaperTrade._fields))


class Journal(JournalReader):
    """Opens the journal for writing, and brings an older format up to date."""

    def __init__(self, path: Path, *, fsync: bool = False) -> None:
        super().__init__(path)
        self._run = self._db.cursor().execute
        self._run("PRAGMA journal_mode = WAL")
        # NORMAL hands each commit to the operating system, which no end of this process can undo.
        self._run(f"PRAGMA synchronous = {'FULL' if fsync else 'NORMAL'}")
        self._run(f"PRAGMA fullfsync = {fsync}")  # On macOS a plain sync stops at the drive's cache.
        self._run("PRAGMA secure_delete = OFF")
        self._run("PRAGMA wal_autocheckpoint = 0")  # Only `fold_log` does it safely.
        self._unfolded = 0
        if steps := "".join(MIGRATIONS[self._format() :]):
            self._db.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {FORMAT}; COMMIT")
        self._guard = self._connect()

    def close(self) -> None:
        self._guard.close()
        super().close()

    def set_fact(self, name: str, value: str | int) -> None:
        self._run("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))

    def add_bars(self, bars: Sequence[SteppedBar]) -> None:
        if self._unfolded > _MOST_UNFOLDED:
            self.fold_log()
        # sqlite3 binds a bytearray as it is, but first searches for an adapter for each bytes object.
        rows: list[object] = []
        signals: list[bytearray] = []
        targets: list[bytearray] = []
        for (time, _, values), cursor, bodies, positions in bars:
            fields, numbers = 0, bytearray()
            for name, bit in FIELD_BITS.items():
                if name in values:
                    fields |= bit
                    numbers += values[name].astype(float, copy=False).tobytes()
            self._unfolded += len(numbers)
            rows += (time, fields, numbers, *(cursor or (None, None)))
            signals += map(bytearray, bodies)
            if positions:
                targets.append(bytearray(positions))
        if len(bars) == 1 and not (signals or targets):
            self._insert(_BARS, rows)
            return
        self._run("BEGIN")
        self._insert(_BARS, rows)
        self._insert(_SIGNALS, signals)
        self._insert(_POSITIONS, targets)
        self._run("COMMIT")

    def add_event(self, event: Event, positions: bytes | None = None) -> None:
        kind, message, details, after, wall_time, attachment, _ = event
        row = (kind, message, msgspec.json.encode(details).decode(), after, wall_time, attachment)
        self._run("BEGIN")
        self._run("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)
        if positions:
            self._insert(_POSITIONS, [positions])
        self._run("COMMIT")

    def add_checkpoint(self, after: int, day: int, state: bytes) -> None:
        """A trading day keeps its first checkpoint, from which `verify` can begin, and its newest."""
        event = self._value("SELECT max(id) FROM events")
        row = Checkpoint(after, day, event, self.last_seq("signal"), self.last_seq("positions"), state, b"")
        first = "SELECT min(after) FROM checkpoints WHERE day = :day"
        self._run("BEGIN IMMEDIATE")
        self._run(f"DELETE FROM checkpoints WHERE after > ({first})", {"day": day})
        self._run("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        self._run("COMMIT")

    def add_trades(self, trades: Sequence[PaperTrade]) -> None:
        self._run("BEGIN")
        self._insert(_TRADES, list(chain.from_iterable(trades)))
        self._run("COMMIT")

    def last_trade(self) -> int:
        """The time of the newest fill; long ago if there is none."""
        return self._value("SELECT time FROM trades ORDER BY seq DESC LIMIT 1") or -NEVER

    def drop_bars(self, before: int) -> None:
        """Forget bars that the recording holds for good."""
        self._run("DELETE FROM bars WHERE time < ?", (before,))

    def drop_before(self, time: int, base: Checkpoint) -> None:
        """Forget messages, fills and checkpoints from before `time`. All that follows `base` stays."""
        old = "seq <= ? AND json_extract(CAST(body AS TEXT), '$.time') < ?"
        for table, seq in (("signals", base.signals), ("positions", base.positions)):
            last = self._value(
                f"SELECT seq FROM {table} WHERE {old} ORDER BY seq DESC LIMIT 1", seq, wire_time(time)
            )
            # The newest row stays, since the next seq follows from it.
            self._delete(table, f"seq <= ? AND seq < (SELECT max(seq) FROM {table})", last or 0)
        last = self._value("SELECT seq FROM trades WHERE time < ? ORDER BY seq DESC LIMIT 1", time)
        self._delete("trades", "seq <= ?", last or 0)
        self._delete("checkpoints", "after < ?", base.after)
        self._delete("events", "kind IN ('expiry', 'target') AND id < ?", base.event)
        if rules := self.latest("rules", until=base.event):
            self._run("UPDATE events SET attachment = NULL WHERE kind = 'rules' AND id < ?", (rules.number,))

    def fold_log(self) -> None:
        """Fold the log into the main file, as far as readers allow, so that it does not grow.

        SQLite before 3.51.3 can lose commits if another connection writes as a fold begins. So the write lock
        is held meanwhile, by a second connection, since one in a transaction cannot fold. SQLite's own fold
        at the last close locks the whole file.
        """
        with self._guard:
            self._guard.execute("BEGIN IMMEDIATE")
            self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        self._unfolded = 0

    def _delete(self, table: str, which: str, limit: int) -> None:
        """A few rows at a time, so that a running service never waits long for its turn to write."""
        query = f"DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} WHERE {which} LIMIT 1000)"
        while self._run(query, (limit,)).rowcount:
            sleep(0.005)

    def _insert(self, inserts: tuple[int, list[str]], values: Sequence[object]) -> None:
        """Many rows to a statement, which is several times as fast as `executemany`."""
        width, statements = inserts
        if len(values) > (most := width * _MOST_ROWS):
            for first in range(0, len(values), most):
                self._insert(inserts, values[first : first + most])
        elif values:
            self._run(statements[len(values) // width], values)

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout=30, isolation_level=None)
