"""Which clock each table's stamps follow: their zone, the market's, and the date of a Chinese night."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import mode
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from tailedge.core.bars import Flags, Floats
from tailedge.core.calendars.china import DAWN, EVENING, UTC_OFFSET, redate_nights
from tailedge.core.calendars.infer import chinese_by_name
from tailedge.core.calendars.resolve import implied_timezone
from tailedge.core.time import DAY, HOUR, MINUTE, Times, to_timedelta, zone_names
from tailedge.errors import DataError
from tailedge.feeds.files.description import AS_SET, ASSUMED, BEIJING, BY_COLUMN_NAME, BY_LAYOUT, Reason
from tailedge.feeds.files.detect.layouts import HISTDATA_ZONE
from tailedge.feeds.files.parse.clock import before_own_morning, exchange_of, is_newest_first
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.stamps import parse_offset
from tailedge.feeds.settings import DataSettings

# An offset does not name a zone. These are tried in order.
_MARKET_ZONES = (
    *("UTC", BEIJING, "America/New_York", "America/Chicago", "Europe/Berlin", "Europe/London"),
    *("Europe/Athens", "Asia/Tokyo", "Asia/Kolkata", "Australia/Sydney", "America/Los_Angeles"),
)
UTC_HEADER = re.compile(r"(utc|gmt)(?! ?[-+]? ?\d)", re.IGNORECASE)
_CHINESE_MINUTES = ((0, 151), (535, 691), (780, 916), (1255, 1440))
_DAYS_OF_EVIDENCE = 12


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


def detect_night_dates(file: ParsedFile, setting: str | None) -> None:
    """Describe whether the night bars carry their trading day's date, and so sort after their morning."""
    description, offset = file.description, UTC_OFFSET * file.absolute
    local = file.stamps + offset
    if setting == "calendar" or not (local % DAY >= EVENING).any():
        return
    chinese = has_chinese_hours(local) or chinese_by_name(description.symbols)
    if setting or description.layout.nights_by_trading_day:
        reason = AS_SET if setting else Reason("known", "the layout's habit")
    elif chinese and (clue := _evidence(file, offset)):
        reason = Reason("guessed", clue)
    else:
        return
    description.night_dates, description.reasons["night_dates"] = "trading_day", reason
    file.table.note(f"night bars moved from their trading day to the evening before ({reason.text})")


def _evidence(file: ParsedFile, offset: int) -> str | None:
    """Why the rows' nights must be dated by trading day; None if they need not be."""
    local, symbols = file.row_stamps() + offset, file.row_symbols()
    evening = local % DAY >= EVENING
    labelled = file.batches[0].days is not None
    if labelled:
        days = np.concatenate([batch.days for batch in file.batches if batch.days is not None])
        if np.mean(days[evening] // DAY == local[evening] // DAY) < 0.5:
            return None
    rows = np.flatnonzero(symbols == symbols[evening.argmax()])
    if _nights_come_first(local[rows]):
        return "each comes before the morning of its date"
    votes = _leads_into_own_morning(local[rows], file.row_closes()[rows])
    labelled &= exchange_of(file.description.symbols[0]) != "CZCE"
    clue = _clue_in_sorted_rows(file.stamps + offset, votes, labelled)
    if clue:
        file.table.warn(
            "night dates",
            "The dates of night bars were taken as trading days, since {clue}. If they are not, set "
            'data.night_dates to "calendar".',
            clue=clue,
        )
    return clue


def _clue_in_sorted_rows(local: Times, votes: Flags, labelled: bool) -> str | None:
    """`labelled` is whether a trading-day column has the nights' dates too."""
    share = votes.mean() if len(votes) else 0.5
    if len(votes) >= _DAYS_OF_EVIDENCE and share > 0.5 + 1.5 / np.sqrt(len(votes)):
        return "their prices lead into the morning of their own date"
    # A night's small hours fall on Saturdays and never on Mondays, unless they carry the trading day.
    dawns = pd.DatetimeIndex(local[local % DAY < DAWN]).day_name()
    # Nor does a trading day have a night alone, as a file's first calendar date may.
    if share <= 0.5 or "Saturday" in dawns or local[0] % DAY >= EVENING:
        return None
    if "Monday" in dawns and has_chinese_hours(local):
        return "some fall on a Monday before dawn"
    return "the trading-day column has the same dates" if labelled else None


def _nights_come_first(local: Times) -> bool:
    """Whether one symbol's rows are in the order traded, with each night before its date's morning."""
    moved = redate_nights(local)
    if is_newest_first(moved):
        local, moved = local[::-1], moved[::-1]
    # Shuffled rows prove nothing by their order.
    if np.count_nonzero(np.diff(moved) < 0) > 0.2 * (len(moved) - 1):
        return False
    return bool(before_own_morning(local, np.zeros_like(local))[local % DAY >= EVENING].mean() > 0.7)


def _leads_into_own_morning(local: Times, closes: Floats) -> Flags:
    """For rows that someone has sorted: whether each night ends where its date's day begins."""
    frame = pd.DataFrame({"day": local // DAY, "clock": local % DAY, "close": closes}).sort_values("clock")
    night = frame[frame["clock"] >= EVENING].groupby("day")["close"].agg(["first", "last"])
    day = frame[frame["clock"].between(DAWN, EVENING)].groupby("day")["close"].agg(["first", "last"])
    lead = ((night["first"] - day["last"]).abs() - (night["last"] - day["first"]).abs()).dropna()
    return np.asarray(lead[lead != 0] > 0)
