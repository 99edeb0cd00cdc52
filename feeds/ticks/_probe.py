"""Picks, from ticks as the bar builder accepts them, the prices that stood at chosen times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Floats
from tailedge.core.calendars.base import Calendar
from tailedge.core.instruments.products import product_of
from tailedge.core.time import Times

_RUNS = 32  # Joined into one trace, which is then about a million ticks before thinning.


@dataclass(frozen=True)
class TickProbe:
    """`times` are sorted, and named as the finished bars name their symbols."""

    times: Mapping[str, Times]
    quiet: int
    by_product: bool  # Whether a name also stands for the dated contracts from which its series is made.
    prefix: str = ""  # That of the entry of `data.path` which is being read.
    prices: dict[tuple[str, str], Floats] = field(default_factory=dict)
    """By name and by the symbol in the files."""

    def names(self, symbol: str) -> list[str]:
        """The names under which the symbol's prices may be wanted."""
        stems = [symbol]
        if self.by_product:
            product = product_of(symbol)
            stems += [product.code] if product else [symbol[:end] for end in range(1, len(symbol))]
        return [self.prefix + stem for stem in dict.fromkeys(stems) if self.prefix + stem in self.times]

    def take(
        self,
        calendar: Calendar,
        symbols: Sequence[str],
        codes: NDArray[np.integer],
        times: Times,
        prices: Floats,
    ) -> None:
        """Each symbol's ticks come in order, so a later run corrects what an earlier one left standing."""
        for code in np.flatnonzero(np.bincount(codes)).tolist():
            for name in self.names(symbol := symbols[code]):
                rows, asked = np.flatnonzero(codes == code), self.times[name]
                span = slice(*asked.searchsorted([times[rows[0]], times[rows[-1]] + self.quiet], "right"))
                if span.start == span.stop:
                    continue
                rows = rows[times[rows].searchsorted(asked[span]) - 1]
                until = np.minimum(times[rows] + self.quiet, calendar.session_closes(symbol, times[rows] + 1))
                if (name, symbol) not in self.prices:
                    self.prices[name, symbol] = np.full(len(asked), np.nan)
                self.prices[name, symbol][span] = np.where(asked[span] <= until, prices[rows], np.nan)


Trace = tuple[tuple[str, ...], NDArray[np.int32], Times, Floats]
"""Symbols, and some of their ticks: each one's place in the symbols, its time and its price."""


class Tracer:
    """Keeps the ticks that stand at the probe's moments, and at the same moments of every other bar.

    Backtests ask at the same offsets from different closes, so the ticks kept for one serve them all.
    """

    def __init__(self, probe: TickProbe, step: int) -> None:
        phases = [np.unique(times % step) for times in probe.times.values()]
        self.phases: Times = np.unique(np.concatenate([np.empty(0, np.int64), *phases]))
        self._step = step
        self._symbols: tuple[str, ...] = ()
        self._runs: list[tuple[NDArray[np.int32], Times, Floats]] = []

    def add(self, symbols: Sequence[str], codes: NDArray[np.integer], times: Times, prices: Floats) -> None:
        self._symbols = tuple(symbols)
        if len(times):
            self._runs.append(self._standing(codes.astype(np.int32), times, prices))

    def pop(self) -> list[Trace]:
        """What was kept since the last call."""
        runs, self._runs = self._runs, []
        joined = [
            map(np.concatenate, zip(*runs[at : at + _RUNS], strict=True)) for at in range(0, len(runs), _RUNS)
        ]
        return [(self._symbols, *self._standing(*columns)) for columns in joined]

    def _standing(
        self, codes: NDArray[np.int32], times: Times, prices: Floats
    ) -> tuple[NDArray[np.int32], Times, Floats]:
        """Each symbol's last tick, and those with a moment after them that their next tick is not before."""
        order = np.argsort(codes.astype(np.min_scalar_type(len(self._symbols))), kind="stable")
        steps, within = np.divmod(times[order], self._step)
        moments = steps * len(self.phases) + self.phases.searchsorted(within, "right")
        kept = order[np.append((np.diff(moments) != 0) | (np.diff(codes[order]) != 0), True)]
        return codes[kept], times[kept], prices[kept]
