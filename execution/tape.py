"""The market as the live loop meets it: one bar at a time, with no more of the past than an account needs."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, nan
from typing import Any

import numpy as np
from msgspec import Struct, field

from tailedge.core.bars import Flags, Floats, MarketBar
from tailedge.core.calendars.base import NEVER
from tailedge.core.clock import BarClock
from tailedge.core.time import Times
from tailedge.execution.attainable import attainable
from tailedge.execution.fills import NO_VOLUME, offer
from tailedge.execution.guards.price_check import needed_fields, unserved_settings
from tailedge.execution.instrument import CLOSE, FileTerms, Instrument, instruments_for
from tailedge.execution.market_state import RECENT_BARS, Jump, Offer, Prices, jump_in
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import HABIT_FIELDS, Habits, Learned

# A backtest refuses settings that need prices which the data lack. The service cannot know its feed before
# it runs, and an account that never filled would leave every limit dead. So such a symbol fills otherwise.
_FALLBACKS: dict[str, dict[str, Any]] = {
    "fill": {"fill": CLOSE},
    "cross_spread": {"cross_spread": False},
    "max_participation": {"max_participation": None},
}


def _floats() -> Any:
    return field(default_factory=lambda: np.empty(0))


class TapeState(Struct):
    """Arrays follow the symbols. All but the habits and the day begin with the first bar that may trade."""

    habits: Habits = field(default_factory=Habits)
    day: int = 0
    bars_today: int = 0
    adjustments: Floats = _floats()
    first_marks: Floats = _floats()
    marks_yesterday: Floats = _floats()
    priced_at: Times = field(default_factory=lambda: np.empty(0, np.int64))
    rolling: set[int] = field(default_factory=set)
    """The columns whose roll was marked on a bar without a price, and waits for one."""
    had: dict[str, Flags] = field(default_factory=dict)
    """For each field that fills may need, the symbols that have had it. `trades` is a volume above zero."""
    quotes: dict[str, Floats] = field(default_factory=dict)
    """The last bar's."""
    recent: list[tuple[Floats, Floats | None]] = field(default_factory=list)
    """The marks and volumes of the last bars."""


class Tape:
    """A `Market`. It shares the engine's clock."""

    _instruments: dict[tuple[int, bool], Instrument]
    _known_today: Learned | None

    def __init__(
        self,
        clock: BarClock,
        symbols: Sequence[str],
        execution: ExecutionSettings,
        terms: FileTerms,
        state: TapeState | None,
    ) -> None:
        self.clock, self.state = clock, state or TapeState()
        self.day, self.columns = self.state.day, dict.fromkeys(symbols, 0)
        self.marks = self.marks_before = self.state.recent[-1][0] if self.state.recent else np.empty(0)
        self._values: Any = {}
        self._quotes_before: dict[str, Floats] = {}
        self._jumps: dict[int, tuple[int, float]] = {}  # The close before, for the columns that may have one.
        self._unlearned: list[MarketBar] = []
        self._unmarked: MarketBar | None = None
        self._offers: dict[tuple[int, int], Offer] = {}
        self._same_day_until, self.has_jumps = -NEVER, False
        self._described: object = None
        self.set_execution(execution, terms)

    def set_execution(self, execution: ExecutionSettings, terms: FileTerms) -> None:
        """No live bar has quotes from after its close, so a latency becomes crossing the closing ones."""
        late = {"latency_ms": None, "cross_spread": True} if execution.latency_ms else {}
        self.execution, self._terms = execution.model_copy(update=late), terms
        self.set_symbols(tuple(self.columns))

    def set_symbols(self, symbols: Sequence[str]) -> None:
        state, self.columns = self.state, {symbol: column for column, symbol in enumerate(symbols)}

        def widened(values: Any, blank: Any) -> Any:
            return np.pad(values, (0, max(len(symbols) - len(values), 0)), constant_values=blank)

        self.marks, state.adjustments = widened(self.marks, nan), widened(state.adjustments, 1)
        state.first_marks, state.priced_at = widened(state.first_marks, nan), widened(state.priced_at, 0)
        state.marks_yesterday = widened(state.marks_yesterday, nan)
        state.quotes = {name: widened(row, nan) for name, row in state.quotes.items()}
        for name in {"bid", "ask", "trades", *needed_fields(self.execution), *state.had}:
            state.had[name] = widened(state.had.get(name, np.empty(0, np.bool_)), False)
        self._awaited = list(state.had)
        self._choose_instruments()

    @property
    def time(self) -> int:
        return self.clock.time or 0

    @property
    def has_funding(self) -> bool:
        return "funding_rate" in self._values

    @property
    def untaught(self) -> bool:
        return not (self.state.habits.time or self._unlearned)

    def set_habits(self, habits: Habits) -> None:
        """Take what the bars before the feed's have shown."""
        self.state.habits = habits
        self._forget_instruments()

    def advance(self, bar: MarketBar, *, trading: bool) -> None:
        if bar.time > self._same_day_until:
            self._turn_day(bar.time)
        self._unlearned.append(bar)
        self._unmarked = bar if trading or self.state.recent else None
        for name in self._awaited if self._unmarked else ():
            if (row := bar.values.get("volume" if name == "trades" else name)) is not None:
                self._note(name, row > 0 if name == "trades" else row >= 0)

    def mark(self) -> None:
        if (bar := self._unmarked) is None:
            return
        state, values, self._offers = self.state, bar.values, {}
        self._values, self._quotes_before = values, state.quotes
        state.quotes = {name: values[name] for name in ("bid", "ask") if name in values}
        self._mark(bar)
        if not state.recent:
            state.marks_yesterday = self.marks
        state.recent.append((self.marks, values.get("volume")))
        del state.recent[:-RECENT_BARS]
        state.bars_today += 1

    def learn(self, least: int = 1) -> None:
        """Give the habits the bars that wait, if there are so many. A block costs hardly more than one."""
        if len(bars := self._unlearned) >= least:
            self._unlearned, rows = [], {}
            for name in {name for bar in bars for name in bar.values}.intersection(HABIT_FIELDS):
                rows[name] = matrix = np.full((len(bars), len(self.columns)), nan)
                for row, bar in enumerate(bars):
                    matrix[row, : len(bar.close)] = bar.values.get(name, nan)
            step = self.clock.calendar.longest_step(self.clock.bar)
            self.state.habits.add(self.day, np.array([bar.time for bar in bars]), rows, step)

    def instrument(self, column: int, *, on_offer: bool = False) -> Instrument:
        """With `on_offer` the attainable one, whatever `execution.fill` says."""
        key = column, on_offer or self.execution.fill == "attainable"
        if key not in self._instruments:
            own = replace(self.stated[column].on(self.day), **self._fallbacks[column])
            self._instruments[key] = (
                attainable(own, *(row.item(column) for row in self._learned())) if key[1] else own
            )
        return self._instruments[key]

    def untraded(self, symbol: str) -> bool:
        volume = self._unmarked.values.get("volume") if self._unmarked else None
        if (
            volume is None
            or (column := self.columns.get(symbol)) is None
            or not volume.item(column) <= NO_VOLUME
        ):
            return False
        trades, bid, ask = (self.state.had[name].item(column) for name in ("trades", "bid", "ask"))
        return trades and not (bid or ask) and self.instrument(column).capped

    def prices(self, column: int) -> Prices:
        state, values, before, mark = self.state, self._values, self._quotes_before, self.marks.item(column)
        unmoved = "volume" in values and len(state.recent) > 1 and mark == state.first_marks.item(column)
        return Prices(
            lambda name: values[name].item(column) if name in values else nan,
            lambda name: before[name].item(column) if name in before else nan,
            mark,
            self.marks_before.item(column),
            state.marks_yesterday.item(column),
            state.had["bid"].item(column) or state.had["ask"].item(column),
            state.had["trades"].item(column) or unmoved,
            lambda _: np.append(np.full(RECENT_BARS, nan), self.recent(column)[0][-state.bars_today :])[None],
        )

    def offer(self, column: int, instrument: Instrument) -> Offer:
        """The account and every signal on the symbol ask for the same."""
        if (key := (column, id(instrument))) not in self._offers:
            self._offers[key] = offer(self.prices(column), instrument)
        return self._offers[key]

    def jump(self, column: int) -> Jump | None:
        if column not in self._jumps:
            return None
        clock, symbol = self.clock, list(self.columns)[column]
        return jump_in(
            self.prices(column), self._jumps[column], clock.time or 0, clock.bar, clock.calendar, symbol
        )

    def recent(self, column: int) -> tuple[Floats, Floats]:
        def at(row: Floats | None) -> float:
            return nan if row is None or column >= len(row) else row.item(column)

        marks, volumes = np.array([(at(marks), at(volume)) for marks, volume in self.state.recent]).T
        return marks, volumes

    def bounds(self, column: int) -> tuple[float, float]:
        return 0.0, inf

    def _turn_day(self, time: int) -> None:
        calendar, state = self.clock.calendar, self.state
        self._same_day_until = calendar.same_day_until(time, self.clock.bar)
        if (day := calendar.trading_days(np.array([time])).astype(np.int64).item()) != self.day:
            self.learn()
            self.day = state.day = day
            state.marks_yesterday, state.bars_today = self.marks, 0
            self._forget_instruments()

    def _learned(self) -> Learned:
        if self._known_today is None:
            self.learn()
            self.state.habits.widen(len(self.columns))
            self.state.habits.turn_to(self.day)
            self._known_today = self.state.habits.learned()
        return self._known_today

    def _forget_instruments(self) -> None:
        self._instruments, self._known_today = {}, None

    def _mark(self, bar: MarketBar) -> None:
        state, values, close, self.marks_before = self.state, bar.values, bar.close, self.marks
        self._jumps = {}
        if state.rolling or "roll" in values or "share_ratio" in values:
            self._adjust(bar)
        self.has_jumps = bool(self._jumps)
        self.marks = close * state.adjustments
        if bar.fully_priced:
            state.priced_at.fill(bar.time)
        else:
            np.putmask(self.marks, missing := np.isnan(close), self.marks_before)
            state.priced_at[~missing] = bar.time
        if "close" in self._awaited:
            np.copyto(state.first_marks, self.marks, where=np.isnan(state.first_marks))

    def _adjust(self, bar: MarketBar) -> None:
        state, values, close = self.state, bar.values, bar.close
        rolls = np.flatnonzero(values.get("roll", False)).tolist()
        for column in {*rolls, *np.flatnonzero(values.get("scale_jump", np.nan) > 0).tolist()}:
            last = self.marks.item(column) / state.adjustments.item(column)
            self._jumps[column] = state.priced_at.item(column), last
        if (ratios := values.get("share_ratio")) is not None:
            state.adjustments = state.adjustments * np.where(ratios > 0, ratios, 1.0)
        state.rolling.update(rolls)
        for column in [column for column in state.rolling if close[column] > 0]:
            state.rolling.remove(column)
            if self.marks[column] > 0:
                state.adjustments[column] = self.marks[column] / close[column]

    def _note(self, name: str, known: Flags) -> None:
        had = self.state.had[name]
        if np.count_nonzero(known > had):
            had |= known
            self._choose_instruments()
        elif had.all():
            self._awaited = [other for other in self._awaited if other != name]

    def _choose_instruments(self) -> None:
        symbols = list(self.columns)
        if self._described != (symbols, self.execution, self._terms):
            self._described = symbols, self.execution, self._terms
            self.stated = instruments_for(symbols, self.execution, self.clock.calendar, self._terms)
            self.tradable = np.array([own.tradable for own in self.stated], np.bool_)
        had = {name: known[: len(symbols)] for name, known in self.state.had.items()}
        self.unserved = unserved_settings(dict(zip(symbols, self.stated, strict=True)), had, self.execution)
        """For each setting that the feed cannot serve, the symbols."""
        self._fallbacks: list[dict[str, Any]] = [{} for _ in symbols]
        for key, names in self.unserved.items():
            for name in names:
                self._fallbacks[self.columns[name]] |= _FALLBACKS.get(key, {})
        self._forget_instruments()
