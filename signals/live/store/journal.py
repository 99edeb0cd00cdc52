"""The journal: one SQLite file that holds every published message, every event and the newest bars."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from tailedge.core.closing import Closable
from tailedge.core.fields import STORED
from tailedge.core.storage.damage import DamagedError
from tailedge.errors import DataError
from tailedge.signals.live.observer import Event
from tailedge.signals.live.store.tables import APPLICATION, FORMAT, TOPIC_TABLES, Checkpoint, PaperTrade
from tailedge.strategies.protocol import Signal
from tailedge.wire.messages import Cursor, SignalMessage, read_time

FIELD_BITS = {name: 1 << place for place, name in enumerate(STORED)}
_LAST = 2**63 - 1


class DamagedJournalError(DamagedError):
    """SQLite has found the journal cut short or garbled."""


class BarRow(NamedTuple):
    """A row of the `bars` table."""

    time: int
    fields: int
    """The sum of `FIELD_BITS` over the fields that the bar has."""
    numbers: bytes
    """Those fields' arrays, one after another, as float64."""


class JournalReader(Closable):
    """Reads a journal, also while the service writes it. One reader serves one thread at a time."""

    exists = True

    def __init__(self, path: Path) -> None:
        self.path = path
        with _readable(path):
            self._db = self._connect()
            try:
                self._check_format()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def freeze(self) -> None:
        """From now on see the journal as it is at this moment."""
        self._rows("BEGIN")
        self.last_bar()

    def fact(self, name: str) -> Any:
        return self._value("SELECT value FROM facts WHERE name = ?", name)

    def first_bar(self) -> int | None:
        """The oldest close that `bars` holds."""
        time: int | None = self._value("SELECT min(time) FROM bars")
        return time

    def last_bar(self) -> int | None:
        time: int | None = self._value("SELECT max(time) FROM bars")
        return time

    def cursor(self) -> Cursor | None:
        """Where to take up the feed again."""
        rows = self._rows("SELECT stream, seq FROM bars ORDER BY time DESC LIMIT 1")
        return Cursor(*rows[0]) if rows and rows[0][0] is not None else None

    def bars(self, since: int | None = None) -> list[BarRow]:
        """The bars not yet left to the recording: the current trading day's, and at times a few more."""
        query = "SELECT time, fields, numbers FROM bars WHERE time >= ? ORDER BY time"
        return list(map(BarRow._make, self._rows(query, -_LAST if since is None else since)))

    def first_seq(self, topic: str) -> int:
        """1 unless the journal has been pruned."""
        return self._value(f"SELECT min(seq) FROM {TOPIC_TABLES[topic]}") or 1

    def last_seq(self, topic: str) -> int:
        return self._value(f"SELECT max(seq) FROM {TOPIC_TABLES[topic]}") or 0

    def messages(self, topic: str, first: int, count: int) -> list[bytes]:
        query = f"SELECT body FROM {TOPIC_TABLES[topic]} WHERE seq >= ? ORDER BY seq LIMIT ?"
        return [body for (body,) in self._rows(query, first, count)]

    def events(
        self, kinds: Sequence[str] = (), *, after: int = 0, before: int = _LAST, attachments: bool = False
    ) -> Iterator[Event]:
        """The events of these kinds, or of all, in order. `after` and `before` are events' numbers."""
        which = f"id > ? AND id < ? {_among(kinds)} ORDER BY id"
        return self._events(which, after, before, *kinds, attachments=attachments)

    def latest(self, kind: str, *, until: int = _LAST) -> Event | None:
        """The last event of this kind up to the number `until`, with its attachment."""
        return next(self._events("kind = ? AND id <= ? ORDER BY id DESC LIMIT 1", kind, until), None)

    def remarks(self, count: int, kinds: Sequence[str] = ()) -> list[Event]:
        """The last events of these kinds, or of all, that have a message. The newest is last."""
        which = f"message != '' {_among(kinds)} ORDER BY id DESC LIMIT ?"
        return list(self._events(which, *kinds, count, attachments=False))[::-1]

    def unended(self, kind: str, *ends: str) -> Event | None:
        """The last event of this kind, unless one of the kinds that end it has followed."""
        event = self.latest(kind)
        return event if event and not any(self.events(ends, after=event.number)) else None

    def rules_text(self, identifier: str) -> bytes | None:
        """The JSON of a rule set that has been in force."""
        which = "kind = 'rules' AND json_extract(details, '$.id') = ? AND attachment NOT NULL"
        event = next(self._events(f"{which} ORDER BY id DESC LIMIT 1", identifier), None)
        return event.attachment if event else None

    def checkpoints(self, *, newest_first: bool = False, after_day: int = -_LAST) -> Iterator[Checkpoint]:
        """Each is read as it is reached."""
        query = f"SELECT after FROM checkpoints WHERE day > ? ORDER BY after {'DESC' * newest_first}"
        for (after,) in self._rows(query, after_day) if self._format() > 1 else ():
            yield from map(Checkpoint._make, self._rows("SELECT * FROM checkpoints WHERE after = ?", after))

    def trades(self, batch: int) -> Iterator[list[PaperTrade]]:
        """The paper account's fills in order, so many at a time."""
        query, last = "SELECT * FROM trades WHERE seq > ? ORDER BY seq LIMIT ?", 0
        while self._format() > 1 and (rows := self._rows(query, last, batch)):
            last = rows[-1][0]
            yield [PaperTrade._make(row[1:]) for row in rows]

    def copy_to(self, path: Path) -> None:
        """Write the journal, as it is at one moment, to a new file."""
        with _readable(self.path), closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)

    def symbols(self) -> tuple[str, ...]:
        """Every column so far, in the engine's order."""
        event = self.latest("symbols")
        return tuple(event.details["symbols"]) if event else ()

    def blocks(self, which: Literal["symbols", "by_command"]) -> set[str]:
        """All that are blocked, or those of `tailedge block`, as the service last took them up."""
        return set(event.details[which]) if (event := self.latest("block")) else set()

    def _events(self, which: str, *values: object, attachments: bool = True) -> Iterator[Event]:
        """Each is read as it is reached."""
        columns = f"kind, message, details, after, wall_time, {'attachment' if attachments else 'NULL'}, id"
        for (number,) in self._rows(f"SELECT id FROM events WHERE {which}", *values):
            for kind, text, details, *rest in self._rows(
                f"SELECT {columns} FROM events WHERE id = ?", number
            ):
                yield Event(kind, text, msgspec.json.decode(details), *rest)

    def _connect(self) -> sqlite3.Connection:
        # Without a log beside it the file is complete, and a read-only folder has no room for one.
        frozen = not os.access(self.path.parent, os.W_OK) and not log_of(self.path).exists()
        uri = f"{self.path.absolute().as_uri()}?mode=ro{'&immutable=1' if frozen else ''}"
        return sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None, check_same_thread=False)

    def _is_blank(self) -> bool:
        return not self._value("SELECT count(*) FROM sqlite_master")

    def _format(self) -> int:
        return self._value("PRAGMA user_version") or 0

    def _check_format(self) -> None:
        if self._is_blank():
            return
        if self._value("PRAGMA application_id") != APPLICATION:
            raise DataError(f"{self.path} is not a tailedge journal. Give live.state a folder of its own.")
        if (found := self._format()) > FORMAT:
            raise DataError(
                f"{self.path} has format {found}, and this tailedge reads up to {FORMAT}. Upgrade tailedge."
            )

    def _rows(self, query: str, *values: object) -> list[Any]:
        with _readable(self.path):
            return self._db.execute(query, values).fetchall()

    def _value(self, query: str, *values: object) -> Any:
        rows = self._rows(query, *values)
        return rows[0][0] if rows else None


class _Unwritten(JournalReader):
    """Answers as a journal does that holds nothing."""

    exists = False

    def __init__(self, path: Path) -> None:
        self.path = path

    def close(self) -> None:
        """Nothing is open."""

    def _rows(self, query: str, *values: object) -> list[Any]:
        return []


def find_journal(path: Path) -> JournalReader:
    """An empty one, whose `exists` is false, if no service has written it yet."""
    if path.exists():
        if not (reader := JournalReader(path))._is_blank():
            return reader
        reader.close()
    return _Unwritten(path)


def _among(kinds: Sequence[str]) -> str:
    return f"AND kind IN ({', '.join('?' * len(kinds))})" if kinds else ""


def signal_of(message: SignalMessage) -> Signal:
    """The signal that a journalled message was made from."""
    return Signal(read_time(message.time), *(getattr(message, name) for name in Signal._fields[1:]))


def log_of(path: Path) -> Path:
    """SQLite's write-ahead log, where commits lie until they are folded into the main file."""
    return path.with_name(f"{path.name}-wal")


def files_of(path: Path) -> tuple[Path, ...]:
    """The journal and the two files that SQLite keeps beside it."""
    return path, log_of(path), path.with_name(f"{path.name}-shm")


def is_damage(error: sqlite3.DatabaseError) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT"))


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if not is_damage(error) and error.sqlite_errorname != "SQLITE_CANTOPEN":
            raise
        raise (DamagedJournalError if is_damage(error) else DataError)(
            f"{path} cannot be read as a journal ({error}). Restore it from a backup, or give live.state "
            "a new folder."
        ) from None
