"""Which zone each table's stamps are in, and which the market is in."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import mode
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from tailedge.core.calendars.resolve import implied_timezone
from tailedge.core.time import DAY, HOUR, MINUTE, Times, to_timedelta, zone_names
from tailedge.errors import DataError
from tailedge.feeds.files.description import AS_SET, ASSUMED, BEIJING, BY_COLUMN_NAME, BY_LAYOUT, Reason
from tailedge.feeds.files.detect.layouts import HISTDATA_ZONE
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.spellings import parse_offset
from tailedge.feeds.settings import DataSettings

# An offset does not name a zone. These are tried in order.
_MARKET_ZONES = (
    *("UTC", BEIJING, "America/New_York", "America/Chicago", "Europe/Berlin", "Europe/London"),
    *("Europe/Athens", "Asia/Tokyo", "Asia/Kolkata", "Australia/Sydney", "America/Los_Angeles"),
)
UTC_HEADER = re.compile(r"(utc|gmt)(?! ?[-+]? ?\d)", re.IGNORECASE)
_CHINESE_MINUTES = ((0, 151), (535, 691), (780, 916), (1255, 1440))


def detect_zones(files: Sequence[ParsedFile], settings: DataSettings) -> str:
    """Describe each file's zone, and return the market's."""
    naive = [file for file in files if not file.absolute]
    # A setting that some files need must not move those whose vendor has another zone.
    overrule = len({file.description.layout.zone for file in naive}) == 1
    found = {file: _known_zone(file, settings, overrule=overrule) for file in naive}
    by_header = {tuple(file.table.names): known for file, known in found.items() if known}
    found = {file: known or by_header.get(tuple(file.table.names)) for file, known in found.items()}
    votes = [known[0] for known in found.values() if known]
    votes += [_zone_of_offsets(file) for file in files if file.absolute]
    market = settings.timezone or implied_timezone(settings.calendar) or mode(votes or ["UTC"])
    for file in files:
        reason = Reason("stated", "by an offset or epoch")
        if not file.absolute:
            file.description.zone, reason = found[file] or _assume(file, market, bool(votes))
            file.table.note(f"{file.description.zone} ({reason.text})")
        file.description.reasons["zone"] = reason
    return market


def _known_zone(file: ParsedFile, settings: DataSettings, *, overrule: bool) -> tuple[str, Reason] | None:
    description, vendor = file.description, file.description.layout.zone
    names = [file.table.names[at] for at in (description.time, description.clock) if at is not None]
    if any(map(UTC_HEADER.search, names)):
        return "UTC", BY_COLUMN_NAME
    if settings.timezone and (overrule or not vendor):
        return settings.timezone, AS_SET
    if file.table.zone:
        return file.table.zone, Reason("stated", "by the file")
    if vendor == HISTDATA_ZONE and _keeps_summer_time(file.stamps):
        return "America/New_York", Reason("guessed", "by its Friday closes")
    if vendor:
        return vendor, BY_LAYOUT
    if zone := implied_timezone(settings.calendar):
        return zone, Reason("known", "the calendar's")
    if zone := implied_timezone(settings.calendar, description.symbols):
        return zone, Reason("guessed", "by its symbols")
    coded = all(re.fullmatch(r"\d{6}", symbol) for symbol in description.symbols)
    if coded and re.search("日期|时间|交易日", names[0]) and not (file.stamps % DAY).any():
        return BEIJING, Reason("guessed", "by its header and codes")
    return (BEIJING, Reason("guessed", "by its hours")) if has_chinese_hours(file.stamps) else None


def _assume(file: ParsedFile, market: str, others_known: bool) -> tuple[str, Reason]:
    if not (file.stamps % DAY).any():
        return market, Reason("guessed", "dates only")
    if others_known:
        raise DataError(
            f"{file.table.name} does not say which zone its times are in, so they cannot be lined up "
            "with those of the other files. Set data.timezone, such as Asia/Shanghai or UTC."
        )
    file.table.warn(
        "zone assumed", "The times carry no zone and were taken as UTC. If they are not, set data.timezone."
    )
    return "UTC", ASSUMED


def has_chinese_hours(local: Times) -> bool:
    """Whether mornings and afternoons trade, and all but nothing lies outside Chinese sessions."""
    minutes = local % DAY // MINUTE
    counts = [np.count_nonzero((start <= minutes) & (minutes <= end)) for start, end in _CHINESE_MINUTES]
    late = np.count_nonzero((minutes >= 840) & (minutes <= 900))
    return bool(
        counts[1] and late and sum(counts) >= 0.995 * len(local) and len(np.unique(minutes[:500])) > 3
    )


def _keeps_summer_time(local: Times) -> bool:
    """HistData documents EST all year. A summer Friday that trades until 17:00 is on New York's clock."""
    index = pd.DatetimeIndex(local.view("datetime64[ns]"))
    late_friday = (index.day_of_week == 4) & (index.hour == 16) & (index.minute > 30)
    return bool((late_friday & index.month.isin(range(4, 11))).any())


def _zone_of_offsets(file: ParsedFile) -> str:
    table, description = file.table, file.description
    named = getattr(table.sample.columns[description.time].type, "tz", None)
    if named and (named == "UTC" or named in zone_names()):
        return str(named)
    strays = int(np.searchsorted(table.sample.lines, file.batches[0].lines[0]))
    column = description.time if description.clock is None else description.clock
    first = named or table.texts(column, strays + 1)[-1]
    if (place := first.rpartition(" ")[2]).count("/") == 1 and place in zone_names():
        return place
    match = re.search(r"(?:^|:\d\d(?:\.\d+)? ?)((?:GMT|UTC)?[-+][\d:]+|[A-Z]{3,4})$", first)
    offset = parse_offset(match[1]) if match else None
    if offset is None:
        return description.layout.zone or "UTC"
    ends = [datetime.fromtimestamp(0, UTC) + to_timedelta(int(stamp)) for stamp in file.stamps[[0, -1]]]
    for zone in _MARKET_ZONES:
        if to_timedelta(offset) in [end.astimezone(ZoneInfo(zone)).utcoffset() for end in ends]:
            return zone
    return f"Etc/GMT{-offset // HOUR:+}" if not offset % HOUR and offset >= -12 * HOUR else "UTC"
