"""Bars for many assets on one time axis: what every reader returns and every later layer takes."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.fields import FIELDS, STORED
from tailedge.core.settings import suggest
from tailedge.core.time import DAY, Days, Times, nanoseconds, to_index
from tailedge.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False, repr=False)
class Bars:
    """One row for each close time and one column for each symbol. NaN is "no bar" or "no quote".

    Attributes
    ----------
    times
        Bar closes in nanoseconds since the epoch, strictly increasing.
    close
        The mid price where there are quotes, else the last trade.
    late_bid, late_ask, late_age
        The quotes that stood one order latency after each close, and the seconds since their tick. Only bars
        built from ticks have them.
    roll
        True on a symbol's first bar of a new contract. The step into that bar is not a return.
    warnings
        What the reader found wrong with the data, for the reports.
    upper_limit, lower_limit
        The day's price limits, where the venue has them and the file gives them.
    bid_size, ask_size
        The sizes of the closing quote, in the unit of `volume`.
    from_ticks
        Whether any of the bars were built from tick files.
    share_ratio
        On the first bar after a split or a dividend, the shares that one share has become, with the dividend
        reinvested. NaN on every other bar. Prices stay as traded, and returns take this into account.
    scale_jump
        The factor by which the price jumped, where the data do not say whether that was a split or a real
        move. `share_ratio` keeps it out of returns, and a position that it goes against takes the loss. It is
        1 where the data show a jump to be real, and NaN on every other bar.
    funding_rate
        The share of its value that a long position pays at the settlements after the bar's open, up to and at
        its close. It is 0 between settlements, and NaN where the rates are not known.
    hit_price, hit_volume, lift_price, lift_volume
        From ticks: the lowest price at which a resting purchase could have been met in the bar, and the
        volume traded at just that price. Then the highest, for a resting sale.
    terms
        For each symbol, what its files say of the instrument. See `core/instruments/description.py`.
    """

    times: Times
    symbols: tuple[str, ...]
    close: Floats
    bar: timedelta
    calendar: Calendar
    open: Floats | None = None
    bid: Floats | None = None
    ask: Floats | None = None
    volume: Floats | None = None
    late_bid: Floats | None = None
    late_ask: Floats | None = None
    roll: Flags | None = None
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    high: Floats | None = None
    low: Floats | None = None
    upper_limit: Floats | None = None
    lower_limit: Floats | None = None
    suspended: Flags | None = None
    bid_size: Floats | None = None
    ask_size: Floats | None = None
    from_ticks: bool = False
    share_ratio: Floats | None = None
    scale_jump: Floats | None = None
    terms: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    late_age: Floats | None = None
    funding_rate: Floats | None = None
    hit_price: Floats | None = None
    hit_volume: Floats | None = None
    lift_price: Floats | None = None
    lift_volume: Floats | None = None

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        kind = "simulated bars" if self.simulated else "bars"
        return f"<{len(self):,} {kind} of {self.bar} for {len(self.symbols)} symbols>"

    @property
    def bar_ns(self) -> int:
        return nanoseconds(self.bar)

    @property
    def index(self) -> pd.DatetimeIndex:
        """The close times in the market's zone."""
        return to_index(self.times, self.calendar.timezone)

    @cached_property
    def days(self) -> Days:
        """The trading day of each row."""
        return self.calendar.trading_days(self.times)

    @cached_property
    def day_starts(self) -> Indices:
        """The first row of each trading day, followed by the row count."""
        return np.append(np.unique(self.days, return_index=True)[1], len(self))

    def rows(self, start: int | None = None, stop: int | None = None) -> "Bars":
        """A range of rows, sharing this object's memory."""
        return replace(self, times=self.times[start:stop], **self._take(np.s_[start:stop]))

    def select(self, symbols: Sequence[str]) -> "Bars":
        """The named columns, in the order given."""
        places = {symbol: column for column, symbol in enumerate(self.symbols)}
        for symbol in symbols:
            if symbol not in places:
                hint = suggest(symbol, self.symbols) or " Choose from their `symbols`."
                raise InputError(f"The bars have no symbol {symbol!r}.{hint}")
        columns = np.array([places[symbol] for symbol in symbols], np.intp)
        taken: dict[str, Any] = {
            name: matrix.take(columns, axis=1) for name, matrix in matrices(self).items()
        }
        return replace(self, symbols=tuple(symbols), **taken)

    def session_closes(self, column: int) -> Times:
        """For each row, when the column's session ends. Daily bars know no breaks."""
        if self.bar_ns >= DAY:
            return np.full(len(self), NEVER)
        return self.calendar.session_closes(self.symbols[column], self.times)

    def returns(self) -> Floats:
        """Simple returns from the row before; NaN across a session break, a hole or a roll.

        Two rows with finite returns in one column are therefore adjacent bars of one session. A leader's
        return at t and a target's at t + 1, both finite, span no break of the target's. Where
        markets are mixed, "the row before" is the last on which the symbol's own market had a bar.
        """
        returns = np.full(self.close.shape, np.nan)
        if self.calendar.is_mixed:
            for rows, columns, own in by_market(self):
                returns[np.ix_(rows, columns)] = own.returns()
            return returns
        np.divide(self.close[1:], self.close[:-1], out=returns[1:])
        if self.share_ratio is not None:
            np.multiply(returns, self.share_ratio, out=returns, where=self.share_ratio > 0)
        returns -= 1
        hole = np.diff(self.times) > self.calendar.longest_step(self.bar_ns)
        for group in self.calendar.group(self.symbols):
            broken = hole | (self.times[1:] > self.session_closes(group[0])[:-1])
            returns[np.ix_(np.flatnonzero(broken) + 1, np.array(group))] = np.nan
        if self.roll is not None:
            returns[self.roll] = np.nan
        return returns

    def adjusted_close(self) -> Floats:
        """Closes without the jumps of rolls, splits and dividends. Those before the first are unchanged."""
        adjusted = self.close
        if self.share_ratio is not None:
            adjusted = adjusted * np.nancumprod(self.share_ratio, axis=0)
        if self.roll is None or not self.roll.any():
            return adjusted
        adjusted = adjusted.copy()
        for column in np.flatnonzero(self.roll.any(axis=0)):
            rows = np.flatnonzero(np.isfinite(self.close[:, column]))
            prices = adjusted[rows, column]
            rolled = np.diff(np.cumsum(self.roll[:, column])[rows]) > 0
            adjusted[rows[1:], column] *= np.cumprod(np.where(rolled, prices[:-1] / prices[1:], 1.0))
        return adjusted

    def fingerprint(self) -> str:
        """A digest of the symbols, times and closes."""
        digest = hashlib.sha256("\0".join(self.symbols).encode())
        digest.update(np.ascontiguousarray(self.times).data)
        # NaN has many bit patterns, and no price is zero.
        digest.update(np.ascontiguousarray(np.where(np.isnan(self.close), 0.0, self.close)).data)
        return digest.hexdigest()[:16]

    def to_frame(self) -> pd.DataFrame:
        """Long rows `time, symbol, close`, then the other fields that are known, such as `bid` and `open`."""
        rows, columns = np.nonzero(np.isfinite(self.close))
        symbols = pd.Categorical.from_codes(columns, pd.Index(self.symbols))
        frame = pd.DataFrame({"time": self.index[rows], "symbol": symbols})
        for name, matrix in matrices(self, STORED).items():
            frame[name] = matrix[rows, columns]
        return frame

    def _take(self, where: Any) -> dict[str, Any]:
        return {name: np.ascontiguousarray(matrix[where]) for name, matrix in matrices(self).items()}


class MarketBar(NamedTuple):
    """One close of the whole market: a row of `Bars`, or a bar that arrived live."""

    time: int
    symbols: tuple[str, ...]
    values: Mapping[str, NDArray[Any]]
    """An array that follows `symbols` for each field that the bar has. There is always a `close`."""

    @property
    def close(self) -> Floats:
        return self.values["close"]

    def value(self, symbol: str, name: str) -> float:
        """One field of one symbol; NaN if the bar lacks it."""
        return float(self.values[name].item(self.symbols.index(symbol))) if name in self.values else np.nan

    @property
    def fully_priced(self) -> bool:
        """Whether every symbol has a close. One NaN spoils the product, which is the quickest test."""
        return bool(self.close.dot(self.close) > 0)


def matrices(bars: Bars, names: Iterable[str] = FIELDS) -> dict[str, NDArray[Any]]:
    """The fields that the bars have, by name."""
    return {name: matrix for name in names if (matrix := getattr(bars, name)) is not None}


def size_in_bytes(bars: Bars) -> int:
    return sum(matrix.nbytes for matrix in matrices(bars).values())


def each_bar(bars: Bars, names: Iterable[str] = FIELDS) -> Iterator[MarketBar]:
    """The rows in order, as views."""
    fields = matrices(bars, names)
    for time, *rows in zip(bars.times.tolist(), *fields.values(), strict=True):
        yield MarketBar(time, bars.symbols, dict(zip(fields, rows, strict=False)))


def by_market(bars: Bars) -> Iterator[tuple[Indices, Indices, Bars]]:
    """Each market's rows, its columns, and its bars as they would be without the other markets."""
    if not bars.calendar.is_mixed:
        yield np.arange(len(bars)), np.arange(len(bars.symbols)), bars
        return
    for calendar, places in bars.calendar.markets(bars.symbols):
        columns = np.array(places)
        rows = np.flatnonzero(~np.isnan(bars.close[:, columns]).all(axis=1))
        own = {"times": bars.times[rows], "calendar": calendar, **bars._take(np.ix_(rows, columns))}
        yield rows, columns, replace(bars, symbols=tuple(bars.symbols[c] for c in columns), **own)
