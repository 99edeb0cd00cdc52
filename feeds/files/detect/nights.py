"""Chinese night sessions dated by their trading day, which would sort after the morning they precede."""

import numpy as np
import pandas as pd

from tailedge.core.bars import Flags, Floats
from tailedge.core.calendars.china import DAWN, EVENING, UTC_OFFSET, redate_nights
from tailedge.core.calendars.infer import chinese_by_name
from tailedge.core.time import DAY, Times
from tailedge.feeds.files.description import AS_SET, Reason
from tailedge.feeds.files.detect.zones import has_chinese_hours
from tailedge.feeds.files.parse.clock import before_own_morning, exchange_of, is_newest_first
from tailedge.feeds.files.parse.parsed_file import ParsedFile

_DAYS_OF_EVIDENCE = 12


def detect_night_dates(file: ParsedFile, setting: str | None) -> None:
    """Describe whether the night bars carry their trading day's date."""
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
