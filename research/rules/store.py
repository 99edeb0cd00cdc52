"""The rule store: a folder of rule sets, with an index of their order and of the one that is pinned."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from time import time_ns

import msgspec
from filelock import FileLock

from tailedge.core.settings import suggest
from tailedge.core.storage.atomic import replacing, when_free
from tailedge.core.storage.damage import DamagedError
from tailedge.core.storage.tables import json_text
from tailedge.core.time import nanoseconds
from tailedge.errors import DataError, InputError
from tailedge.research.rules.rule_set import RuleSet

FORMAT = 1


class Stored(msgspec.Struct, frozen=True):
    """What the index says of one rule set. Times and the bar's length are in nanoseconds."""

    id: str
    stored: int
    rules: int
    bar: int | None = None
    train_start: int | None = None
    train_end: int | None = None
    fitted: bool = True
    """False for one that was brought in as a file. Such a one is used only while pinned."""

    def fits(self, bar: timedelta) -> bool:
        return self.bar in (None, nanoseconds(bar))


class Index(msgspec.Struct, frozen=True):
    format: int = FORMAT
    sets: tuple[Stored, ...] = ()
    """Oldest first."""
    pinned: str | None = None

    def newest(self, bar: timedelta | None = None, before: int | None = None) -> Stored | None:
        """The last fitted set for this bar size whose training ended earlier than `before`."""
        for stored in reversed(self.sets):
            unseen = before is None or stored.train_end is None or stored.train_end < before
            if stored.fitted and unseen and (bar is None or stored.fits(bar)):
                return stored
        return None

    def current(self, bar: timedelta | None = None, before: int | None = None) -> Stored | None:
        """The pinned set, or else the newest."""
        return self.find(self.pinned) if self.pinned else self.newest(bar, before)

    def find(self, name: str) -> Stored:
        """The set with this id, or the only one whose id starts with it."""
        matches = [s for s in self.sets if s.id == name] or [s for s in self.sets if s.id.startswith(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{name!r} is the start of {len(matches)} rule set ids. Give more of it.")
        hint = suggest(name, [stored.id for stored in self.sets]) or " `tailedge rules CONFIG` lists them."
        raise InputError(f"No stored rule set is called {name!r}.{hint}")


class RuleStore:
    """A folder of rule sets that processes can share. A set's file is whole before the index names it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.index_path = folder / "_index.json"

    def revision(self) -> tuple[int, ...]:
        """A cheap value to poll, which changes whenever the index does."""
        try:
            found = self.index_path.stat()
        except FileNotFoundError:
            return ()
        return found.st_mtime_ns, found.st_ino, found.st_size

    def index(self) -> Index:
        try:
            text = when_free(self.index_path.read_bytes)
            found = msgspec.json.decode(text, type=_Versioned).format
            if found <= FORMAT:
                return msgspec.json.decode(text, type=Index)
        except FileNotFoundError:
            return Index()
        except msgspec.DecodeError as error:
            raise DamagedError(
                f"{self.index_path} is damaged ({error}). Restore it, or start `tailedge live` to rebuild it."
            ) from None
        raise DataError(
            f"{self.index_path} has format {found}, and this tailedge reads up to {FORMAT}. Upgrade tailedge."
        )

    def path(self, identifier: str) -> Path:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", identifier, re.ASCII):
            raise InputError(
                f"The rule set id {identifier!r} cannot name a file. Start it with a letter or digit, and "
                "use only those, dots, dashes and underscores."
            )
        return self.folder / f"{identifier}.json"

    def load(self, identifier: str) -> RuleSet:
        return RuleSet.load(self.path(identifier))

    def write(self, rules: RuleSet) -> None:
        """Write a set's file, and leave the index as it is."""
        with replacing(self.path(rules.id)) as scratch:
            scratch.write_bytes(rules.to_json().encode())

    def add(self, rules: RuleSet, *, fitted: bool = True) -> None:
        """Store a rule set as the newest. One that is fitted again only moves to the end."""
        self.path(rules.id)  # An id that cannot name a file is refused before any folder is made.
        bar = nanoseconds(rules.bar) if rules.bar else None
        entry = Stored(rules.id, time_ns(), rules.size, bar, rules.train_start, rules.train_end, fitted)
        with self._locked() as index:
            others = tuple(stored for stored in index.sets if stored.id != rules.id)
            if not fitted and len(others) < len(index.sets):
                if self.load(rules.id).rules != rules.rules:
                    raise InputError(f"Other rules are already stored as {rules.id}. Give these a new id.")
                return
            self.write(rules)
            self._write(Index(FORMAT, (*others, entry), index.pinned))

    def remove(self, identifier: str) -> None:
        """Take a set out of the index, and end its pin."""
        with self._locked() as index:
            others = tuple(stored for stored in index.sets if stored.id != identifier)
            self._write(Index(FORMAT, others, None if index.pinned == identifier else index.pinned))

    def pin(self, name: str | None) -> None:
        """Keep this set in force whatever is fitted later; None goes back to the newest."""
        with self._locked() as index:
            self._write(Index(FORMAT, index.sets, None if name is None else index.find(name).id))

    @contextmanager
    def _locked(self) -> Iterator[Index]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock", timeout=60):
            yield self.index()

    def _write(self, index: Index) -> None:
        with replacing(self.index_path) as scratch:
            scratch.write_text(json_text(index), encoding="utf-8")


class _Versioned(msgspec.Struct):
    format: int
