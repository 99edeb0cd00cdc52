"""Netting: the signals being held become one target weight for each asset."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from math import copysign, fsum, inf, nan
from typing import NamedTuple

from tailedge.core.clock import Clock
from tailedge.strategies.levels import Touch, touch
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


class Hold(NamedTuple):
    until: int
    """Its end, on its symbol's bar clock."""
    symbol: str
    weight: float
    """Negative for a short."""
    stop: float = 0.0
    take_profit: float = 0.0
    """With `stop`, 0 for none."""
    beta: float = 0.0


class Netting:
    """The signals being held, and the capped weights that they add up to."""

    def __init__(self, settings: StrategySettings, holds: Iterable[Hold] = ()) -> None:
        self._max_weight, self._max_gross = settings.max_weight, settings.max_gross
        self.hedge, self.has_levels = settings.hedge, False
        self.weights: dict[str, float] = {}
        self.keep(holds)

    def add(self, signal: Signal, clock: Clock) -> None:
        terms = signal.direction * signal.weight, signal.stop or 0.0, signal.take_profit or 0.0, signal.beta
        self.holds.append(Hold(clock.of(signal.target) + signal.hold, signal.target, *terms))
        self._dirty, self.has_levels = True, self.has_levels or bool(signal.stop or signal.take_profit)

    def keep(self, holds: Iterable[Hold]) -> None:
        self.holds, self._dirty, self._first = list(holds), True, -inf
        self.has_levels = any(hold.stop or hold.take_profit for hold in self.holds)

    def drop(self, symbols: Collection[str]) -> None:
        self.keep([hold for hold in self.holds if hold.symbol not in symbols])

    def stop(self, value: Callable[[str, str], float]) -> Iterator[tuple[Hold, Touch]]:
        """End each hold whose level the bar has met, stops first. `value` gives a symbol's field."""
        watched = [hold for hold in self.holds if hold.stop or hold.take_profit]
        found = [
            (
                hold,
                touch(
                    partial(value, hold.symbol), copysign(1, hold.weight), *(own or nan for own in hold[3:5])
                ),
            )
            for hold in watched
        ]
        for hold, met in sorted((one for one in found if one[1].met), key=lambda one: not one[1].stopped):
            at = self.holds.index(hold)
            self.keep(self.holds[:at] + self.holds[at + 1 :])
            yield hold, met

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
        sums: dict[str, float] = {}
        for hold in self.holds:
            sums[hold.symbol] = sums.get(hold.symbol, 0.0) + hold.weight
        cap = self._max_weight
        # Opposite signals may cancel only to within rounding.
        net = {s: cap if w > cap else -cap if w < -cap else w for s, w in sums.items() if abs(w) > 1e-12}
        if self.hedge:
            legs = (h.weight * h.beta * net[h.symbol] / sums[h.symbol] for h in self.holds if h.symbol in net)
            net |= {self.hedge: -exposure} if abs(exposure := fsum(legs)) > 1e-12 else {}
        gross = fsum(map(abs, net.values()))
        if gross > self._max_gross:
            return {symbol: weight * self._max_gross / gross for symbol, weight in net.items()}
        return net
