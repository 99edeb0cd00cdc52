"""Whether a table's stamps mark the opens or the closes of its bars, and whether its last bar is whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailedge.core.calendars.base import Calendar
from tailedge.core.notices import Note
from tailedge.core.time import DAY, HOUR, MINUTE, SECOND, Times, format_time, to_local
from tailedge.errors import DataError
from tailedge.feeds.files.column_names import SIDES, normalise
from tailedge.feeds.files.description import (
    AS_SET,
    ASSUMED,
    BEIJING,
    BY_BOTH_ENDS,
    BY_COLUMN_NAME,
    BY_LAYOUT,
    Reason,
    Side,
)
from tailedge.feeds.files.detect.layouts import TAILEDGE
from tailedge.feeds.files.detect.zones import has_chinese_hours
from tailedge.feeds.files.parse.numbers import is_number
from tailedge.feeds.files.parse.parsed_file import ParsedFile

_FORMING = Note("unfinished bars", "The bar from {time} was still forming and was left out.")


class Clue(NamedTuple):
    """A side and the reason for it. One that is not `firm` rests only on where sessions tend to begin."""

    side: Side
    reason: Reason
    firm: bool = True


def detect_sides(
    files: Sequence[ParsedFile], setting: Side | None, zone: str, calendar: Calendar | None
) -> None:
    """Describe which end of a bar each file stamps. The stamps must be in UTC already."""
    stated = [_stated(file) for file in files]
    seen = [_by_hours(file, zone, calendar) for file in files]
    alike = len({clue and clue.side for clue in stated}) == 1
    known: list[Clue | None] = []
    for file, says, shows in zip(files, stated, seen, strict=True):
        # Among files of both kinds a setting can be meant only for some, and must not shift the rest.
        doubtful = all(stated) and says and says.reason is BY_LAYOUT and not file.absolute and not shows
        if setting and not file.table.metadata and (alike or not says or doubtful):
            known.append(Clue(setting, AS_SET))
        else:
            if setting and says and says.side != setting:
                file.table.warn(
                    "stamp not applied",
                    "data.stamp was not applied, since the times mark the {side} ({reason}). To overrule "
                    "that, give the stamp in an entry of data.path for these files alone.",
                    side=says.side,
                    reason=says.reason.text,
                )
            known.append(says or (shows if shows and _trusted(file, shows) else None))
    by_header: dict[tuple[str, ...], set[Side]] = {}
    for file, clue in zip(files, known, strict=True):
        by_header.setdefault(tuple(file.table.names), set()).update([clue.side] if clue else [])
    for file, clue, says, shows in zip(files, known, stated, seen, strict=True):
        sides = by_header[tuple(file.table.names)]
        if clue is None and len(sides) == 1 and (shows is None or shows.side in sides):
            clue = Clue(next(iter(sides)), Reason("guessed", "like the other files"))
        clue = clue or _assume(file, shows, {other.side for other in known if other})
        _report(file, clue, says, shows)
        file.description.stamp, file.description.reasons["stamp"] = clue.side, clue.reason
        _detect_unfinished(file, zone)


def _stated(file: ParsedFile) -> Clue | None:
    description = file.description
    if description.end_gap:
        return Clue("close", Reason("stated", "just before it"))
    if side := SIDES.get(normalise(file.table.names[description.time])):
        return Clue(side, BY_COLUMN_NAME)
    if description.span:
        return Clue(description.span[0], BY_BOTH_ENDS)
    # Anyone may write `time,symbol,close`. With offsets too, it is what tailedge writes.
    if description.layout.stamp and (description.layout is not TAILEDGE or file.absolute):
        return Clue(description.layout.stamp, BY_LAYOUT)
    return None


def _trusted(file: ParsedFile, clue: Clue) -> bool:
    """A table of closes alone is taken at its word, unless known hours say otherwise."""
    return clue.firm or clue.side == "close" or "open" in file.description.groups[0].fields


def _assume(file: ParsedFile, shows: Clue | None, others: set[Side]) -> Clue:
    table, bar = file.table, file.description.bar
    candles = "open" in file.description.groups[0].fields
    if others and (candles or shows or others != {"close"}):
        raise DataError(
            f"{table.name} does not say whether a time marks its bar's open or close. A wrong guess would "
            "put it one bar off the other files, which looks like an edge. "
            'Set data.stamp to "open" or "close".'
        )
    # Exchanges, where epochs come from, stamp candles at the open. So does a file that ends at 23:59.
    epochs = file.absolute and is_number(table.first(file.description.time))
    ends_short = bar < HOUR and (file.stamps[-1] + bar) % HOUR == file.stamps[0] % (30 * MINUTE) == 0
    side: Side = "open" if candles and (epochs or ends_short) else "close"
    if not shows and (candles or file.description.layout is not TAILEDGE):
        table.warn(
            "stamp assumed",
            "Nothing shows which end of a bar its time marks; it was taken as the {side}. If that is wrong, "
            "set data.stamp.",
            side=side,
        )
    return Clue(side, ASSUMED)


def _report(file: ParsedFile, clue: Clue, says: Clue | None, shows: Clue | None) -> None:
    table = file.table
    table.note(f"stamped at the {clue.side} ({clue.reason.text})")
    if shows and shows.side != clue.side:
        table.warn(
            "stamp unlike the hours",
            "The times were taken as bars' {side}s, but the trading hours suggest {shown}s. Check "
            "data.stamp.",
            side=clue.side,
            shown=shows.side,
        )
    elif says and says.side != clue.side and not shows:
        table.warn(
            "stamp unlike the layout",
            "data.stamp is {side}, but {layout} files are stamped at the {usual}. Remove the setting unless "
            "you have changed the times.",
            side=clue.side,
            layout=file.description.layout.name,
            usual=says.side,
        )


def _detect_unfinished(file: ParsedFile, zone: str) -> None:
    """Downloads often end with the bar that was still forming."""
    table, description, opens, bar = file.table, file.description, file.stamps, file.description.bar
    if description.layout is TAILEDGE or description.stamp != "open" or len(opens) < 3:
        return
    last = int(opens[-1])
    saved_during = table.saved is not None and last < table.saved < last + bar - SECOND
    off_grid = (last - opens[-2]) % bar and not (np.diff(opens[:-1]) % bar).any()
    if saved_during or (off_grid and len(opens) > 10):
        description.unfinished = last + bar
        table.warnings.append(_FORMING(time=format_time(last, zone)))


def _by_hours(file: ParsedFile, zone: str, calendar: Calendar | None) -> Clue | None:
    bar, symbols = file.description.bar, file.description.symbols
    if bar >= DAY:
        return None
    stamps = file.stamps[:10_000]
    if calendar and not calendar.always_open and symbols:
        # An open at a session's start, or a close at its end, falls outside it when read the other way.
        as_close, as_open = calendar.holds(symbols[0], stamps), calendar.holds(symbols[0], stamps + 1)
        if side := _winner(np.count_nonzero(as_open & ~as_close), np.count_nonzero(as_close & ~as_open), 1):
            return Clue(side, Reason("known", "by the calendar"))
    local = to_local(stamps, zone)
    chinese = zone == BEIJING and has_chinese_hours(local)
    side = _by_round_edges(local, bar) or (_by_chinese_hours(local) if chinese else None)
    return Clue(side, Reason("guessed", "by its hours"), firm=chinese) if side else None


def _by_round_edges(local: Times, bar: int) -> Side | None:
    """Sessions begin and end on round minutes, so the right reading makes the edges of gaps round."""
    if bar >= 30 * MINUTE:
        return None
    unit = 15 * MINUTE if bar < 15 * MINUTE else 30 * MINUTE
    gaps = np.flatnonzero(np.diff(local) > bar + 9 * MINUTE)
    edges = np.concatenate([local[gaps + 1], local[gaps] + bar])
    opens, closes = np.count_nonzero(edges % unit == 0), np.count_nonzero((edges - bar) % unit == 0)
    return _winner(opens, closes, max(2, len(edges) // 3))


def _by_chinese_hours(local: Times) -> Side | None:
    clock = local % DAY
    opens = np.isin(clock, [9 * HOUR, 13 * HOUR, 21 * HOUR]).sum()
    closes = np.isin(clock, [11 * HOUR + 30 * MINUTE, 15 * HOUR]).sum()
    return _winner(opens, closes, 1)


def _winner(opens: int | np.integer, closes: int | np.integer, least: int) -> Side | None:
    if max(int(opens), int(closes)) < max(least, 2.5 * min(int(opens), int(closes))):
        return None
    return "open" if opens > closes else "close"
