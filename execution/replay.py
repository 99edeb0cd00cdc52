"""The market as a backtest's loop meets it: one row of a history at a time."""

import numpy as np

from tailedge.core.bars import Floats
from tailedge.execution.fills import NO_VOLUME, offer
from tailedge.execution.instrument import Instrument
from tailedge.execution.market_state import Jump, Offer, Prices
from tailedge.execution.outcomes import Offers


class Replay:
    """A `Market` that is its own clock."""

    def __init__(self, offers: Offers) -> None:
        self._history = history = offers.history
        self._offers, self.mixed, self.clock = offers, history.bars.calendar.is_mixed, self
        self.columns = {symbol: column for column, symbol in enumerate(history.bars.symbols)}
        self.row = self.count = self.day = -1
        self.jump_rows = (
            set() if history.jumps is None else set(np.flatnonzero(history.jumps.any(axis=1)).tolist())
        )
        self.has_jumps, self._instruments = False, dict[int, Instrument]()
        self.has_funding = history.bars.funding_rate is not None

    def advance(self, bar: object, *, trading: bool) -> None:
        """Its driver has gone to the bar's row."""

    def go_to(self, row: int) -> None:
        self.row, self.count, self.has_jumps = row, self._history.clock.item(row), row in self.jump_rows
        if (day := self._history.days.item(row)) != self.day:
            self.day, self._instruments = day, {}

    def mark(self) -> None:
        """A history has its marks already."""

    @property
    def time(self) -> int:
        return int(self._history.bars.times.item(self.row))

    def value(self, symbol: str, name: str) -> float:
        return float(self.prices(self.columns[symbol]).field(name))

    @property
    def marks(self) -> Floats:
        marks: Floats = self._history.marks[self.row]
        return marks

    @property
    def marks_before(self) -> Floats:
        return self._history.marks[self.row - 1] if self.row else self.marks * np.nan

    def of(self, symbol: str) -> int:
        return self._history.clocks[self.columns[symbol]].item(self.row) if self.mixed else self.count

    def instrument(self, column: int) -> Instrument:
        if column not in self._instruments:
            self._instruments[column] = self._offers.instrument(self.row, column)
        return self._instruments[column]

    def untraded(self, symbol: str) -> bool:
        volume, column = self._history.bars.volume, self.columns.get(symbol)
        if volume is None or column is None or not volume.item(self.row, column) <= NO_VOLUME:
            return False
        return self._history.has_trade_bars(self.row, column) and self.instrument(column).capped

    def prices(self, column: int) -> Prices:
        return self._history.prices(self.row, column)

    def offer(self, column: int, instrument: Instrument) -> Offer:
        return offer(self._history.prices(self.row, column), instrument)

    def jump(self, column: int) -> Jump | None:
        return self._history.jump(self.row, column)

    def recent(self, column: int) -> tuple[Floats, Floats]:
        return self._history.recent(self.row, column)

    def bounds(self, column: int) -> tuple[float, float]:
        return self._history.bounds[column]
