"""How each symbol's prices are recorded: with quotes, with true opens, or as closes alone.

That is learned from the trading days before, so that a fit, a backtest and the live service decide alike.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field

from tailedge.core.bars import Bars, Flags, Floats, matrices
from tailedge.core.time import Times

HABIT_FIELDS = ("close", "open", "bid", "ask")

_HALF_LIFE = 20_000  # bars
_DIFFERING_OPENS = 0.01
_DAYS_WITH_DIFFERING_OPENS = 0.8
_BARS_TO_JUDGE_A_DAY = 50
_MOVES_TO_SHOW_A_TICK = 20
_CLIP = 4  # In mean moves, so that a few bad prints or rolls do not pass for a wide spread.


class Learned(NamedTuple):
    """What a trading day's orders go by. Each is an array by symbol, or by day and symbol."""

    quoted: Flags
    real_opens: Flags
    """Whether opens are trades of their own, and not the close before copied forward."""
    spread: Floats
    """From bid to ask, as a fraction of the price."""


class Habits(Struct):
    """How each symbol's prices have been recorded. It takes bars in order, in blocks of any size."""

    past: dict[str, Floats] = field(default_factory=dict)
    """Sums over the finished days, in which a bar counts for less as it ages."""
    today: dict[str, Floats] = field(default_factory=dict)
    latest: dict[str, Floats] = field(default_factory=dict)
    """What is no sum: the last row's close and return, the least move, and so on."""
    day: int | None = None
    time: int = 0
    """The last row's."""

    def add(self, day: int, times: Times, values: Mapping[str, Floats], longest_step: int) -> None:
        """Take some bars of one trading day. Symbols may have been appended."""
        close, latest = values["close"], self.latest
        self.widen(close.shape[1])
        self.turn_to(day)
        priced, quoted = close > 0, np.zeros(close.shape, np.bool_)
        for name in values.keys() & {"bid", "ask"}:
            quoted |= priced & (values[name] > 0)
        if (first := np.flatnonzero(np.isnan(latest["first_quoted"]) & priced.any(axis=0))).size:
            latest["first_quoted"][first] = quoted[priced[:, first].argmax(axis=0), first]
        before = np.vstack([latest["close"], close[:-1]])
        before[np.diff(times, prepend=self.time) > longest_step] = np.nan
        sums = {"priced": priced, "quoted": quoted}
        if "open" in values:
            # The first bar after a break, and a flat bar, differ under either habit and so are no evidence.
            telling = (np.abs(values["open"] - close) > 1e-9 * close) & (before > 0)
            sums |= {
                "telling": telling,
                "differing": telling & (np.abs(values["open"] - before) > 1e-9 * before),
            }
        if (bare := priced & ~quoted).any():
            sums |= self._moves(np.where(bare, close, np.nan), before)
        else:
            latest["return"][:] = np.nan
        for name, matrix in sums.items():
            self.today[name] += matrix.sum(axis=0)
        latest["close"], self.time = close[-1].copy(), times.item(-1)

    def turn_to(self, day: int) -> None:
        """End the day before, if this is another."""
        past, today = self.past, self.today
        if day != self.day and today:
            # On a coarse tick many opens equal the close before honestly, but on nearly every day some
            # differ. It takes more than one, since a vendor that copies may give each day its true first.
            busy = today["telling"] >= _BARS_TO_JUDGE_A_DAY
            today["busy_days"][:], today["differing_days"][:] = busy, busy & (today["differing"] > 1)
            self.latest["copied"][busy] = today["differing"][busy] <= 1
            self.latest["tick"] = self.latest["least_move"] / self.latest["price"]
            fading = 0.5 ** (today["priced"] / _HALF_LIFE)
            for name, sums in today.items():
                past[name], today[name] = past[name] * fading + sums, np.zeros(len(sums))
        self.day = day

    def learned(self) -> Learned:
        """From the finished days. A symbol that had no bar on those is quoted if its first bar was."""
        past, latest = self.past, self.latest
        quoted = np.where(
            past["priced"] > 0, 2 * past["quoted"] >= past["priced"], latest["first_quoted"] == 1
        )
        real_opens = (
            (past["differing"] > _DIFFERING_OPENS * past["telling"])
            & (past["differing_days"] >= _DAYS_WITH_DIFFERING_OPENS * past["busy_days"])
            & (latest["copied"] != 1)
        )
        tick = np.where(past["moves"] >= _MOVES_TO_SHOW_A_TICK, latest["tick"], 0.0)
        count = np.where(past["pairs"] >= _MOVES_TO_SHOW_A_TICK, past["pairs"], np.nan)
        covariance = past["sum"] / count
        error = np.sqrt(np.fmax(past["squares"] / count - covariance**2, 0) / count)
        # Without the errors, noise alone would give daily bars a spread.
        return Learned(quoted, real_opens, np.fmax(tick, rolls_spread(covariance + 2 * error)))

    def widen(self, width: int) -> None:
        sums = "priced quoted telling differing busy_days differing_days moves size pairs sum squares"
        others = "first_quoted copied close price return least_move tick"
        if added := width - len(self.past.get("priced", ())):
            for table, names, blank in (
                (self.past, sums, 0),
                (self.today, sums, 0),
                (self.latest, others, np.nan),
            ):
                table |= {
                    name: np.append(table.get(name, ()), [float(blank)] * added) for name in names.split()
                }

    def _moves(self, close: Floats, before: Floats) -> dict[str, Any]:
        latest, past = self.latest, self.past
        steps = np.abs(close - before)
        moved = steps > 1e-9 * close
        latest["least_move"] = np.fmin(latest["least_move"], np.fmin.reduce(np.where(moved, steps, np.nan)))
        last = close[len(close) - 1 - (close[::-1] > 0).argmax(axis=0), np.arange(close.shape[1])]
        latest["price"] = np.where(last > 0, last, latest["price"])
        returns = np.log(close / before)
        most = _CLIP * past["size"] / np.where(past["moves"] > 0, past["moves"], np.nan)
        clipped = np.clip(returns, -most, most)
        products = clipped * np.vstack([latest["return"], clipped[:-1]])
        latest["return"], known = clipped[-1].copy(), products == products
        products[~known] = 0
        sizes = np.where(moved, np.abs(returns), 0)
        return {"moves": moved, "size": sizes, "pairs": known, "sum": products, "squares": products**2}


def rolls_spread(covariance: Any) -> Any:
    """The spread that bouncing closes show, from the covariance of successive returns.

    Roll (1984): trades that hop between bid and ask make it minus a quarter of the squared spread.
    """
    return 2 * np.sqrt(np.fmax(-covariance, 0))


def learn(bars: Bars, start: int | None = None) -> Learned:
    """For each trading day from the row `start`. Without one, what all the bars teach the next day."""
    habits = Habits()
    found = [habits.learned() for stop in teach(habits, bars) if start is not None and stop > start]
    if start is None:
        habits.turn_to(-1)
        found = [habits.learned()] * (len(bars.day_starts) - 1)
    return Learned(*map(np.array, zip(*found, strict=True)))


def teach(habits: Habits, bars: Bars) -> Iterator[int]:
    """Add the bars a day at a time, and yield the row at which each stops."""
    fields, step = matrices(bars, HABIT_FIELDS).items(), bars.calendar.longest_step(bars.bar_ns)
    for first, stop in pairwise(bars.day_starts.tolist()):
        day = int(bars.days[first].astype(np.int64))
        habits.add(day, bars.times[first:stop], {name: matrix[first:stop] for name, matrix in fields}, step)
        yield stop
