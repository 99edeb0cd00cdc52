"""The series that a rule set's thresholds apply to, and the rows on which its rules fire."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.rules.basket import MarketMoves, in_parts
from tailedge.research.rules.rule_set import Rule, RuleSet

Fired = list[tuple[int, float]]
"""For each rule that fired on a bar: its place, and its leader's move in the units of its threshold."""


class Watched:
    """The symbols' returns, then those that rules on the market read."""

    def __init__(self, rules: RuleSet | None, symbols: Sequence[str]) -> None:
        basket = rules.basket if rules and any(rule.reads_market for rule in rules.rules) else None
        self._moves = None if basket is None else MarketMoves(basket.sizes, symbols, basket.betas)
        self._raw = {symbol: column for column, symbol in enumerate(symbols)}
        self._net = {
            name: at for at, name in enumerate(self._moves.names if self._moves else (), len(symbols))
        }
        self.width = len(symbols) + len(self._net) + bool(self._net)

    def column(self, rule: Rule) -> int | None:
        """None if the rule cannot fire on these symbols."""
        if not all(symbol in self._raw for symbol in rule.symbols):
            return None
        if rule.shared == "market":
            return self.width - 1 if self._net else None
        return (self._net if rule.shared == "own" else self._raw).get(rule.leader)

    def values(self, returns: Floats, scaled: Floats | None = None) -> Floats:
        """Of one row or of many. `scaled` returns take the place of the symbols' own."""
        own = returns if scaled is None else scaled
        return np.concatenate([own, self._moves.watched(returns)], axis=-1) if self._moves else own


def fired_rows(
    rules: RuleSet, symbols: Sequence[str], returns: Floats, scaled: Floats | None = None
) -> list[Indices]:
    """For each rule. The matrices have a row for each bar."""
    return [rows for rows, _ in fired_moves(rules, symbols, returns, scaled)]


def fired_moves(
    rules: RuleSet, symbols: Sequence[str], returns: Floats, scaled: Floats | None = None
) -> list[tuple[Indices, Floats]]:
    """The same, with the leader's moves on those rows."""
    watched = Watched(rules, symbols)
    parts = zip(in_parts(returns), in_parts(returns if scaled is None else scaled), strict=True)
    moves = np.concatenate([watched.values(*part) for part in parts])

    @cache
    def beyond(column: int | None, sign: int, threshold: float) -> tuple[Indices, Floats]:
        own = np.zeros(0) if column is None else moves[:, column]
        return (rows := np.flatnonzero(own > threshold if sign > 0 else own < threshold)), own[rows]

    return [beyond(watched.column(r), 1 if r.side == "up" else -1, r.threshold) for r in rules.rules]
