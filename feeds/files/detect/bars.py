"""What a bar file's rows show: its bar length, which end of a bar it stamps, and prices or returns."""

from collections.abc import Sequence
from statistics import mode

import numpy as np

from tailedge.core.calendars.base import Calendar
from tailedge.core.time import (
    DAY,
    HOUR,
    MINUTE,
    Times,
    format_duration,
    nanoseconds,
    parse_duration,
    to_local,
)
from tailedge.errors import DataError
from tailedge.feeds.files.column_names import normalise
from tailedge.feeds.files.description import AS_SET, BEIJING, BY_BOTH_ENDS, BY_ROWS, FIRST_PRICE, Reason
from tailedge.feeds.files.detect.layouts import TAILEDGE, UNKNOWN
from tailedge.feeds.files.detect.stamp_side import detect_sides
from tailedge.feeds.files.detect.zones import detect_night_dates
from tailedge.feeds.files.parse.clock import in_utc, with_calendar_dates
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.stamps import end_gap
from tailedge.feeds.settings import DataSettings

_STEPS_OF_EVIDENCE = 20_000
_LARGEST_USUAL_RETURN = 0.05


def detect_bar_times(
    files: Sequence[ParsedFile], settings: DataSettings, market: str, calendar: Calendar | None
) -> None:
    """Describe what each file's stamps mean. `calendar` is the one that the settings name, if any."""
    for file in files:
        description = file.description
        description.end_gap = end_gap(file.stamps)
        # An offset on a wrong date may be the work of whoever converted the file, but of no known vendor.
        converted = file.absolute and market == BEIJING and description.layout is UNKNOWN
        if description.day is not None:
            description.night_dates = settings.night_dates
        elif description.zone == BEIJING or converted or (description.zone and settings.night_dates):
            detect_night_dates(with_calendar_dates(file), settings.night_dates)
    files = list(map(with_calendar_dates, files))
    for file in files:
        if _is_dated(file, market, settings):
            file.description.stamp, file.description.reasons["stamp"] = "date", BY_ROWS
            file.table.note("each date stands for its trading day")
    _detect_lengths(files, nanoseconds(settings.bar) if settings.bar else None)
    timed = [in_utc(file) for file in files if file.description.stamp != "date"]
    detect_sides(timed, settings.stamp, market, calendar)


def _is_dated(file: ParsedFile, market: str, settings: DataSettings) -> bool:
    """Whether each stamp is a midnight that stands for a whole day."""
    if file.description.end_gap or file.table.metadata:
        return False
    if file.absolute and (file.description.layout is TAILEDGE or settings.stamp == "close"):
        return False
    if len(file.stamps) == 1 and ":" in file.table.first(file.description.time):
        return False
    if len(file.stamps) > 1 and file.stamps[1] - file.stamps[0] < 23 * HOUR:
        return False
    return not ((to_local(file.stamps, market) if file.absolute else file.stamps) % DAY).any()


def _detect_lengths(files: Sequence[ParsedFile], wanted: int | None) -> None:
    lengths = {file: _length(file, wanted) or DAY * (file.description.stamp == "date") for file in files}
    sure = [bar for file, bar in lengths.items() if len(file.stamps) > 20 or file.table.metadata]
    usual = mode(sure or list(filter(None, lengths.values())) or [wanted or 0])
    for file, own in lengths.items():
        steps, stated = np.diff(file.stamps[:30]), bool(file.table.metadata)
        # A few rows cannot show their own length.
        too_few = 0 < usual < DAY and len(file.stamps) <= 3 and not (steps % usual).any() and own != DAY
        file.description.bar = bar = usual if too_few and not stated else own or usual
        file.description.reasons["bar"] = Reason("stated", "by its metadata") if stated else BY_ROWS
        spanned = file.description.span[1] if file.description.span and not stated else 0
        if spanned and file.description.stamp != "date" and not own % spanned:
            file.description.bar = bar = spanned
            file.description.reasons["bar"] = BY_BOTH_ENDS
        if not bar:
            raise DataError(
                f"{file.table.name} has only one time, which does not show how long a bar is. "
                "Add more rows, or set data.bar."
            )
        if bar < HOUR // 2 and len(steps) > 10 and np.mean(steps % bar != 0) > 0.25:
            file.table.warn(
                "uneven times",
                "The times are not a whole number of bars apart. If the rows are snapshots, name their "
                "price in data.columns.last and set data.bar, to have them read as ticks.",
            )
        if bar > DAY:
            raise DataError(
                f"{file.table.name} has a row every {format_duration(bar)}, and a bar may last "
                "at most 1d. Export shorter bars, or check data.date_order."
            )


def _length(file: ParsedFile, wanted: int | None) -> int:
    """The commonest step between stamps; in a table with many gaps, the step that divides them all."""
    try:
        return nanoseconds(parse_duration(str(file.table.metadata["bar"])))
    except (KeyError, ValueError):
        pass
    steps, counts = np.unique(np.diff(file.stamps[:_STEPS_OF_EVIDENCE]), return_counts=True)
    if not len(steps):
        return 0
    usual, least = int(steps[counts.argmax()]), int(steps[0])
    if least >= 18 * HOUR:
        return DAY if least <= 4 * DAY else usual
    if usual >= 23 * HOUR:
        return DAY
    sparse = counts.max() < counts.sum() / 2 and len(steps) > 20
    # A break cuts few bars this short. Where many steps are, the longer ones are holes.
    recurs = least < 15 * MINUTE and counts[0] >= counts.sum() / 10
    if not (steps % least).any() and (least == wanted or sparse or recurs):
        return least
    if counts.max() > counts.sum() / 2:
        return usual
    likeliest = _likeliest(file.stamps, steps[counts >= counts.max() / 2])
    if _share_on_grid(file.stamps, likeliest) > 1 / 3:
        return likeliest
    # The rows lie on no grid of that length, so they are the few bars of a thin market.
    grain = int(np.gcd.reduce(steps))
    return wanted if wanted and not grain % wanted else grain if grain >= MINUTE else likeliest


def _share_on_grid(stamps: Times, step: int) -> float:
    return float(np.unique(stamps % step, return_counts=True)[1].max() / len(stamps))


def _likeliest(stamps: Times, steps: Times) -> int:
    """Where breaks cut most bars short: the longest round step whose grid holds most stamps."""
    rounds = [step for step in steps.tolist() if HOUR % step == 0 or (step % HOUR == 0 and DAY % step == 0)]
    fitting = [step for step in rounds if _share_on_grid(stamps, step) > 0.6]
    return int(max(fitting) if fitting else min(rounds or steps.tolist()))


def detect_values(files: Sequence[ParsedFile], setting: str | None) -> None:
    """Describe whether the files hold prices or returns. They must all hold the same."""
    for file in files:
        file.description.values = kind = setting or _guess_values(file)
        file.description.reasons["values"] = AS_SET if setting else BY_ROWS
        if kind != "prices":
            file.table.note(f"{kind.replace('_', ' ')}, compounded from {FIRST_PRICE:g}")
    kinds = {file.description.values: file.table.name for file in files}
    if len(kinds) > 1:
        held = " and ".join(f"{name} holds {kind}" for kind, name in kinds.items())
        raise DataError(f"{held}. Convert one with `tailedge data FILE --out NEW.csv`, or leave it out.")


def _guess_values(file: ParsedFile) -> str:
    table, fields = file.table, file.description.groups[0].fields
    if "return" in fields:
        return "log_returns" if normalise(table.names[fields["return"]]).startswith("log") else "returns"
    if fields.keys() != {"close"}:
        return "prices"
    some = np.concatenate([series.values["close"][:5000] for series in file.batches[0].series[:100]])
    some = some[np.isfinite(some) & (some != 0)]
    if len(some) < 4 or not 0.25 <= np.mean(some < 0) <= 0.75:
        return "prices"
    if np.median(np.abs(some)) < _LARGEST_USUAL_RETURN and np.abs(some).max() < 0.5:
        table.warn(
            "taken as returns",
            "The numbers are small and of both signs, so they were taken as simple returns. If they are log "
            "returns, set data.values.",
        )
        return "returns"
    return "prices"
