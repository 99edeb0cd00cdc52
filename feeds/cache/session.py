"""One read's use of the cache. A value is keyed by all that it came from, so none is ever invalidated."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from tailedge.core.jobs.progress import Progress
from tailedge.errors import DataError
from tailedge.feeds.cache import _identity
from tailedge.feeds.cache._codec import Kinds, digest
from tailedge.feeds.cache._identity import Content, content_of, is_unchanged
from tailedge.feeds.cache.store import Store, discard
from tailedge.feeds.files.search import Source, find_sources, rates_beside
from tailedge.feeds.files.threads import map_ahead
from tailedge.feeds.settings import DataSettings, own_settings

Value = TypeVar("Value")

LEAST_BYTES = 1 << 20
"""Fewer bytes of files are parsed again about as fast as they are looked up."""


class Cache:
    """New entries stay drafts until `close` has seen that their files did not change under the read."""

    def __init__(self, store: Store, settings: DataSettings, sources: list[Source]) -> None:
        self._store, self._settings, self._sources = store, settings, sources
        self._program = _identity.IMPORTED_SOURCES, _identity.libraries_digest()
        self._contents: dict[Path, Content] = {}
        self._drafts: list[tuple[Path, Iterable[Path] | None]] = []
        self._drafted, self._lock = 0, threading.Lock()

    def identify(self, sizes: dict[Path, int], progress: Progress) -> None:
        """Take the digest of every file, before anything reads it."""
        name = digest(["digests", list(map(str, self._settings.path))])
        known = self._store.load(name, name) or {}
        done, total, hashed = 0, sum(sizes.values()), False
        for path, content in map_ahead(lambda path: (path, content_of(path, known.get)), sizes):
            self._contents[path], done = content, done + sizes[path]
            if hashed := hashed or content.status not in known:
                progress("Looking for changed files", done, total)
        if (settled := {one.status: one.digest for one in self._contents.values() if one.settled}) != known:
            self._draft(name, name, settled, ())

    def origin(self, source: Source, settings: DataSettings, prefix: str) -> "Origin | None":
        """None for a file that appeared after the digests were taken."""
        if (content := self._contents.get(source.path)) is None:
            return None
        # The other paths and the days kept act on a file only through what each key spells out.
        apart = {"path", "start", "end", "actions", "funding"}
        shaping = settings.model_dump_json(exclude=apart, warnings=False)
        return Origin(self, source.path, digest([content.digest, source.member, shaping, prefix]))

    def whole(
        self, request: Any, compute: Callable[[], Value], kinds: Kinds = (), detail: Any = None
    ) -> Value:
        """A value that depends on every file and setting. It replaces one of other files or `detail`."""
        name = digest([self._settings.model_dump_json(warnings=False), request])
        # The time of saving tells whether a last bar was still forming.
        files = [
            (one.name, str(one.path), one.member, one.named, content.digest, content.saved)
            for one in self._sources
            for content in [self._contents[one.path]]
        ]
        return self._remember(name, digest([self._program, name, files, detail]), None, compute, kinds)

    def part(self, key: Any, paths: Iterable[Path], compute: Callable[[], Value], kinds: Kinds) -> Value:
        name = digest([self._program, key])
        return self._remember(name, name, paths, compute, kinds)

    def close(self) -> None:
        if self._drafts:
            unchanged = cache(lambda path: is_unchanged(path, self._contents[path]))
            same_program = _identity.sources_digest() == _identity.IMPORTED_SOURCES
            same_list = _listed(self._settings) == self._sources
            for draft, paths in self._drafts:
                sound = same_program and (same_list or paths is not None)
                if sound and all(map(unchanged, self._contents if paths is None else paths)):
                    self._store.publish(draft)
                else:
                    discard(draft)
        self._store.trim()

    def _remember(
        self, name: str, key: str, paths: Iterable[Path] | None, compute: Callable[[], Value], kinds: Kinds
    ) -> Value:
        value: Value | None = self._store.load(name, key, kinds)
        if value is None:
            self._draft(name, key, value := compute(), paths)
        return value

    def _draft(self, name: str, key: str, value: Any, paths: Iterable[Path] | None) -> None:
        with self._lock:
            # The whole result comes last and spares the most, so it may push the parts out.
            room = self._store.limit - (0 if paths is None else self._drafted)
            if draft := self._store.draft(name, key, value, room):
                self._drafts.append((draft, paths))
                with suppress(OSError):
                    self._drafted += draft.stat().st_size


@dataclass(frozen=True)
class Origin:
    """A table's file, with a digest of its bytes and of the settings under which it is read."""

    cache: Cache
    path: Path
    digest: str


@contextmanager
def open_cache(settings: DataSettings, progress: Progress) -> Iterator[Cache | None]:
    """The cache for one read of these files; None if it is off or would not pay."""
    store, found = Store.from_environment(), None
    if store.limit and _identity.IMPORTED_SOURCES and (sources := _listed(settings)):
        # The read itself will say what is wrong with a file, or with a name that is not text.
        with suppress(OSError, ValueError):
            sizes = {path: path.stat().st_size for path in dict.fromkeys(one.path for one in sources)}
            if sum(sizes.values()) >= LEAST_BYTES and not _has_own_calendar(settings):
                opened = Cache(store, settings, sources)
                opened.identify(sizes, progress)
                found = opened
    try:
        yield found
    finally:
        if found:
            found.close()


def _listed(settings: DataSettings) -> list[Source] | None:
    try:
        # Path by path, since two entries may name one file.
        paths = *settings.path, *settings.actions, *settings.funding
        return [source for path in paths for source in find_sources([path])] + rates_beside(settings.path)
    except (DataError, OSError):
        return None


def _has_own_calendar(settings: DataSettings) -> bool:
    """Whether a program registered one with exchange_calendars, so that no digest covers its hours."""
    if (library := sys.modules.get("exchange_calendars")) is None:
        return False
    calendars = [own_settings(path).get("calendar", settings.calendar) for path in settings.path]
    added = set(library.get_calendar_names(False)) - set(library.calendar_utils.default_calendar_names)
    return any(calendar.name in added for calendar in calendars)
