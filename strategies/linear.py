"""The built-in strategy with no eye for tails: ordinary lead-lag, from a regression on the last few bars."""

import numpy as np

from tailedge.core.bars import Floats
from tailedge.research.rules.basket import Columns
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.protocol import Bar, Intent


class LinearLeadLag:
    """Answers one intent for each target whose forecast is beyond its hurdle."""

    def __init__(self) -> None:
        self.on_rules(None)

    def on_rules(self, rules: RuleSet | None) -> None:
        self._model = model = rules.linear if rules and rules.linear and rules.linear.targets else None
        self._symbols: tuple[str, ...] | None = None
        self._recent = np.zeros(model.lags * len(model.leaders) if model else 0)
        forecasts = model.targets if model else {}
        self._targets, self._slopes = list(forecasts), np.array([one.slopes for one in forecasts.values()])
        self._hurdles = np.array([one.hurdle_bps for one in forecasts.values()])

    def on_save(self) -> Floats:
        return self._recent

    def on_load(self, state: Floats) -> None:
        self._recent = state

    def on_bar(self, bar: Bar) -> list[Intent]:
        if (model := self._model) is None:
            return []
        if bar.symbols != self._symbols:
            self._symbols, self._pick = bar.symbols, Columns(model.leaders, bar.symbols)
        self._recent = np.concatenate([self._pick(bar.returns), self._recent[: -len(model.leaders)]])
        bps = 1e4 * (self._slopes @ self._recent)
        return [
            Intent(self._targets[at], 1 if bps[at] > 0 else -1, hold=model.hold)
            for at in (np.abs(bps) > self._hurdles).nonzero()[0].tolist()
            if self._targets[at] in bar.symbols
        ]
