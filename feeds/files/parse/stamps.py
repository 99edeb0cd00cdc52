"""Dates, times, zones and epochs, in their many spellings, to nanoseconds."""

import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tailedge.core.bars import Indices
from tailedge.core.dates import MONTHS, parse_date
from tailedge.core.time import DAY, HOUR, MILLISECOND, MINUTE, SECOND, Times, from_index
from tailedge.feeds.files.parse.numbers import any_match, is_text
from tailedge.feeds.files.table import CellError, distinct, shown

_MONTH = "(?:" + "|".join(month[:3] for month in MONTHS) + r")[a-z]*\.?"
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
_TIME_LIKE = re.compile(
    rf"""['=\"]*(?:[a-z]{{3,9}},?\ )?
    (?: (?: \d{{1,4}}\ ?[-/.年]\ ?\d{{1,2}}\ ?[-/.月]\ ?\d{{1,4}}日?
          | \d{{1,4}}(?:st|nd|rd|th)?[-/.\ ]*{_MONTH}[-/,\ ]*\d{{2,4}}
          | {_MONTH}[-/\ ]\d\d?(?:st|nd|rd|th)?[-/,\ ]+\d{{2,4}}
          | {_COMPACT_DATE}(?:\d{{4}}|\d{{6}}|\d{{9}})?
        ) (?:[TD_\ ,(-][^;|\t]{{0,50}})?
      | [1-4]\d{{9}}(?:\d{{3}}){{0,3}}(?:\.\d+)? | \d\d\d(?:\d{{6}}|\d{{9}}) | 1(?:[,.\ ]\d\d\d){{3,6}}
      | \d(?:[.,]\d+)?e\+?(?:09|9|12|15|18)
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_ABBREVIATIONS = {
    **dict.fromkeys(["Z", "UTC", "GMT"], 0),
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
}
CLOCK_ON_NO_DAY = r"^(1899-12-3[01]|1900-01-01|1970-01-01)[ T]"
"""Spreadsheets, databases and pandas give a bare time of day one of these dates."""
UNREAD = int(np.iinfo(np.int64).min)

_UNITS = {"s": SECOND, "ms": MILLISECOND, "us": 1000, "ns": 1}
_RANGE = (pd.Timestamp("1900").value, pd.Timestamp("2201").value)
_EXCEL_EPOCH = 25_569  # 1970-01-01 as a spreadsheet counts days
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[-+]\d\d:?\d\d)?)?$"
_COMPACT = r"^((?:19|20)\d\d[01]\d[0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)"
_REWRITES = [
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"^[ '=\"]+|[ \"]+$", ""),
    (_COMPACT + r"(Z?)$", r"\1 \2:\3\4"),
    (_COMPACT + r"([0-5]\d)(Z|[-+]\d{4})?$", r"\1 \2:\3:\4\5"),
    (_COMPACT + r"([0-5]\d)[ .]?(\d{3}\d*)$", r"\1 \2:\3:\4.\5"),
    (r"(-\d\d)D(\d\d:)", r"\1 \2"),  # kdb+, and so BitMEX
    (r"(\d)[时時点：](\d\d?)[分：]?", r"\1:\2:"),
    (r"秒|:$", ""),
]
_PARTS = (
    r"^(?P<date>.*?)(?:(?:[T_ ,-]+|日)(?:at )?(?P<early>[上下]午)? ?(?P<clock>\d\d?:\d\d?(?::\d\d?)?)"
    r"(?:[.,:](?P<fraction>\d+))? ?(?P<half>[AaPp]\.?[Mm]\.?)? ?(?P<zone>.*))?$"
)


@lru_cache(maxsize=4096)
def is_time_like(cell: str) -> bool:
    return bool(_TIME_LIKE.fullmatch(" ".join(cell.split())))


@lru_cache(maxsize=1 << 17)
def parse_clock(text: str) -> int | None:
    """Nanoseconds since midnight of `9:05`, `09:05:30` or `9:05 pm`, or None."""
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    hour, minute, second = [*numbers, 0, 0, 0][:3]
    if half := re.search(r"[ap]|上午|下午", text.lower()):
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half[0] in ("p", "下午") else 0)
    clock = hour * HOUR + minute * MINUTE + second * SECOND
    return clock if minute < 60 and second < 60 and clock <= DAY else None


def parse_offset(text: str) -> int | None:
    """Nanoseconds ahead of UTC for `Z`, `+08:00`, `GMT-0500` or `EDT`, or None."""
    text = text.strip("() ").upper()
    if text in _ABBREVIATIONS:
        return _ABBREVIATIONS[text] * HOUR
    match = re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?([0-5]\d)?(?: \(?[A-Z ]+)?", text)
    if not match or int(match[2]) > 14:
        return None
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1 if match[1] == "-" else 1)


@dataclass(frozen=True)
class Stamps:
    """Times as written: UTC if `absolute`, else the wall clock's. UNREAD marks a cell that is no time."""

    values: Times
    absolute: bool

    def take(self, rows: Indices) -> "Stamps":
        return Stamps(self.values[rows], self.absolute)


def iso_type(cells: list[str]) -> pa.DataType:
    """The type under which Arrow itself can read such cells; plain text if there is none."""
    matches = [re.match(_ISO, cell) for cell in cells]
    zoned = {bool(match[4]) for match in matches if match}
    if all(matches) and len(zoned) == 1:
        return pa.timestamp("ns", "UTC" if zoned.pop() else None)
    if cells and all(cell.isascii() and cell.isdigit() and len(cell) in (10, 13, 16, 19) for cell in cells):
        return pa.int64()
    return pa.string()


def parse_stamps(column: pa.ChunkedArray, order: str | None) -> Stamps:
    """Read a column of dates, with or without a time of day."""
    kind = getattr(column.type, "value_type", column.type)
    if pa.types.is_dictionary(column.type) and not is_text(kind):
        column = column.cast(kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _from_typed(column if pa.types.is_timestamp(kind) else column.cast(pa.timestamp("ms")))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return _from_numbers(column)
    if not is_text(kind):
        return Stamps(np.full(len(column), UNREAD), False)
    texts, which = distinct(column)
    try:
        stamps = _from_texts(texts, order)
    except CellError as error:
        raise CellError(int(np.argmax(which == error.row)), error.problem) from None
    return stamps.take(which)


def split_stamps(texts: pa.Array) -> pa.StructArray:
    """Each text's date, clock, fraction of a second and zone."""
    for pattern, replacement in _REWRITES:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pc.extract_regex(texts, _PARTS)


def _from_typed(column: pa.ChunkedArray) -> Stamps:
    unit, counts = _UNITS[column.type.unit], column.cast(pa.int64())
    values = (counts.fill_null(UNREAD) if counts.null_count else counts).to_numpy()
    first, last = (limit // unit for limit in _RANGE)
    stamps = values if unit == 1 else values * unit
    if len(values) and not first <= values.min() <= values.max() <= last:
        stamps = np.where((first <= values) & (values <= last), stamps, UNREAD)
    return Stamps(stamps, bool(column.type.tz))


def _from_texts(texts: pa.Array, order: str | None) -> Stamps:
    # A chunk of ticks has only a few dates, for which compiling the patterns below costs most.
    if 0 < len(texts) < 8 and all(re.fullmatch(r"20[0-6]\d{5}", text or "") for text in texts.to_pylist()):
        return Stamps(_dates(texts, None), False)
    if (kind := iso_type(texts[:1].to_pylist())) != pa.string():
        try:
            return parse_stamps(pa.chunked_array([texts.cast(kind)]), order)
        except pa.ArrowInvalid:
            pass
    grouped = pc.match_substring_regex(texts, r"^1([,. \x{a0}\x{202f}]\d{3}){3,6}$")
    texts = pc.if_else(grouped, pc.replace_substring_regex(texts, r"\D", ""), texts)
    numeric = pc.match_substring_regex(texts, r"^\s*\d{1,19}([.,]\d+)?([eE]\+?\d\d?)?\s*$")
    if pc.sum(numeric, min_count=0).as_py() * 2 >= len(texts):
        return _from_numeric_texts(pc.if_else(numeric, pc.utf8_trim_whitespace(texts), None))
    return _from_written(texts, order)


def _from_written(texts: pa.Array, order: str | None) -> Stamps:
    parts = split_stamps(texts)
    dates = _dates(parts.field("date"), order)
    clock_texts = pc.binary_join_element_wise(*map(parts.field, ("early", "clock", "half")), " ")
    clocks = _each(clock_texts, parse_clock)
    fractions = pc.utf8_rpad(pc.utf8_slice_codeunits(parts.field("fraction"), 0, 9), 9, "0").cast(pa.int64())
    read = (dates != UNREAD) & (clocks != UNREAD)
    values = np.where(read, dates + clocks + fractions.to_numpy(), UNREAD)

    zones, which = distinct(parts.field("zone"))
    names = zones.to_pylist()
    zoned = np.array([bool(name) for name in names])[which]
    if zoned[read].any() and not zoned[read].all():
        row = int(np.argmax(read & (zoned != zoned[read][0])))
        raise CellError(row, f"{shown(texts[row])}: some times have a zone and some none. Write all one way.")
    for code in np.unique(which[read & zoned]):
        rows = read & (which == code)
        values[rows] = _to_utc(values[rows], names[code])
    return Stamps(values, bool(zoned[read].any()))


def strictly_localized(local: Times, zone: str | ZoneInfo) -> pd.DatetimeIndex:
    """NaT for the stamps that the zone's clocks skip or repeat."""
    index = pd.DatetimeIndex(local.view("datetime64[ns]"))
    return index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")


def _to_utc(local: Times, zone: str) -> Times:
    if (offset := parse_offset(zone)) is not None:
        return local - offset
    try:
        return from_index(strictly_localized(local, ZoneInfo(zone)))
    except (KeyError, ValueError, OSError):
        return np.full(len(local), UNREAD)


def _dates(texts: pa.Array, order: str | None) -> Times:
    return _each(texts, partial(parse_date, order=order))


def _each(texts: pa.Array, parse: Callable[[str], int | None]) -> Times:
    values, which = distinct(texts)
    parsed = [parse(text) for text in values.to_pylist()]
    return np.array([UNREAD if value is None else value for value in parsed], dtype=np.int64)[which]


def _from_numeric_texts(texts: pa.Array) -> Stamps:
    rounded = pc.match_substring_regex(texts, r"^\d([.,]\d{1,5})?[eE]\+?\d+$")
    if pc.sum(rounded, min_count=0).as_py() * 2 > len(texts) - texts.null_count:
        row = pc.index(rounded, True).as_py()
        raise CellError(
            row,
            f"the time {texts[row]} was rounded to scientific notation by a spreadsheet, and its last digits "
            "are lost. Download the file again, and do not save it from a spreadsheet.",
        )
    try:
        numbers = pc.replace_substring_regex(texts, r"[.,]0+$", "").cast(pa.int64())
    except pa.ArrowInvalid:
        numbers = pc.replace_substring(texts, ",", ".").cast(pa.float64())
    return _from_numbers(pa.chunked_array([numbers]))


def _from_numbers(column: pa.ChunkedArray) -> Stamps:
    """Epochs in any unit, digits such as 20240301093000, or a spreadsheet's count of days."""
    numbers = np.nan_to_num(column.fill_null(0).to_numpy(), posinf=0, neginf=0)
    positive = numbers[numbers > 0]
    if not len(positive):
        return Stamps(np.full(len(numbers), UNREAD), False)
    typical = statistics.median_low(positive[:: len(positive) // 99 + 1].tolist())
    if re.fullmatch(r"(19[7-9]|20[0-6])\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6}|\d{9})?", str(int(typical))):
        texts, which = distinct(column.cast(pa.int64(), safe=False))
        dates = _dates(texts, None) if typical < 1e8 else _from_written(texts, None).values
        return Stamps(dates[which], False)
    if typical < 1e5:
        days = np.where((numbers > 20_000) & (numbers < 80_000), numbers - _EXCEL_EPOCH, np.nan)
        seconds = np.round(np.nan_to_num(days) * 86_400).astype(np.int64)
        return Stamps(np.where(np.isnan(days), UNREAD, seconds * SECOND), False)
    # 1973 to 2128 in each unit. The ranges do not overlap, so a file may change unit, as Binance's do.
    values = np.full(len(numbers), UNREAD)
    for unit in (SECOND, MILLISECOND, 1000, 1):
        rows = (numbers >= 10**17 // unit) & (numbers < 5 * 10**18 // unit)
        if numbers.dtype.kind == "f":
            values[rows] = np.round(numbers[rows] * (unit / MILLISECOND)).astype(np.int64) * MILLISECOND
        else:
            values[rows] = numbers[rows].astype(np.int64) * unit
    return Stamps(values, True)


def parse_apart(dates: pa.ChunkedArray, clocks: pa.ChunkedArray, order: str | None, digits: int) -> Stamps:
    """Read a date column and a time-of-day column. `digits` is the full width of a clock such as 905."""
    days = parse_stamps(dates, order)
    if days.absolute and pa.types.is_timestamp(dates.type):
        days = parse_stamps(pc.local_timestamp(dates), order)
    times = parse_clocks(clocks, digits)
    read = (days.values != UNREAD) & (times.values != UNREAD)
    return Stamps(np.where(read, days.values // DAY * DAY + times.values, UNREAD), times.absolute)


def parse_clocks(clocks: pa.ChunkedArray, digits: int) -> Stamps:
    """Nanoseconds since midnight."""
    if pa.types.is_duration(clocks.type):
        clocks = clocks.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.time64("ns"))
    texts, which = distinct(clocks)
    if not len(texts) or not re.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?", texts[0].as_py()):
        texts = _with_colons(texts, digits)
    # On the epoch's own date, a stamp is the time since midnight. A cell without a clock is no time.
    texts = pc.if_else(pc.equal(texts, ""), "none", texts)
    return _from_texts(pc.binary_join_element_wise("1970-01-01", _padded(texts), " "), None).take(which)


def _with_colons(texts: pa.Array, digits: int) -> pa.Array:
    """Times of day without a false date before them, and with `930` written out."""
    texts = pc.replace_substring_regex(pc.utf8_trim_whitespace(texts), CLOCK_ON_NO_DAY, "")
    compact = pc.match_substring_regex(texts, r"^\d{1,9}(\.0)?$")
    if pc.sum(compact, min_count=0).as_py() * 2 > len(texts):
        whole = pc.utf8_lpad(pc.replace_substring_regex(texts, r"\.0$", ""), digits, "0")
        whole = pc.replace_substring_regex(whole, r"^(\d\d)(\d\d)(\d\d)?(\d{3})?$", r"\1:\2:\3.\4")
        whole = pc.utf8_rtrim(whole, ":.")
        texts = pc.if_else(compact, whole, texts)
    return texts


def _padded(clocks: pa.Array) -> pa.Array:
    """Some recorders join the milliseconds on as a number, so that 09:00:00.97 comes before 09:00:00.500.

    Decimals would show a leading zero, or would have dropped their trailing ones.
    """
    lengths = pc.min_max(pc.binary_length(clocks))
    uneven = lengths["min"] != lengths["max"]
    if uneven and any_match(clocks, r"\.\d\d0$") and not any_match(clocks, r"\.(0\d|\d{4})"):
        for short in (r"\.(\d)$", r"\.(\d\d)$"):
            clocks = pc.replace_substring_regex(clocks, short, r".0\1")
    return clocks


def end_gap(stamps: Times) -> int:
    """How far stamps such as 09:00:59.999 fall short of the closes that they stand for; else 0."""
    for short in (MILLISECOND, 1000, 1, SECOND)[: 4 if len(stamps) > 2 else 3]:
        whole = MINUTE if short == SECOND else SECOND
        if (stamps[0] + short) % whole == 0 and not ((stamps + short) % whole).any():
            return short
    return 0
