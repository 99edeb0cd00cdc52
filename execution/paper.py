"""The backtest's fills and costs, one bar at a time."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Flags, Floats, MarketBar
from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.clock import MarketClocks, bars_passed
from tailedge.core.fields import blank
from tailedge.core.jumps import booked, in_doubt
from tailedge.core.time import nanoseconds
from tailedge.execution.account import Account, Fill, Obstacles
from tailedge.execution.fill_types import CLOSE
from tailedge.execution.fills import fill_cost, holding_return
from tailedge.execution.instrument import Instrument, instrument_for
from tailedge.execution.market_state import RECENT_BARS, MarketState, field_reader
from tailedge.execution.settings import ExecutionSettings
from tailedge.execution.tradable import tradable
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

RuleKey = tuple[str, str, str, int]

_LOOK_AHEAD = 512  # Bar times whose trading day is asked for at once: the calendar is slow for one.


@dataclass(slots=True)
class _Hold:
    signal: Signal
    column: int
    begins: int
    entry: float | None = None


class PaperAccount:
    """An account that trades an engine's signals on paper, with the profit that a backtest would give.

    Give it every bar from the first traded one, whether or not the bar led to a signal.

    Examples
    --------
    >>> from tailedge.core.calendars.base import AlwaysOpen
    >>> account = PaperAccount(timedelta(seconds=1), AlwaysOpen(), StrategySettings(), ExecutionSettings())
    >>> buy = Signal(10**9, "rb", "up", "hc", direction=1, rules="", hold=1, weight=0.1)
    >>> _ = account.step(MarketBar(10**9, ("hc",), {"close": np.array([50.0])}), [buy])
    >>> _ = account.step(MarketBar(2 * 10**9, ("hc",), {"close": np.array([51.0])}), [])
    >>> account.profit
    2000.0
    """

    def __init__(
        self, bar: timedelta, calendar: Calendar, strategy: StrategySettings, execution: ExecutionSettings
    ) -> None:
        self._account = Account(strategy, execution)
        self._execution, self._calendar, self._bar = execution, calendar, nanoseconds(bar)
        self._longest_step = calendar.longest_step(self._bar)
        self._markets = MarketClocks(calendar, self._bar) if calendar.is_mixed else None
        self._columns: dict[str, int] = {}
        self._time: int | None = None
        self._clock = self._day = self._bars_today = 0
        self._same_day_until = -NEVER
        self._day_start_equity, self._costs = execution.capital, 0.0
        self._marks: Floats = np.empty(0)
        self._first_marks: Floats = np.empty(0)
        self._tradable: Flags = np.empty(0, np.bool_)
        self._adjustments: Floats = np.empty(0)
        self._marks_yesterday: Floats | None = None
        self._quoted_since, self._volume_since = np.empty((2, 0), np.int64)
        self._recent: deque[tuple[Floats, Floats | None]] = deque(maxlen=RECENT_BARS)
        self._last_bar: Mapping[str, NDArray[Any]] = {}
        self._rolling: Flags | None = None
        self._jumps: list[tuple[int, int, float]] = []  # The clock, column and factor of each.
        self._holds: list[_Hold] = []
        self._gains: dict[RuleKey, tuple[int, float]] = {}
        self._all_priced = self._all_quoted = self._all_counted = False

    @property
    def equity(self) -> float:
        return self._account.equity(self._marks)

    @property
    def profit(self) -> float:
        """Since the first bar, after costs."""
        return self.equity - self._execution.capital

    @property
    def day_profit(self) -> float:
        """Since the last close of the trading day before."""
        return self.equity - self._day_start_equity

    @property
    def costs(self) -> float:
        """Fees, spread and slippage paid."""
        return self._costs

    @property
    def obstacles(self) -> Obstacles:
        """Counts of the orders that could not be filled as asked."""
        return self._account.obstacles

    @property
    def baseline_return(self) -> float:
        """The return on equal amounts of every tradable symbol, each bought at its first price."""
        growth = self._marks / self._first_marks
        for column in {column for _, column, _ in self._jumps}:
            growth[column] *= self._booked(column, -1, 1)
        growth = growth[~np.isnan(growth) & self._tradable]
        return float(growth.mean() - 1) if len(growth) else 0.0

    @property
    def positions(self) -> dict[str, float]:
        """The value of each open position, negative for a short."""
        symbols, held = list(self._columns), self._account.positions
        return {symbols[column]: units * self._marks.item(column) for column, units in held.items()}

    def holds(self, symbol: str) -> bool:
        return self._columns[symbol] in self._account.positions

    @property
    def rule_gains(self) -> dict[RuleKey, tuple[int, float]]:
        """By leader, side, target and direction: the finished signals, and their mean gross basis points."""
        return {key: (count, total / count * 1e4) for key, (count, total) in self._gains.items()}

    def step(self, bar: MarketBar, signals: Sequence[Signal], *, trade: bool = True) -> list[Fill]:
        """Take the next bar and its signals, and return the fills. `trade=False` closes every position."""
        if len(bar.symbols) != len(self._columns):
            added = bar.symbols[len(self._columns) :]
            self.set_instruments(
                {name: instrument_for(name, self._execution, self._calendar) for name in added}
            )
        clock = self._clock
        self._advance(bar.time)
        if self._markets:
            self._postpone(self._markets.advance(bar.time, bar.symbols, bar.close, self._clock - clock))
        marks_before, bar_before, self._last_bar = self._marks, self._last_bar, bar.values
        if (ratios := bar.values.get("share_ratio")) is not None:
            self._adjustments *= np.where(ratios > 0, ratios, 1.0)
        if (jumps := bar.values.get("scale_jump")) is not None:
            for column in np.flatnonzero(in_doubt(jumps) & (marks_before > 0)).tolist():
                self._jumps.append((self._clock, column, jumps.item(column)))
                self._account.meet_jump(column, jumps.item(column))
        self._mark(bar)
        self._remember(bar.values)
        for signal in signals:
            column = self._columns[signal.target]
            due = self._clock + self._account.instrument(column).lag
            self._account.submit(signal, due, signal.hold)
            self._holds.append(_Hold(signal, column, due))
        if not trade:
            self._account.flatten()
        if not (self._account.advance(self._clock) or self._holds):
            return []

        assert self._marks_yesterday is not None
        state = MarketState(
            self._clock,
            self._day,
            self._bars_today,
            bar.values,
            bar_before,
            self._marks,
            marks_before,
            self._marks_yesterday,
            self._quoted_since,
            self._volume_since,
            self._recent_column,
        )
        self._holds = [hold for hold in self._holds if not self._finish(hold, state)]
        fills = self._account.fill(state) if self._account.waiting else []
        self._costs += sum(map(fill_cost, fills))
        return fills

    def in_real_prices(self, fill: Fill) -> tuple[float, float, float, float, float]:
        """Amount, price, mid, fees and position of one of the last bar's fills, off the roll-free scale."""
        scale = self._adjustments.item(fill.column)
        return fill.amount * scale, fill.price / scale, fill.mid / scale, fill.fees, fill.position * scale

    def drop(self, symbols: Collection[str]) -> None:
        """End every hold on these symbols. Their positions leave from the next bar."""
        self._account.drop(symbols)

    def set_instruments(self, instruments: Mapping[str, Instrument]) -> None:
        """Say how symbols are traded from now on. One that is not yet known gets the next column."""
        for symbol, instrument in instruments.items():
            if symbol in self._columns:
                self._account.replace_instrument(self._columns[symbol], instrument)
            else:
                self._account.add_symbol(symbol, instrument)
                self._columns[symbol] = len(self._columns)
        self._tradable = tradable(list(self._columns), self._execution)
        added = (0, len(self._columns) - len(self._marks))
        self._marks = np.pad(self._marks, added, constant_values=np.nan)
        self._first_marks = np.pad(self._first_marks, added, constant_values=np.nan)
        self._adjustments = np.pad(self._adjustments, added, constant_values=1.0)
        self._quoted_since = np.pad(self._quoted_since, added, constant_values=NEVER)
        self._volume_since = np.pad(self._volume_since, added, constant_values=NEVER)
        if self._marks_yesterday is not None:
            self._marks_yesterday = np.pad(self._marks_yesterday, added, constant_values=np.nan)
        self._rolling = None if self._rolling is None else np.pad(self._rolling, added)
        self._last_bar = {name: np.append(row, blank(name, added[1])) for name, row in self._last_bar.items()}
        self._all_priced = self._all_quoted = self._all_counted = False

    def _advance(self, time: int) -> None:
        if self._time is not None:
            self._clock += bars_passed(time - self._time, self._bar, self._longest_step)
        self._time = time
        if time > self._same_day_until:
            times = time + np.arange(_LOOK_AHEAD) * self._bar
            days = self._calendar.trading_days(times).astype(np.int64)
            self._same_day_until = int(times[days == days[0]][-1])
            if days[0] != self._day:
                self._day, self._day_start_equity = int(days[0]), self.equity
                self._marks_yesterday, self._bars_today = self._marks if self._recent else None, 0
        self._bars_today += 1

    def _postpone(self, steps: Mapping[str, int]) -> None:
        self._account.postpone(steps)
        for hold in self._holds:
            hold.begins += steps.get(hold.signal.target, 0)

    def _mark(self, bar: MarketBar) -> None:
        close, roll = bar.close, bar.values.get("roll")
        if roll is not None and roll.any():
            self._rolling = roll.copy() if self._rolling is None else self._rolling | roll
        if self._all_priced and self._rolling is None and bar.fully_priced:
            self._marks = close * self._adjustments
            return
        missing = np.isnan(close)
        if self._rolling is not None:
            # A roll marked on a bar without a price takes effect at the next price.
            rolled = self._rolling & ~missing & ~np.isnan(self._marks)
            self._adjustments[rolled] = self._marks[rolled] / close[rolled]
            pending = self._rolling & missing
            self._rolling = pending if pending.any() else None
        before, self._marks = self._marks, close * self._adjustments
        np.putmask(self._marks, missing, before)
        if not self._all_priced:
            np.copyto(self._first_marks, self._marks, where=np.isnan(self._first_marks))
            self._all_priced = not np.isnan(self._first_marks).any()

    def _remember(self, values: Mapping[str, NDArray[Any]]) -> None:
        self._recent.append((self._marks, values.get("volume")))
        if self._marks_yesterday is None:
            self._marks_yesterday = self._marks
        if not self._all_quoted:
            self._all_quoted = self._note_first(self._quoted_since, values.get("bid"), values.get("ask"))
        if not self._all_counted:
            self._all_counted = self._note_first(self._volume_since, values.get("volume"))

    def _note_first(self, since: NDArray[np.int64], *rows: Floats | None) -> bool:
        """Mark the clock for symbols that have a value for the first time, and say whether all now have."""
        complete = False
        for row in rows:
            if row is not None:
                since[(since == NEVER) & np.isfinite(row)] = self._clock
                complete = NEVER not in since
        return complete

    def _recent_column(self, column: int) -> tuple[Floats, Floats]:
        def at(row: Floats | None) -> float:
            return np.nan if row is None or column >= len(row) else row.item(column)

        marks, volumes = np.array([(at(marks), at(volume)) for marks, volume in self._recent]).T
        return marks, volumes

    def _booked(self, column: int, since: int, direction: int) -> float:
        return booked([jump for clock, at, jump in self._jumps if at == column and clock > since], direction)

    def _finish(self, hold: _Hold, state: MarketState) -> bool:
        """Follow one signal as `signal_returns` does, and say whether it is over."""
        signal, column = hold.signal, hold.column
        over = state.clock >= hold.begins + signal.hold
        if hold.entry is None and over:
            return True
        if state.clock < hold.begins or (hold.entry is not None and not over):
            return False
        price = close = state.bar["close"].item(column)
        if (fill := self._account.instrument(column).fill) is not CLOSE:
            price = float(fill.price(field_reader(state.bar, column)))
        price *= self._adjustments.item(column)
        if not (price > 0 and close > 0):
            return False
        if hold.entry is None:
            hold.signal = signal._replace(hold=hold.begins + signal.hold - state.clock)
            hold.entry, hold.begins = price, state.clock
            return False
        price *= self._booked(column, hold.begins, signal.direction)
        key = (signal.leader, signal.side, signal.target, signal.direction)
        count, total = self._gains.get(key, (0, 0.0))
        self._gains[key] = (count + 1, total + signal.direction * holding_return(hold.entry, price))
        return True
