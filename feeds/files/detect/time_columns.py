"""Where a table's times are: in one column, in two, or in a column and the file's name."""

import re
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np

from tailedge.core.dates import parse_date
from tailedge.core.time import DAY, HOUR, MINUTE, SECOND
from tailedge.errors import DataError
from tailedge.feeds.files.advice import advice
from tailedge.feeds.files.column_names import SIDES, TIME_TICKERS, VALUE_COLUMNS, meaning_of, normalise
from tailedge.feeds.files.description import Layout, Side
from tailedge.feeds.files.detect.content import (
    Positions,
    holds_clocks,
    holds_numbers,
    holds_times,
    sample_times,
)
from tailedge.feeds.files.parse.stamps import CLOCK_ON_NO_DAY, UNREAD
from tailedge.feeds.files.search import NotBarsError
from tailedge.feeds.files.table import Table

_DATE = r"((?:19|20)\d\d)[-_./]?(\d\d)[-_./]?(\d\d)"
_COMPACT_CLOCK = re.compile(r"([01]?\d|2[0-3])[0-5]\d([0-5]\d(\d{3})?)?")
_SAYS_TIME = re.compile("time|stamp|unix|epoch|date")


def find_time(table: Table, found: Mapping[str, list[int]], chosen: Positions) -> tuple[int, int | None]:
    """The column with the date, and the one with the time of day if that is apart.

    Where no column has a date, the first is the time of day.
    """
    times = found.get("time", [])
    dates = [*found.get("date", []), *found.get("trading_day", [])]
    whole = [at for at in times if holds_times(table, at)]
    if dates:
        whole = [at for at in whole if not re.match(CLOCK_ON_NO_DAY, table.first(at))]
    clocks = [at for at in times if at not in whole and normalise(table.names[at]) not in TIME_TICKERS]
    dates = [at for at in dates if table.first(at)]
    if whole and "date" not in chosen:
        return whole[0] if "time" in chosen else _or_epoch(table, whole[0]), None
    if not dates:
        others = (at for at in range(min(len(table.names), 200)) if at not in times)
        taken = [at for name, at in chosen.items() if name in VALUE_COLUMNS]
        dates = [
            at
            for at in (*others, len(table.names) - 1)
            if at not in taken and meaning_of(table.names[at]) not in VALUE_COLUMNS and holds_times(table, at)
        ]
        # A bar's end may be the time of its last trade, so its beginning is the better stamp.
        dates.sort(key=lambda at: SIDES.get(normalise(table.names[at])) == "close")
    if dates:
        if not clocks and re.fullmatch(r"\d\d?:\d\d.*", table.first(dates[0] + 1)):
            return dates[0], dates[0] + 1
        if clocks := list(filter(table.first, clocks)):
            return dates[0], clocks[0]
        return dates[0] if "date" in chosen else _or_epoch(table, dates[0]), None
    if times := times or [at for at in range(min(len(table.names), 200)) if holds_clocks(table, at)]:
        return times[0], None
    error = DataError if found.keys() & {"close", "last"} else NotBarsError
    raise error(f"{table.name} has no column of dates.{advice(table, 'Name it in data.columns.time.')}")


def _or_epoch(table: Table, position: int) -> int:
    """An epoch beside a date that cannot be read, or that can be read in two ways, takes its place."""
    named = (at for at, name in enumerate(table.names[:200]) if _SAYS_TIME.search(normalise(name)))
    epochs = [at for at in named if at != position and re.match(r"\d{10}", table.first(at))]
    if not epochs or sample_times(table, position) is not None:
        return position
    # Beside times on whole minutes, an epoch that is not is the time of a bar's last trade.
    grain = MINUTE if all(re.search(r":\d\d:00\b", cell) for cell in table.texts(position)) else 1
    rising = (at for at in epochs if holds_numbers(table, at) and len(set(table.texts(at))) > 1)
    stamps = {at: sample_times(table, at) for at in rising if holds_times(table, at)}
    return next((at for at, own in stamps.items() if own is None or not np.median(own % grain)), position)


def find_day(table: Table, position: int, layout: Layout) -> int | None:
    """Midnight of the date in the file's name, if the column holds only times of day."""
    clocks = layout.clock_unit or holds_clocks(table, position)
    if not clocks and not _holds_compact_clocks(table, position):
        return None
    if (day := _date_in(table.full_path)) is None and clocks:
        raise DataError(
            f"{table.name} has times of day and no dates, and its name does not give one date. Add the date "
            "to its name, as in rb2405_20240301.csv, or name the column of dates in data.columns.date."
        )
    return day


def _holds_compact_clocks(table: Table, position: int) -> bool:
    """Such as 930, 93000 or 93000500, but neither 20240301 nor a spreadsheet's count of days."""
    return bool(_COMPACT_CLOCK.fullmatch(table.first(position))) and all(
        _COMPACT_CLOCK.fullmatch(cell) and not 20_000 < int(cell) < 80_000 and parse_date(cell, None) is None
        for cell in table.texts(position)
    )


def _date_in(path: PurePath) -> int | None:
    """The one date in the file's name or its zip's; else that of folders named by nothing but a date."""
    names = [path.name, *[path.parent.name] * (path.parent.suffix.lower() == ".zip")]
    found = [re.findall(rf"(?<!\d){_DATE}(?!\d)", name) for name in names]
    for parts in [*found, re.findall(rf"[/=]{_DATE}$", path.parent.as_posix())]:
        if days := {parse_date("".join(part), None) for part in parts} - {None}:
            return days.pop() if len(days) == 1 else None
    return None


def find_span(table: Table, position: int) -> tuple[Side, int] | None:
    """The end that the column marks and the bars' length (0 if it varies), if another holds the other end."""
    for at, name in enumerate(table.names[:200]):
        if at == position or (its_side := SIDES.get(normalise(name))) is None:
            continue
        own, other = sample_times(table, position), sample_times(table, at)
        if own is None or other is None or not (read := (own != UNREAD) & (other != UNREAD)).any():
            continue
        lengths = (other - own)[read] * (1 if its_side == "close" else -1)
        if lengths.min() >= 0 and 0 < lengths.max() <= DAY:
            longest = int(lengths.max())
            # An end is often written as the bar's last second or millisecond.
            whole = longest + SECOND if (longest + SECOND) % MINUTE == 0 else longest + -longest % SECOND
            usual = np.mean(lengths == longest) > 0.5 and longest >= SECOND // 2
            return "open" if its_side == "close" else "close", whole if usual else 0
    return None


def has_false_utc(table: Table, position: int) -> bool:
    """Whether a Chinese market's epochs count Beijing's clock. In UTC its mornings begin at 01:00."""
    stamps = sample_times(table, position) if holds_numbers(table, position) else None
    return stamps is not None and bool(8 * HOUR <= stamps[0] % DAY < 12 * HOUR)
