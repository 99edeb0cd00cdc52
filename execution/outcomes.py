"""The array form of the loop: what each signal earns and costs as a trade of its own, before netting.

Fits and placebos need millions of these. A property test holds them equal to the loop's.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.core.jumps import booked
from tailedge.execution.attainable import attainable, proving
from tailedge.execution.currency import rate_of
from tailedge.execution.fills import holding_return, largest_order, offer
from tailedge.execution.guards.price_check import has_values
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import CLOSE, Instrument, instruments_for
from tailedge.execution.settings import USUAL_LATENCY_MS, ExecutionSettings
from tailedge.execution.trips import Leg, Levels, LimitTable, touches
from tailedge.strategies.protocol import Signal

Integers = NDArray[np.int64]


class Batch(NamedTuple):
    """Signals as arrays. Their rows and columns are those of one history."""

    rows: Indices
    columns: Indices
    holds: Integers
    directions: Integers
    levels: Levels | None = None

    def take(self, which: Indices) -> "Batch":
        levels = self.levels and Levels(*(own[which] for own in self.levels))
        return Batch(self.rows[which], self.columns[which], self.holds[which], self.directions[which], levels)


Signals = Sequence[Signal] | Batch


class Outcomes(NamedTuple):
    """Fractions of the entry price, one for each signal. NaN where the signal could not be entered."""

    gross: Floats
    costs: Floats
    """Fees, duty, spread and slippage, in and out. Impact depends on the size, and is left out."""


class Trades(NamedTuple):
    entry: Leg
    exit: Leg
    gross: Floats
    """Apart from jumps; NaN where the signal could not be entered."""


class Offers:
    """What each symbol offers on every row of a history, under some execution settings.

    Parameters
    ----------
    on_offer
        Whether the fills are attainable ones, whatever `execution.fill` says.
    any_price
        Whether stale and sealed prices fill too, and no venue has rules, as in the paper's accounting.
    halts
        The closes at which a risk limit was breached. Every hold ends on the bar after one.
    doubted
        Fill as when an edge must be proved. These are the symbols whose first price does not count.
    """

    def __init__(
        self,
        history: PriceHistory,
        execution: ExecutionSettings,
        *,
        on_offer: bool = False,
        any_price: bool = False,
        halts: Sequence[int] = (),
        doubted: Collection[str] | None = None,
    ) -> None:
        self.history, self.execution = history, execution
        self.halted_rows = np.searchsorted(history.bars.times, halts)
        self.on_offer = on_offer or execution.fill == "attainable"
        bars = history.bars
        self.stated = instruments_for(
            bars.symbols, execution, bars.calendar, bars.terms, history.days.item(0)
        )
        self.tradable = np.array([own.tradable for own in self.stated])
        if doubted is not None:
            late = ceil(USUAL_LATENCY_MS * 1e6 / bars.bar_ns)
            ticks = has_values(bars, "late_bid")
            self.stated = [
                proving(own, late_quotes=ticks[column], bars_late=late * (bars.symbols[column] in doubted))
                for column, own in enumerate(self.stated)
            ]
        if any_price:
            self.stated = [Instrument(own.fill, own.delay, any_price=True) for own in self.stated]
        self._made: dict[tuple[int, int], Instrument] = {}

    def instrument(self, row: int, column: int) -> Instrument:
        """How the symbol is traded on that row's trading day."""
        stated = self.stated[column]
        if not (self.on_offer or stated.changes):
            return stated
        if (key := (self.history.day_places.item(row), column)) not in self._made:
            own = stated.on(self.history.days.item(row))
            learned = (by_day.item(key) for by_day in self.history.learned)
            self._made[key] = attainable(own, *learned) if self.on_offer else own
        return self._made[key]

    @cached_property
    def instruments(self) -> list[Instrument]:
        """As they are on the last day."""
        return [self.instrument(-1, column) for column in range(len(self.stated))]

    def batch(self, signals: Signals) -> Batch:
        if isinstance(signals, Batch):
            return signals
        levels, directions = None, np.array([signal.direction for signal in signals], np.int64)
        if any(signal.stop or signal.take_profit for signal in signals):
            levels = Levels(*np.array([(signal.stop, signal.take_profit) for signal in signals], float).T)
        return Batch(*self.history.locate(signals), directions, levels)

    def outcomes(self, signals: Signals) -> Outcomes:
        """An entry waits while its hold lasts. An exit waits as long as it must, or takes the last close."""
        _, columns, _, directions, _ = batch = self.batch(signals)
        entry, exit_, gross = self.trades(*batch)
        costs = np.full(len(columns), np.nan)
        for column in np.unique(columns).tolist():
            own = np.flatnonzero((columns == column) & (gross == gross))
            sides, (ins, outs) = (
                directions[own],
                (Leg(*(a[own] for a in np.broadcast_arrays(*leg))) for leg in (entry, exit_)),
            )
            paid = self._cost(ins, column, sides, np.zeros(len(own)))
            leaving = self._cost(outs, column, -sides, self.history.next_day(ins.rows) > outs.rows)
            for at, factor in self._jumps(column, ins, outs, sides):
                gross[own[at]] = (sides[at] + gross[own[at]]) * factor - sides[at]
                leaving[at] *= factor
            costs[own] = (paid + leaving) / ins.prices
        return Outcomes(gross + 0.0, costs)  # A short that earned nothing is 0, not -0.

    def due_rows(self, rows: Indices, columns: Indices, holds: Integers) -> tuple[Indices, Indices]:
        """The rows on which entries and exits fall due; the row count where that is past the end."""
        history = self.history
        lags = self._by_day[2 if self._limits else 0][history.day_places[rows], columns]
        begins, ends = (history.rows_after(rows, columns, bars) for bars in (lags, lags + holds))
        if not len(self.halted_rows):
            return begins, ends
        return np.minimum(begins, flat := self._flat(rows)), np.minimum(ends, flat)

    def trades(
        self, rows: Indices, columns: Indices, holds: Integers, directions: Any, levels: Levels | None = None
    ) -> Trades:
        """Of signals on these rows. The arguments broadcast."""
        for column in np.unique(columns[~self._tables[2][columns]]).tolist():
            self._tabulate(column)
        long_only, overnight = self._rules
        history, selling, count = self.history, directions < 0, len(self.history.bars)
        begins, ends = self.due_rows(rows, columns, holds)
        if self._limits or levels:
            entry, ends, early = self._with_orders(
                np.broadcast_arrays(rows, columns, holds, directions), levels
            )
        else:
            entry, early = self._at_market(selling, columns, begins), None
            entry = entry._replace(rows=np.where(entry.rows < ends, entry.rows, count))
        held = (entry.rows < count - 1) & ~(selling & long_only[columns])
        if overnight.any():
            ends = np.where(overnight[columns], np.maximum(ends, history.next_day(entry.rows)), ends)
        exit_ = self._at_market(~selling, columns, ends)
        exit_ = exit_ if early is None else exit_.unless(early.rows < count, early)
        return Trades(
            entry, exit_, np.where(held, directions * holding_return(entry.prices, exit_.prices), np.nan)
        )

    def _with_orders(self, signals: Sequence[Indices], levels: Levels | None) -> tuple[Leg, Indices, Leg]:
        """The entries, the rows from which exits go to the market, and the exits that need not."""
        rows, columns, holds, directions = signals
        history, selling, count, flat = self.history, directions < 0, len(self.history.bars), self._flat(rows)
        lags, _, delays, waits, opens = (by_day[history.day_places[rows], columns] for by_day in self._by_day)
        at_open, overnight = opens > 0, self._rules[1][columns]

        def after(start: Indices, bars: Any) -> Indices:
            return np.where(start < count, history.rows_after(start.clip(0, count - 1), columns, bars), count)

        ends, lasts, rests = after(rows, lags + holds), after(rows, holds), np.zeros(rows.shape, np.bool_)
        early = met = Leg(np.full(rows.shape, count), np.full(rows.shape, np.nan))
        if levels:
            met, stopped = touches(history, self._runs, (rows, lasts, columns, directions), levels)
            met = met._replace(rows=np.where(met.rows < flat, met.rows, count))
            ends, lasts = np.where(met.rows < count, after(met.rows, lags), ends), np.minimum(lasts, met.rows)
        entry = self._at_market(selling, columns, after(rows, lags))
        if (limits := self._limits) is not None:
            begins, rests = after(rows, delays), ~overnight & (met.rows == count)
            expired, entry = limits.expires[columns, begins], limits.leg(selling, columns, begins)
            if self.execution.unfilled_entry == "market":
                late = self._at_market(selling, columns, after(expired, waits))
                entry = entry.unless(~entry.rested & (expired < lasts), late)
            ends = np.where(rests, after(rows, delays + holds), ends)
            placed = limits.last_try[~selling * 1, columns, ends]
            early = limits.leg(~selling, columns, placed)
            early = early._replace(rows=np.where(rests & (early.rows < flat), early.rows, count))
        # An order for the close takes an entry's place only after the bar's open and all that is inside it.
        same_bar = np.where(entry.rested, rests | ~at_open, rests & at_open)
        entry = entry._replace(
            rows=np.where(entry.rows < np.minimum(ends + same_bar, flat), entry.rows, count)
        )
        if limits is not None:
            ends = np.where(rests, after(limits.expires[columns, placed], waits), ends)
        if levels:
            inside = (entry.rows == met.rows) & np.where(entry.rested, stopped, at_open)
            free = ~overnight | (met.rows >= history.next_day(entry.rows))
            early = early.unless(((entry.rows < met.rows) | inside) & free & (met.prices > 0), met)
        return entry, np.minimum(ends, flat), early

    def _at_market(self, selling: Any, columns: Indices, rows: Indices) -> Leg:
        """The first fills from these rows on."""
        prices, firsts, _ = self._tables
        starts = columns * prices.shape[1]
        filled = firsts.take(selling * prices.size + starts + rows)
        return Leg(filled, prices.take(starts + filled))

    def _flat(self, rows: Indices) -> Indices:
        """The row on which a halt would end each signal's hold."""
        return np.append(self.halted_rows + 1, len(self.history.bars))[self.halted_rows.searchsorted(rows)]

    def rates(self, rows: Indices, column: int, prices: Floats) -> Any:
        """What a unit of the symbol's currency was worth in the account's, when it filled at these prices."""
        return rate_of(self.stated[column].rate, column, prices, lambda pair: self.history.marks[rows, pair])

    def fillable(self, rows: Indices, columns: Indices, directions: Integers) -> Floats:
        """For signals on these rows, the value that the first bar of the entry could take."""
        begins, values = self.due_rows(rows, columns, rows * 0)[0], np.full(len(rows), np.inf)
        for column in np.unique(columns).tolist():
            if (instrument := self.instruments[column]).capped:
                own = np.flatnonzero((columns == column) & (begins < len(self.history.bars)))
                prices = self.history.prices(begins[own], column)
                close = prices.field("close")
                most = largest_order(prices, instrument, directions[own])
                values[own] = most * close * self.rates(begins[own], column, close)
        return values

    def fit_sessions(self, signals: Signals) -> Flags:
        """Which signals the engine would also give if it waited as long as these fills do."""
        bars, (rows, columns, holds, *_) = self.history.bars, self.batch(signals)
        waits = self._by_day[1][self.history.day_places[rows], columns]
        ends, fits = bars.times[rows] + (waits + holds) * bars.bar_ns, np.ones(len(rows), np.bool_)
        for group in bars.calendar.group(bars.symbols):
            if (own := np.isin(columns, group)).any():
                fits[own & (ends > bars.session_closes(group[0])[rows])] = False
        return fits

    @cached_property
    def _rules(self) -> Flags:
        """Which columns are long only, and which are under T+1."""
        return np.array([(own.long_only, own.t_plus_1) for own in self.instruments], np.bool_).T

    @cached_property
    def _limits(self) -> LimitTable | None:
        if not self.stated[0].resting:
            return None
        table: LimitTable = self.history.tables.setdefault(
            (self._terms, LimitTable), LimitTable(self.history)
        )
        return table

    @cached_property
    def _runs(self) -> list[list[tuple[int, int, Instrument]]]:
        """For each column, the spans of rows over which only its estimated spread changes."""
        history, starts, runs = self.history, self.history.bars.day_starts, []
        days = history.days[starts[:-1]].tolist()
        for column, stated in enumerate(self.stated):
            terms: list[Any] = [by_day[:, column] for by_day in history.learned[:2]] if self.on_offer else []
            terms += [np.searchsorted([day for day, _ in stated.changes], days, "right")]
            cuts = starts[[0, *np.flatnonzero(np.diff(terms).any(axis=0)) + 1, -1]].tolist()
            runs.append([(start, stop, self.instrument(start, column)) for start, stop in pairwise(cuts)])
        return runs

    @cached_property
    def _by_day(self) -> Integers:
        """Five of each instrument's terms, by day and column."""
        places = self.history.day_places
        table = np.empty((5, places.item(-1) + 1, len(self.stated)), np.int64)
        for column, runs in enumerate(self._runs):
            for start, _, own in runs:
                delay = own.resting.delay if own.resting else 0
                terms = own.lag, own.bars_to_fill, delay, own.wait_after_expiry, own.fill.at_open
                table[:, places[start] :, column] = np.array(terms)[:, None]
        return table

    @cached_property
    def _terms(self) -> tuple[Any, ...]:
        """Accounts that agree in these share their tables."""
        return tuple(
            (a, replace(own, delay=0, slippage=0, changes=())) for runs in self._runs for a, _, own in runs
        )

    @cached_property
    def _tables(self) -> tuple[Floats, NDArray[np.int32], Flags]:
        """By column and row: the price, and the first row from there that fills a purchase, and a sale.

        Past the last row stands the last close. A column is worked out when it is first asked for.
        """
        if (terms := self._terms) not in (shared := self.history.tables):
            shape = len(self.stated), len(self.history.bars) + 1
            shared[terms] = np.empty(shape), np.empty((2, *shape), np.int32), np.zeros(shape[0], np.bool_)
        found: tuple[Floats, NDArray[np.int32], Flags] = shared[terms]
        return found

    def _tabulate(self, column: int) -> None:
        (prices, firsts, ready), count = self._tables, len(self.history.bars)
        prices[column, -1], firsts[:, column, -1] = self.history.marks[-1, column], count
        for start, stop, instrument in self._runs[column]:
            found = offer(self.history.prices(rows := np.arange(start, stop), column), instrument)
            prices[column, start:stop] = found.price * found.adjustment
            firsts[:, column, start:stop] = [
                np.where(side > 0, rows, count) for side in (found.buy, found.sell)
            ]
        firsts[:, column, ::-1] = np.minimum.accumulate(firsts[:, column, ::-1], axis=1)
        if self._limits:
            self._limits.tabulate(column, self._runs[column])
        ready[column] = True

    def _cost(self, leg: Leg, column: int, sides: Integers, same_day: Any) -> Floats:
        """Of one unit on the scale of the marks. Nothing is paid past the last row."""
        history, rows, costs = self.history, leg.rows, np.zeros(len(leg.rows))
        kinds = [
            (leg.rested, True, False),
            (leg.at_level, False, True),
            (~(leg.rested | leg.at_level), False, False),
        ]
        for (start, stop, instrument), (kind, rested, at_level) in product(self._runs[column], kinds):
            if (own := (start <= rows) & (rows < stop) & kind).any():
                if self.on_offer:
                    quoted, opens, spreads = (
                        by_day[history.day_places[rows[own]], column] for by_day in history.learned
                    )
                    instrument = attainable(
                        self.stated[column].on(history.days.item(start)), quoted[0], opens[0], spreads
                    )
                terms = (
                    replace(instrument, fill=CLOSE)
                    if at_level
                    else instrument.as_maker()
                    if rested
                    else instrument
                )
                found = offer(history.prices(rows[own], column), terms)
                found = found.moved_to(leg.prices[own] / found.adjustment) if at_level or rested else found
                price = found.price if rested else found.for_order(sides[own])
                rate = self.rates(rows[own], column, found.price)
                fees = terms.fees(sides[own], price, same_day[own], rate)
                costs[own] = (fees + np.abs(price - found.price)) * found.adjustment
        return costs

    def _jumps(self, column: int, entry: Leg, exit_: Leg, sides: Integers) -> Iterator[tuple[int, float]]:
        """The trades that were held through jumps, and the factor by which those changed the price."""
        if self.history.jumps is None:
            return
        rows, entered, left = np.flatnonzero(self.history.jumps[:, column]), entry.rows, exit_.rows
        first, stop = rows.searchsorted(entered), rows.searchsorted(left, "right")
        for at in np.flatnonzero(first < stop).tolist():
            met = []
            for row in rows[first[at] : stop[at]].tolist():
                if jump := self.history.jump(row, column):
                    after = jump.after_open and self.instrument(row, column).fill.at_open
                    since, until = (
                        row + (after and not (own.rested[at] or own.at_level[at])) for own in (entry, exit_)
                    )
                    met += [jump.factor] * bool(entered[at] < since and until <= left[at])
            yield at, booked(met, sides[at])


def mean_bps(returns: Floats) -> float | None:
    """The mean over the signals that were held, in basis points."""
    held = returns[~np.isnan(returns)]
    return float(held.mean() * 1e4) if len(held) else None
