"""Find the separator, the header and the first row of data among a text file's first lines."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from tailedge.feeds.files.column_names import meaning_of
from tailedge.feeds.files.parse.numbers import is_blank, is_levels, is_number
from tailedge.feeds.files.parse.stamps import is_time_like

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "，": "wide commas", " ": "spaces"}

_ROWS_OF_EVIDENCE = 12
_LEVELS = ("ticker", "tickers", "symbol", "symbols")

Cells = Sequence[str]


@dataclass(frozen=True)
class Preamble:
    """What precedes the data. `start` counts those lines, and `names` is None without a header."""

    separator: str
    width: int
    start: int
    names: Cells | None
    titles: Cells


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A time of day stays with its date.
        line = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "\0", line.strip())
        return [cell.replace("\0", " ").strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return list(map(str.strip, line.split(separator)))
    try:
        return list(map(str.strip, next(csv.reader([line], delimiter=separator, skipinitialspace=True))))
    except csv.Error:
        return [line]


def is_data(cells: Cells) -> bool:
    """Whether a row has a time and, beside it, a number."""
    time = next((position for position, cell in enumerate(cells[:200]) if is_time_like(cell)), None)
    return time is not None and any(is_number(c) or is_levels(c) for at, c in enumerate(cells) if at != time)


def _has_numbers(cells: Cells) -> bool:
    return any(map(is_number, cells)) and not any(meaning_of(cell) in ("time", "date") for cell in cells[:5])


def _has_ratio(cells: Cells) -> bool:
    """A table of splits may have no other number than 2:1."""
    ratio = re.compile(r"\d+ ?(:|/|-? ?for ?-?) ?\d+", re.IGNORECASE)
    return any(map(is_time_like, cells[:5])) and any(map(ratio.fullmatch, cells[:20]))


def find_preamble(lines: Sequence[str]) -> Preamble | None:
    """None if the lines are not a table of numbers."""
    for test in (is_data, _has_numbers, _has_ratio):
        if found := _find_rows(lines, test):
            separator, width, first = found
            if test is is_data and _only_by_chance(lines[first:], separator):
                continue
            above = [_split_header(line, separator, width) for line in lines[:first]]
            header = _find_header(above, width)
            if header is None:
                start = _first_row(above, width)
                return Preamble(separator, width, start, None, _titles(lines[:start]))
            names, last = _join_levels(above, header)
            start = next((row for row in range(last + 1, first) if _is_row(above[row])), first)
            if len(names) == width - 1 and is_time_like(split_line(lines[first], separator)[0]):
                names = ["", *names] if meaning_of(names[0]) not in ("time", "date") else names
            return Preamble(separator, _width(names, width), start, names, _titles(lines[:header]))
    return None


def _only_by_chance(lines: Sequence[str], separator: str) -> bool:
    """Whether few rows of numbers have a time. A count of milliseconds may happen to look like a date."""
    if not lines[0].partition(separator)[0].isdigit():
        return False
    rows = [
        cells
        for line in lines[:_ROWS_OF_EVIDENCE]
        if all(map(is_number, cells := split_line(line, separator)))
    ]
    return sum(map(is_data, rows)) * 2 < len(rows)


def _find_rows(lines: Sequence[str], test: Callable[[Cells], bool]) -> tuple[str, int, int] | None:
    """The separator that gives most data rows of one width, that width, and the first such row."""
    best, found = 0, None
    for separator in SEPARATORS:
        if separator == " " and (found or test is not is_data):
            break
        rows = ((n, split_line(line, separator)) for n, line in enumerate(lines) if separator in line)
        passed = ((n, len(cells)) for n, cells in rows if test(cells) and not lines[n].startswith("#"))
        widths = dict(islice(passed, _ROWS_OF_EVIDENCE))
        for width, count in Counter(widths.values()).most_common(1):
            if count > best:
                best, found = count, (separator, width, min(n for n in widths if widths[n] == width))
    return found


def _split_header(line: str, separator: str, width: int) -> list[str]:
    """A header may be commented out, or use another separator than its rows."""
    line = line.removeprefix("#") if line[:2] != f"#{separator}" else line
    splits = [
        split_line(line, other) for other in (separator, *SEPARATORS) if other != " " or separator == " "
    ]
    if separator == " " and len(splits[0]) == width + 1:
        splits[0] = re.sub(r"(?i)(date\S*)\s+(\S*time)", r"\1\2", line).split()
    return next((cells for cells in splits if len(cells) == width), splits[0])


def _find_header(rows: Sequence[Cells], width: int) -> int | None:
    """The row with most known names, then with most names, then the lowest."""
    scores = [
        (sum(meaning_of(cell) is not None for cell in cells), sum(map(bool, cells)), number)
        for number, cells in enumerate(rows)
        if len(cells) >= max(2, width - 1) and not any(map(is_time_like, cells[:3]))
    ]
    full = [score for score in scores if score[1] >= max(1, (width + 1) // 2) or score[0] >= 2]
    best = max(full, default=None)
    # A row of numbers whose time is damaged is data, unless they are codes above the first row.
    if best is None or (not best[0] and any("." in cell and is_number(cell) for cell in rows[best[2]])):
        return None
    return best[2]


def _join_levels(rows: Sequence[Cells], header: int) -> tuple[list[str], int]:
    """Join a row of fields with the row of tickers beside it, as pandas and yfinance write two levels."""
    names = list(rows[header])
    meanings = [meaning_of(name) for name in names]
    for other in (header + 1, header - 1):
        if "close" not in meanings or not 0 <= other < len(rows) or len(rows[other]) != len(names):
            continue
        pairs = list(zip(rows[other], names, meanings, strict=True))
        labelled = any(ticker.lower() in _LEVELS for ticker in rows[other])
        tickers = [ticker for ticker, _, meaning in pairs if meaning == "close"]
        if all(tickers) and (labelled or (len(set(tickers)) > 1 and not any(map(is_time_like, rows[other])))):
            joined = [
                ""
                if not ticker or ticker.lower() in _LEVELS
                else f"{ticker}|{name.title() if labelled else name}"
                for ticker, name, _ in pairs
            ]
            return joined, max(header, other)
    return names, header


def _is_row(cells: Cells) -> bool:
    """Under a header, only a line with neither numbers nor times (units, rules, blanks) is passed over."""
    return any(is_number(cell) or is_time_like(cell) for cell in cells if not is_blank(cell))


def _first_row(above: Sequence[Cells], width: int) -> int:
    start = len(above)
    while start and len(above[start - 1]) >= width - 1 and sum(map(is_number, above[start - 1])) * 2 >= width:
        start -= 1
    return start


def _width(names: Cells, width: int) -> int:
    return max([width, *(position + 1 for position, name in enumerate(names) if name)])


def _titles(lines: Sequence[str]) -> list[str]:
    return [line.strip() for line in lines if line.strip(" \t\r,;|")]
