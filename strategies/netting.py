"""Netting: the signals being held become one target weight for each asset."""

from collections.abc import Callable, Iterable, Iterator
from math import fsum, inf
from typing import NamedTuple

from tailedge.core.clock import Clock
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


class Hold(NamedTuple):
    until: int
    """Its end, on its symbol's bar clock."""
    symbol: str
    weight: float
    """Negative for a short."""


class Netting:
    """The signals being held, and the capped weights that they add up to."""

    def __init__(self, settings: StrategySettings, holds: Iterable[Hold] = ()) -> None:
        self._max_weight, self._max_gross = settings.max_weight, settings.max_gross
        self.weights: dict[str, float] = {}
        self.keep(holds)

    def add(self, signal: Signal, clock: Clock) -> None:
        symbol = signal.target
        self.holds.append(Hold(clock.of(symbol) + signal.hold, symbol, signal.direction * signal.weight))
        self._dirty = True

    def keep(self, holds: Iterable[Hold]) -> None:
        self.holds, self._dirty, self._first = list(holds), True, -inf

    def end(self, clock: Clock, over: Callable[[Hold], bool] | None = None) -> Iterator[int]:
        """End the holds that are due, and those that are `over` sooner, in order.

        Where some were due on another bar than this one, as in a hole, it yields how many bars ago that was.
        """
        if over or clock.mixed or clock.count >= self._first:
            ending: dict[int, set[Hold]] = {}
            for hold in self.holds:
                if (age := clock.of(hold.symbol) - hold.until) >= 0 or (over and over(hold)):
                    ending.setdefault(age, set()).add(hold)
            for age in sorted(ending, reverse=True):
                self.keep([hold for hold in self.holds if hold not in ending[age]])
                if age:
                    yield age

    def settle(self) -> bool:
        """Net the holds, and say whether any weight changed."""
        if not self._dirty:
            return False
        self._dirty, self._first = False, min(self.holds)[0] if self.holds else inf
        before, self.weights = self.weights, self._net()
        return self.weights != before

    def _net(self) -> dict[str, float]:
        net: dict[str, float] = {}
        for _, target, weight in self.holds:
            net[target] = net.get(target, 0.0) + weight
        cap = self._max_weight
        # Opposite signals may cancel only to within rounding.
        net = {s: cap if w > cap else -cap if w < -cap else w for s, w in net.items() if abs(w) > 1e-12}
        gross = fsum(map(abs, net.values()))
        if gross > self._max_gross:
            return {symbol: weight * self._max_gross / gross for symbol, weight in net.items()}
        return net
