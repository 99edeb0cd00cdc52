"""Which rules fire on a bar."""

import numpy as np

from tailedge.core.bars import Floats
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.watched import Fired, Watched
from tailedge.research.stats.scaling import Scaler
from tailedge.strategies.protocol import Bar


class Triggers:
    """Finds the rules whose leader's return is strictly beyond their threshold. It must see every bar."""

    def __init__(self, rules: RuleSet | None) -> None:
        self.rule_set = rules
        self._symbols: tuple[str, ...] | None = None  # Those that the thresholds were laid out for.
        self._scaler: Scaler | None = None
        self._loaded: Floats | None = None

    @property
    def levels(self) -> Floats | None:
        """All that the bars have changed: the level of each symbol's volatility, if returns are scaled."""
        return self._scaler.level if self._scaler else self._loaded

    @levels.setter
    def levels(self, levels: Floats | None) -> None:
        self._symbols, self._scaler, self._loaded = None, None, levels

    def fired(self, bar: Bar) -> Fired:
        if bar.symbols != self._symbols:
            self._index(bar.symbols)
        scaled = None if self._scaler is None else self._scaler.update(bar.time, bar.returns)
        returns = self._watched.values(bar.returns, scaled)
        # Most bars trigger nothing, so each leader's mildest threshold is tried first, all at once.
        fired = []
        for column in ((returns > self._upper) | (returns < self._lower)).nonzero()[0].tolist():
            move = returns.item(column)
            fired += [(at, move) for sign, limit, at in self._by_leader[column] if sign * move > limit]
        return fired

    def _index(self, symbols: tuple[str, ...]) -> None:
        self._symbols = symbols
        scaling = self.rule_set.scaling if self.rule_set else None
        self._scaler = None if scaling is None else Scaler(scaling, symbols, self.levels)
        self._watched = watched = Watched(self.rule_set, symbols)
        self._upper, self._lower = np.full(watched.width, np.inf), np.full(watched.width, -np.inf)
        self._by_leader: list[list[tuple[int, float, int]]] = [[] for _ in range(watched.width)]
        for at, rule in enumerate(self.rule_set.rules if self.rule_set else ()):
            if (column := watched.column(rule)) is None:
                continue
            sign = 1 if rule.side == "up" else -1
            self._by_leader[column].append((sign, sign * rule.threshold, at))
            if sign > 0:
                self._upper[column] = min(self._upper[column], rule.threshold)
            else:
                self._lower[column] = max(self._lower[column], rule.threshold)
