"""The price guard: it keeps out prices that no market makes, such as one with a misplaced decimal point.

Signals come from extreme moves, so it judges by a fixed, very wide ratio and never by volatility.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isnan, sqrt
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Floats, MarketBar, each_bar, matrices
from tailedge.core.fields import PRICES, blank
from tailedge.core.jumps import CANDLE, find_jumps, mark_jumps, unmark_jumps
from tailedge.core.notices import Doubt
from tailedge.core.phrases import counted
from tailedge.core.time import HOUR, Times, format_time
from tailedge.execution.guards.risk import RiskSettings

# What signals and fills use. A real wick can take a high or a low almost anywhere.
_GUARDED = ("close", "open", "bid", "ask", "late_bid", "late_ask")
_BATCH = 64  # bars
_LASTING = 3  # Closes in a row that make a new level.
_UNKNOWN_BLOCKS = Doubt(
    "unknown blocked symbols", "risk.blocked names {symbols}, which the data lack. Check the spelling."
)
_KEPT_OUT = Doubt(
    "impossible prices",
    "The price guard kept out {prices} of {symbols}. The first: {first} A level that lasts is accepted. If "
    "such a move was real, list a split of 1 for its date in data.actions.",
)


class BadPrint(NamedTuple):
    """A price that was too far from the symbol's last close."""

    time: int
    symbol: str
    field: str
    price: float
    last: float
    lasting: bool = False
    """Whether it was accepted as a new level, and not kept out."""


class Suspect(NamedTuple):
    """The closes that a symbol has had in a row at an impossible level."""

    price: float
    closes: int
    ratio: float
    """What the first was judged by. Waiting must not widen it."""
    vouched: bool = False
    """Whether the first came with a `share_ratio` of 1, which says that the move is real."""


class GuardState(Struct):
    last: Floats
    """Each symbol's last close that was let through."""
    times: Times
    suspects: dict[int, Suspect]


class PriceGuard:
    """Takes every bar in order, and gives it back without its impossible prices.

    Parameters
    ----------
    ratio
        `risk.max_price_ratio`. With None it only remembers the closes, in case it is given one later.

    Examples
    --------
    >>> guard = PriceGuard(8)
    >>> bars = [MarketBar(t, ("rb",), {"close": np.array([p])}) for t, p in enumerate([50.0, 5000.0, 20.0])]
    >>> [guard.screen(bar)[0].close.item() for bar in bars]
    [50.0, nan, 20.0]
    """

    def __init__(self, ratio: float | None) -> None:
        self.ratio = ratio
        self._last: Floats = np.empty(0)
        self._times = np.empty(0, np.int64)
        self._suspects: dict[int, Suspect] = {}
        # No two prices between these bounds are too far apart, so most bars need only two comparisons.
        self._low = self._high = self._last
        self._bounded_for = ratio
        self._unnoted: list[tuple[int, Floats]] = []

    def screen(self, bar: MarketBar) -> tuple[MarketBar, Sequence[BadPrint]]:
        """The bar as it may be used, and what was wrong with it. The given one is never changed."""
        values, close = bar.values, bar.values["close"]
        rows = [row for name, row in values.items() if name in _GUARDED]
        prices = close if len(rows) == 1 else np.concatenate(rows)
        if (
            len(prices) != len(self._low)
            or len(close) != len(self._last)
            or self.ratio != self._bounded_for
            or self._suspects
            or 1 in (prices < self._low).tobytes()  # Several times as fast as `any`.
            or 1 in (prices > self._high).tobytes()
            or ("roll" in values and np.count_nonzero(values["roll"]))
            or ("share_ratio" in values and np.count_nonzero(values["share_ratio"] > 0))
        ):
            return self._screen_closely(bar, rows)
        self._unnoted.append((bar.time, close))
        if len(self._unnoted) >= _BATCH:
            self._note_closes()
        return bar, ()

    def save(self) -> GuardState:
        self._note_closes()
        return GuardState(self._last, self._times, self._suspects)

    def load(self, state: GuardState) -> None:
        self._last, self._times, self._suspects = state.last, state.times, state.suspects

    def _screen_closely(self, bar: MarketBar, rows: list[Floats]) -> tuple[MarketBar, Sequence[BadPrint]]:
        self._note_closes()
        if added := len(bar.close) - len(self._last):
            self._last = np.pad(self._last, (0, added), constant_values=np.nan)
            self._times = np.pad(self._times, (0, added))
        if (roll := bar.values.get("roll")) is not None:
            self._last[roll] = np.nan
        if (shares := bar.values.get("share_ratio")) is not None:
            # A jump that nothing explains makes no price more possible.
            shares = shares * np.nan_to_num(bar.values.get("scale_jump", 1.0), nan=1.0)
            np.divide(self._last, shares, out=self._last, where=shares > 0)
        found: Sequence[BadPrint] = ()
        if most := self.ratio:
            prices = np.array(rows)
            wild = ((prices / most > self._last) | (prices < self._last / most)).any(axis=0)
            bar, found = self._examine(bar, sorted({*np.flatnonzero(wild).tolist(), *self._suspects}), most)
        else:
            self._suspects = {}
        self._unnoted.append((bar.time, bar.close))
        self._note_closes()
        # A symbol's first price is below a bound of infinity, and so comes here to get its own.
        reach, self._bounded_for = sqrt(most or inf), most
        self._low = np.tile(np.nan_to_num(self._last / reach, nan=inf), len(rows))
        self._high = np.tile(self._last * reach, len(rows))
        return bar, found

    def _note_closes(self) -> None:
        """Bring each symbol's last close and its time up to date."""
        if self._unnoted and np.isfinite(self._unnoted[-1][1]).all():
            self._times[:], self._last[:] = self._unnoted[-1]
            self._unnoted = []
        elif self._unnoted:
            times, closes = map(np.array, zip(*reversed(self._unnoted), strict=True))
            priced, self._unnoted = np.isfinite(closes), []
            columns = np.flatnonzero(priced.any(axis=0))
            latest = priced.argmax(axis=0)[columns]
            self._last[columns], self._times[columns] = closes[latest, columns], times[latest]

    def _examine(self, bar: MarketBar, columns: list[int], most: float) -> tuple[MarketBar, list[BadPrint]]:
        if not columns:
            return bar, []
        values = {name: row.copy() for name, row in bar.values.items()}
        found = []
        for column in columns:
            for name, price, lasting in self._judge(bar.time, column, values, most):
                last = self._last.item(column)
                found.append(BadPrint(bar.time, bar.symbols[column], name, price, last, lasting))
        return bar._replace(values=values), found

    def _judge(
        self, time: int, column: int, values: dict[str, NDArray[Any]], most: float
    ) -> list[tuple[str, float, bool]]:
        """Mend one symbol's values. Gives each field at fault, its price, and whether that was lasting."""
        last, close = self._last.item(column), values["close"].item(column)
        suspect = self._suspects.get(column)
        # Over a night or a daily bar, real prices have fallen by more than nine tenths.
        ratio = suspect.ratio if suspect else most ** (1 + (time - self._times.item(column) >= HOUR))
        if not _apart(close, last, ratio):
            strays = self._drop_strays(column, values, ratio, last, last if isnan(close) else close)
            if suspect and not isnan(close):
                del self._suspects[column]
                self._mark_from(last, column, values)
            return strays
        if suspect is None or _apart(close, suspect.price, most):
            vouched = "share_ratio" in values and values["share_ratio"].item(column) == 1
            suspect = Suspect(close, 0, ratio, vouched)
        if suspect.closes + 1 < _LASTING:
            self._suspects[column] = suspect._replace(price=close, closes=suspect.closes + 1)
            unmark_jumps(values, column)
            for name in values.keys() & PRICES:
                values[name][column] = np.nan
            return [("close", close, False)]
        del self._suspects[column]
        strays = self._drop_strays(column, values, ratio, close)
        if not suspect.vouched:
            self._mark_from(last, column, values)
        return [("close", close, True), *strays]

    @staticmethod
    def _mark_from(last: float, column: int, values: dict[str, NDArray[Any]]) -> None:
        """Judge the step from the last close that was let through, in place of that from one kept out."""
        unmark_jumps(values, column)
        candle = {name: values[name][[column]] for name in CANDLE if name in values}
        jumps = find_jumps(np.array([last]), candle)
        if jumps[0] > 0:
            mark_jumps(values, [column], jumps)

    @staticmethod
    def _drop_strays(
        column: int, values: dict[str, NDArray[Any]], ratio: float, *closes: float
    ) -> list[tuple[str, float, bool]]:
        """Blank each open or quote that is near none of `closes`."""
        strays = []
        for name in _GUARDED[1:]:
            if name in values and all(_apart(values[name].item(column), close, ratio) for close in closes):
                strays.append((name, values[name].item(column), False))
                values[name][column] = np.nan
        return strays


def _apart(price: float, other: float, ratio: float) -> bool:
    """False if either is unknown."""
    return price / ratio > other or price < other / ratio


def screen_bars(bars: Bars, ratio: float) -> tuple[Bars, list[BadPrint]]:
    """What a `PriceGuard` makes of a block of bars. Only symbols that have such a jump go through one."""
    columns = _jumping(bars, ratio) if len(bars) else []
    if not columns:
        return bars, []
    part = bars.select([bars.symbols[column] for column in columns])
    mended: dict[str, Any] = {name: matrix.copy() for name, matrix in matrices(bars).items()}
    found: list[BadPrint] = []
    guard = PriceGuard(ratio)
    for row, given in enumerate(each_bar(part)):
        bar, prints = guard.screen(given)
        found += prints
        for name, values in bar.values.items() if bar is not given else ():
            if name not in mended:
                mended[name] = blank(name, bars.close.shape)
            mended[name][row, columns] = values
    # A level at which a symbol's prices end was never refuted. It may be the crash that ended them.
    for place in guard._suspects:
        row = int(np.flatnonzero(part.close[:, place] > 0)[-1])
        last = {"close": part.close[row]}
        guard._mark_from(guard._last.item(place), place, last)
        for name, values in last.items():
            mended.setdefault(name, blank(name, bars.close.shape))[row, columns[place]] = values[place]
    return (replace(bars, **mended) if found else bars), found


def _jumping(bars: Bars, ratio: float) -> list[int]:
    """The columns in which some price is beyond `ratio` of the close before it."""
    prices = matrices(bars, _GUARDED).values()
    highest = np.fmax.reduce([np.fmax.reduce(matrix) for matrix in prices])
    lowest = np.fmin.reduce([np.fmin.reduce(matrix) for matrix in prices])
    wide, shares, columns = highest / ratio > lowest, bars.share_ratio, []
    for column in np.flatnonzero(wide if shares is None else wide | (shares > 0).any(axis=0)).tolist():
        scale = 1.0 if shares is None else np.nancumprod(shares[:, column])
        scale *= 1.0 if bars.scale_jump is None else np.nancumprod(bars.scale_jump[:, column])
        own = np.array([matrix[:, column] for matrix in prices]) * scale  # The closes come first.
        latest = np.maximum.accumulate(np.where(np.isnan(own[0]), 0, np.arange(len(bars))))
        last = own[0, latest[:-1]]
        if ((own[:, 1:] / ratio > last) | (own[:, 1:] < last / ratio)).any():
            columns.append(column)
    return columns


def guard_backtest(bars: Bars, settings: RiskSettings) -> Bars:
    """The bars that a fit or a backtest may use, with a warning for each thing that `settings` finds."""
    warnings = []
    if unknown := [symbol for symbol in settings.blocked if symbol not in bars.symbols]:
        warnings.append(_UNKNOWN_BLOCKS(symbols=unknown))
    bars, found = screen_bars(bars, ratio) if (ratio := settings.price_ratio) else (bars, [])
    if found:
        prices = counted(len(found), "impossible price")
        first = describe_print(found[0], bars.calendar.timezone)
        warnings.append(_KEPT_OUT(prices=prices, symbols=sorted({one.symbol for one in found}), first=first))
    return replace(bars, warnings=(*bars.warnings, *warnings)) if warnings else bars


def describe_print(bad: BadPrint, timezone: str) -> str:
    return (
        f"{bad.symbol}'s {bad.field} at {format_time(bad.time, timezone)} was {bad.price:.10g}, after a "
        f"close of {bad.last:.10g}."
    )
