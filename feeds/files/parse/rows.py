"""From a table's cells to rows with a stamp, a symbol and numbers, or an error with the line."""

import re
import unicodedata
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tailedge.core.bars import Flags, Indices
from tailedge.core.storage.tables import unescape_cell
from tailedge.core.time import DAY, MILLISECOND, Times
from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.column_names import (
    EXTRA_COLUMNS,
    FLAG_COLUMNS,
    PRICE_COLUMNS,
    SIZE_COLUMNS,
    normalise,
)
from tailedge.feeds.files.description import Description, Group
from tailedge.feeds.files.parse.numbers import (
    is_blank,
    is_number,
    to_flags,
    to_floats,
    to_floats_or_nan,
    to_suspended,
    top_level,
)
from tailedge.feeds.files.parse.stamps import (
    UNREAD,
    Stamps,
    is_time_like,
    parse_apart,
    parse_clocks,
    parse_stamps,
)
from tailedge.feeds.files.table import CellError, Chunk, Kind, Table, distinct, line_array, shown

Codes = NDArray[np.int32]
Values = dict[str, NDArray[Any]]

_NO_TRADE = (("last", np.nan), ("volume", 0.0))
_LEAST_SCALED_PRICE = 1e-3
_LEAST_VOLUME = 1e-30  # Some vendors write a denormal number for no volume.
_MOST_FOOTER_LINES = 100
_FIRST_ROWS = 25
_SUMMARY = re.compile("total|sum|mean|average|count|rows|records|合计|总计|平均|gesamt", re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Series:
    """One group of columns. `codes` gives each row's place in `symbols`; None if there is only one."""

    symbols: tuple[str, ...]
    codes: Codes | None
    values: Values

    def symbol_at(self, row: int) -> str:
        return self.symbols[0 if self.codes is None else self.codes[row]]

    def take(self, rows: slice | Indices | Flags) -> "Series":
        codes = None if self.codes is None else self.codes[rows]
        return Series(self.symbols, codes, {name: value[rows] for name, value in self.values.items()})


@dataclass(frozen=True)
class Batch:
    """The rows of one chunk, as written. `days` are the trading days, where the table gives them."""

    stamps: Times
    absolute: bool
    lines: range | Indices
    series: list[Series]
    days: Times | None
    which: Codes | None = None
    """Each row's place in `stamps`, where rows share them. None if each row has its own."""

    def by_row(self, values: Times) -> Times:
        """From a value for each stamp to one for each row."""
        return values if self.which is None else values.take(self.which)

    def take(self, rows: slice | Indices) -> "Batch":
        stamps, series = self.by_row(self.stamps)[rows], [series.take(rows) for series in self.series]
        days = None if self.days is None else self.days[rows]
        return Batch(stamps, self.absolute, line_array(self.lines)[rows], series, days)


class RowReader:
    """Parses a table as described. It skips only blank rows, repeated headers and a footer."""

    def __init__(self, table: Table, description: Description) -> None:
        self.table, self.description, self._order = table, description, description.date_order
        clock = description.clock if description.day is None else description.time
        clocks = [] if clock is None else table.texts(clock)
        longest = max((len(clock.removesuffix(".0")) for clock in clocks), default=0)
        self._digits = 4 if longest <= 4 else 6 if longest <= 6 else 9
        self._footer: DataError | None = None
        self._footer_lines = 0
        self._sample = self._stamps(table.sample)

    def early_stamp(self) -> int:
        """The middle one of the first stamps, since the very first may be wrong."""
        later = map(self._stamps, self.table.chunks(self._kinds(), limits.MEBIBYTE))
        parts = (part.values[part.values != UNREAD][:_FIRST_ROWS] for part in chain([self._sample], later))
        return next((int(np.sort(part)[len(part) // 2]) for part in parts if len(part)), 0)

    def sample(self) -> Batch | None:
        """The table's first rows."""
        chunk, stamps = self.table.sample, self._sample
        rows = np.flatnonzero(stamps.values != UNREAD)
        if len(rows) < len(chunk):
            chunk, stamps = chunk.take(rows), stamps.take(rows)
        return self._batch(chunk, stamps) if len(rows) else None

    def batches(self, size: int) -> Generator[Batch, None, None]:
        self._footer, self._footer_lines, absolute = None, 0, None
        for chunk in self.table.chunks(self._kinds(), size):
            stamps = self._stamps(chunk)
            if self._footer or stamps.values.min() == UNREAD:
                rows = self._data_rows(chunk, stamps.values)
                chunk, stamps = chunk.take(rows), stamps.take(rows)
            if not len(chunk):
                continue
            if absolute not in (None, stamps.absolute):
                raise self.table.error(
                    chunk.lines[0], "some times have a zone and some none. Write all one way."
                )
            absolute = stamps.absolute
            yield self._batch(chunk, stamps)
        if absolute is None:
            raise self._footer or DataError(f"{self.table.name} has no rows. Export it again, or remove it.")
        if self._footer:
            self.table.note("footer passed over")

    def _kinds(self) -> dict[int, Kind]:
        """The columns to fetch, and the type of each."""
        description, kinds = self.description, dict[int | str | None, Kind]()
        for group in description.groups:
            kinds |= {at: "text" if name in FLAG_COLUMNS else "number" for name, at in group.fields.items()}
            kinds[group.symbol] = "text"
        kinds |= {description.millisecond: "number", description.trading_day: "text"}
        if description.events:
            kinds[description.events.position] = "text"
        whole = description.clock is None and description.day is None
        kinds |= {description.time: "time" if whole else "date", description.clock: "text"}
        if description.layout.clock_unit:
            kinds[description.time] = "number"
        return {at: kind for at, kind in kinds.items() if isinstance(at, int)}

    def _stamps(self, chunk: Chunk) -> Stamps:
        description, time = self.description, chunk.columns[self.description.time]
        with self.table.locating(chunk.lines):
            if description.clock is not None:
                return parse_apart(time, chunk.columns[description.clock], self._order, self._digits)
            if description.day is None:
                stamps = parse_stamps(time, self._order)
                return Stamps(stamps.values, False) if description.false_utc else stamps
            if unit := description.layout.clock_unit:
                counts = to_floats_or_nan(time, self.table.decimal, counts=True) * unit
                clocks = np.where((counts >= 0) & (counts <= DAY), counts.round(), UNREAD).astype(np.int64)
            else:
                clocks = parse_clocks(time, self._digits).values
        return Stamps(np.where(clocks == UNREAD, UNREAD, clocks + description.day), False)

    def _data_rows(self, chunk: Chunk, stamps: Times) -> Indices:
        """The rows that have a time. One without is an error, unless it holds no price or ends the table."""
        read = stamps != UNREAD
        rows, unread = np.flatnonzero(read), np.flatnonzero(~read)
        if self._footer and len(rows):
            raise self._footer
        filled = np.zeros(len(unread), dtype=bool)
        texts = {at: column.take(unread).cast(pa.string()) for at, column in chunk.columns.items()}
        for column in texts.values():
            filled |= pc.not_equal(column, "").fill_null(False).to_numpy()
        for place, row in zip(np.flatnonzero(filled).tolist(), unread[filled].tolist(), strict=True):
            cells = {at: (column[place].as_py() or "").strip() for at, column in texts.items()}
            self._check_undated(cells, int(chunk.lines[row]), last=not len(rows) or row > rows[-1])
        return rows

    def _check_undated(self, cells: dict[int, str], line: int, *, last: bool) -> None:
        """Pass over a row without a time, or refuse it. A footer is refused later, if data follows it."""
        description, table = self.description, self.table
        time = " ".join(cells[at] for at in (description.time, description.clock) if at is not None).strip()
        fields = (field for group in description.groups for field in group.fields.items())
        prices = [cells[at] for name, at in fields if name in PRICE_COLUMNS]
        if table.has_header and all(
            normalise(cell) == normalise(table.names[at]) for at, cell in cells.items()
        ):
            return
        aside = is_blank(time) or time in ("0", "0.0") or time.startswith("#") or time in table.titles
        if aside and all(map(is_blank, prices)):
            return
        hint = " or check data.date_order" if self._order else ""
        problem = f"{shown(time)} is not a date and time. Write it like 2024-03-01 09:30:00{hint}."
        error = table.error(
            line, "the time is missing. Fill it in, or remove the row." if not time else problem
        )
        priced = any(map(is_number, prices))
        summary = not all(cells.values()) or any(map(_SUMMARY.search, cells.values()))
        if not last or is_time_like(cells[description.time]) or (priced and not summary):
            raise error
        if priced and not self._footer:
            table.warn(
                "footer",
                "{place} has numbers but no time, and was left out as a footer.",
                place=table.place(line),
            )
        self._footer = self._footer or error
        self._footer_lines += 1
        if self._footer_lines > _MOST_FOOTER_LINES:
            raise self._footer

    def _batch(self, chunk: Chunk, stamps: Stamps) -> Batch:
        description, values = self.description, stamps.values
        with self.table.locating(chunk.lines):
            if description.millisecond is not None:
                extra = np.nan_to_num(to_floats(chunk.columns[description.millisecond], "."))
                values = values + extra.astype(np.int64) * MILLISECOND
            # Series may share a column, such as that of the segments.
            column = cache(partial(self._values, chunk))
            series = [self._series(chunk, group, column) for group in description.groups]
            days = None
            if description.trading_day is not None:
                days = parse_stamps(chunk.columns[description.trading_day], self._order).values
        return Batch(values, stamps.absolute, chunk.lines, series, days)

    def _series(self, chunk: Chunk, group: Group, column: Callable[[str, int], NDArray[Any]]) -> Series:
        values = {name: column(name, at) for name, at in group.fields.items() if name != "suspended"}
        if (at := group.fields.get("suspended")) is not None:
            traded = values.get("volume", 0) >= _LEAST_VOLUME
            values["suspended"] = to_suspended(chunk.columns[at], self.table.names[at], traded)
        if events := self.description.events:
            texts, which = distinct(chunk.columns[events.position])
            other = np.array([text.strip().lower() in events.others for text in texts.to_pylist()])[which]
            values |= {
                name: np.where(other, nothing, values[name]) for name, nothing in _NO_TRADE if name in values
            }
        names, codes = (
            _encode(chunk.columns[group.symbol]) if isinstance(group.symbol, int) else ([group.symbol], None)
        )
        symbols = tuple(map(clean_symbol, names))
        for code, symbol in enumerate(symbols):
            if not symbol or len(symbol) > limits.CELL_CHARACTERS or _CONTROL.search(symbol):
                _refuse_symbol(symbol, np.ones(len(chunk), bool) if codes is None else codes == code, values)
        return Series(symbols, codes if len(symbols) > 1 else None, values)

    def _values(self, chunk: Chunk, name: str, position: int) -> NDArray[Any]:
        column = top_level(chunk.columns[position]) if name[:3] in ("bid", "ask") else chunk.columns[position]
        if name in FLAG_COLUMNS:
            return to_flags(column)
        parse = to_floats_or_nan if name in EXTRA_COLUMNS else to_floats
        try:
            numbers = parse(column, self.table.decimal, counts=name in SIZE_COLUMNS)
        except CellError as error:
            label = self.table.names[position] or position + 1
            raise CellError(error.row, f"in column {label}, {error.problem}") from None
        if name == "funding_rate":
            in_header = re.search("%|pct", self.table.names[position], re.IGNORECASE)
            return numbers / 100 if in_header and "%" not in "".join(self.table.texts(position)) else numbers
        unit = self.description.layout.price_unit
        if (
            unit
            and name not in SIZE_COLUMNS
            and not any(re.search(r"\.(?!0$)", cell) for cell in self.table.texts(position, 12))
        ):
            # The largest integer stands for no price. A spreadsheet may have stripped `.000000000`.
            scaled = np.where(numbers > 9e18, np.nan, numbers / round(1 / unit))
            return numbers if np.fmax.reduce(numbers) * unit < _LEAST_SCALED_PRICE else scaled
        return numbers


def _encode(column: pa.ChunkedArray) -> tuple[Sequence[str], Codes]:
    texts, codes = distinct(column)
    # A dictionary may list texts that no row has, such as that of a footer.
    used = np.bincount(codes, minlength=len(texts)) > 0
    if not used.all():
        texts, codes = texts.filter(used), (np.cumsum(used) - 1)[codes]
    if len(texts) > limits.SYMBOLS:
        raise CellError(
            0, f"the symbols number more than the limit of {limits.SYMBOLS:,}. Check data.columns.symbol."
        )
    return texts.to_pylist(), codes.astype(np.int32, copy=False)


@lru_cache(maxsize=limits.SYMBOLS)
def clean_symbol(text: str) -> str:
    """Without padding, and without the marks by which a spreadsheet keeps `000300` as text."""
    text = unicodedata.normalize("NFC", unescape_cell(text)).strip(" \t\r\n\u00a0\u3000\u200b\ufeff")
    return re.sub(r"""^="(.*)"$|^'(\d+)$""", r"\1\2", text)


def _refuse_symbol(symbol: str, rows: NDArray[np.bool_], values: Values) -> None:
    priced = rows & np.any([~np.isnan(values[name]) for name in PRICE_COLUMNS if name in values], axis=0)
    if priced.any():
        problem = f"{shown(symbol)} is not a usable symbol" if symbol else "the symbol is missing"
        raise CellError(int(priced.argmax()), f"{problem}. Correct the row, or check data.columns.symbol.")
