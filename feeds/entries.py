"""The entries of `data.path`: read each with its own settings, or ask what they say of the trading hours."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import Calendar
from tailedge.core.calendars.mixed import Member, mixed
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.time import format_time
from tailedge.errors import DataError
from tailedge.feeds.files.description import ASSUMED
from tailedge.feeds.files.load import Loaded, load_tables, open_files
from tailedge.feeds.files.request import Request
from tailedge.feeds.settings import DataSettings, Entry, own_settings

_DOUBTS = {
    "zone": ("which zone its times are in", "timezone: UTC"),
    "stamp": ("whether a time marks its bar's open or close", "stamp: open"),
}


def load_entries(request: Request) -> list[Loaded]:
    """Entries with equal settings are read together, since one file may settle another's doubt."""
    settings, found = request.settings, []
    for own, prefix in _entries_of(settings):
        probe = request.probe and replace(request.probe, prefix=prefix)
        entry = replace(request, settings=own, prefix=prefix, probe=probe)
        tables, strays = open_files(entry)
        if (loaded := load_tables(tables, entry)).files:  # What data.symbols names may be in another entry.
            found.append(replace(loaded, warnings=tuple(strays)))
    if len(found) > 1:
        _refuse_guesses(found)
    if settings.duplicates == "error":
        for one, other in combinations(found, 2):
            _refuse_clashes(one, other)
    return found[::-1] if settings.duplicates == "last" else found


def _entries_of(settings: DataSettings) -> Iterator[tuple[DataSettings, str]]:
    """The settings under which each set of paths is read, and the prefix of its symbols."""
    paths: dict[tuple[DataSettings, str, frozenset[str]], list[Entry]] = {}
    for path in settings.path:
        own = own_settings(path)
        prefix = own.pop("prefix", "")
        # An entry's own zone or stamp must win, which among files of other layouts the shared one does not.
        stated = frozenset(own.keys() & {"timezone", "stamp"})
        paths.setdefault((settings.model_copy(update={**own, "path": ()}), prefix, stated), []).append(path)
    for (shared, prefix, _), alike in paths.items():
        yield shared.model_copy(update={"path": tuple(alike)}), prefix


def _refuse_guesses(entries: Sequence[Loaded]) -> None:
    """A guess is harmless while it moves every file alike, and entries are read apart."""
    files = [(loaded, file) for loaded in entries for file in loaded.files]
    for fact, (doubt, example) in _DOUBTS.items():
        described = [(loaded, file) for loaded, file in files if fact in file.description.reasons]
        values = {getattr(file.description, fact) for _, file in described}
        guessed = [pair for pair in described if pair[1].description.reasons[fact] == ASSUMED]
        if guessed and (len(guessed) < len(described) or len(values) > 1):
            loaded, file = guessed[0]
            raise DataError(
                f"{file.name} does not say {doubt}. A wrong guess would put it out of step with the other "
                f"entries of data.path, which looks like an edge. Say so in its entry, such as "
                f"{{path: {loaded.settings.path[0]}, {example}}}."
            )


def _refuse_clashes(one: Loaded, other: Loaded) -> None:
    for first, second in ((a, b) for a in one.parts for b in other.parts if a.bar == b.bar):
        columns = {other.prefix + symbol: column for column, symbol in enumerate(second.symbols)}
        for column, symbol in enumerate(one.prefix + symbol for symbol in first.symbols):
            if symbol in columns and (clash := _first_clash(first, column, second, columns[symbol])):
                raise DataError(
                    f"{symbol} is in both {one.settings.path[0]} and {other.settings.path[0]}, {clash}. If "
                    "these are two venues, give one entry of data.path a prefix, such as `prefix: b.`. "
                    'Otherwise set data.duplicates to "first" or "last".'
                )


def _first_clash(first: Bars, column: int, second: Bars, its_column: int) -> str:
    times, rows, its_rows = np.intersect1d(first.times, second.times, assume_unique=True, return_indices=True)
    ours, theirs = first.close[rows, column], second.close[its_rows, its_column]
    for at in np.flatnonzero(np.abs(ours - theirs) > 1e-12 * ours)[:1]:
        when = format_time(int(times[at]), first.calendar.timezone)
        return f"with different closes at {when} ({ours[at]:.12g}, {theirs[at]:.12g})"
    return ""


def stated_hours(settings: DataSettings) -> dict[str, Any]:
    """The keys that decide the calendar. While they stay the same, so may a calendar that was inferred."""

    def hours(own: DataSettings) -> dict[str, Any]:
        return own.model_dump(mode="json", include={"calendar", "timezone"}, exclude_defaults=True)

    shared = hours(settings)
    entries = [
        [prefix, hours(own)] for own, prefix in _entries_of(settings) if prefix or hours(own) != shared
    ]
    return shared | ({"entries": entries} if entries else {})


def stated_calendar(settings: DataSettings, symbols: Sequence[str]) -> Calendar:
    """A market for each prefix. Without files, nothing else tells which entry a symbol belongs to."""
    entries: dict[str, DataSettings] = {}
    for own, prefix in _entries_of(settings):
        entries.setdefault(prefix, own)
    members = []
    for prefix, own in (entries or {"": settings}).items():
        names = {s.removeprefix(prefix): np.empty(0, np.int64) for s in symbols if s.startswith(prefix)}
        members.append(Member(resolve_calendar(own.calendar, own.timezone, names or None), (), prefix))
    return mixed(members)
