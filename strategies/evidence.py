"""What one bar's firing rules say about each target. Training and trading read a bar in this one way."""

from collections.abc import Collection, Mapping
from math import copysign, inf, isnan, log, nan
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Floats
from tailedge.research.rules.basket import MarketMoves
from tailedge.research.rules.gains import (
    COUNT,
    DEPTH,
    GAIN,
    MARKET,
    MARKET_AGAIN,
    Evidence,
    Input,
    MarketScale,
)
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies._triggers import Triggers
from tailedge.strategies.protocol import Bar

_LARGEST_RATIO = 4.0  # So that one bad print cannot pass for a crowd.


class Firing(NamedTuple):
    """The rules that fired on one target in one bar."""

    time: int
    target: str
    evidence: Evidence
    strongest: Mapping[int, Rule]
    """For each direction that a rule called for, the rule that was furthest beyond its threshold."""
    holds: Collection[int | None]
    """Those of the rules."""
    spread_bps: float | None
    """None without a quote, and NaN for one that is one-sided, locked or crossed."""

    @property
    def direction(self) -> int:
        """That of most of the rules; in a tie, that of the strongest."""
        count = self.evidence[COUNT]
        return 1 if count > 0 else -1 if count < 0 else next(iter(self.strongest))


class EvidenceReader:
    """Reads bars in order. No result depends on the order of the symbols, which differs when live."""

    def __init__(self, rules: RuleSet, market: MarketScale) -> None:
        self._triggers, self._market = Triggers(rules), market
        self._rules = rules.rules
        self._symbols: tuple[str, ...] | None = None
        self._before: Floats = np.empty(0)

    def on_save(self) -> tuple[Floats | None, Floats]:
        return self._triggers.levels, self._before

    def on_load(self, state: tuple[Floats | None, Floats]) -> None:
        self._triggers.levels, self._before = state

    def read(self, bar: Bar) -> list[Firing]:
        before, self._before = self._before, bar.returns
        if not (fired := self._triggers.fired(bar)):
            return []
        if bar.symbols != self._symbols:
            self._symbols, self._columns = bar.symbols, {name: at for at, name in enumerate(bar.symbols)}
            self._moves = MarketMoves(self._market.sizes, bar.symbols)
        by_target: dict[str, list[tuple[float, Rule]]] = {}
        ranked = sorted([(-abs(move / (self._rules[at].threshold or move)), at) for at, move in fired])
        for ratio, at in ranked:
            rule = self._rules[at]
            by_target.setdefault(rule.target, []).append((min(-ratio, _LARGEST_RATIO), rule))
        both = np.zeros((2, len(bar.symbols)))
        both[0], both[1, : len(before)] = bar.returns, before
        move, earlier = self._moves.market(both).tolist()
        market = {MARKET_AGAIN if earlier * copysign(1, move) > self._market.jump else MARKET: move}
        return [self._firing(bar, target, by_target[target], market) for target in sorted(by_target)]

    def _firing(self, bar: Bar, target: str, fired: list[tuple[float, Rule]], market: Evidence) -> Firing:
        evidence = dict(market)
        strongest: dict[int, Rule] = {}
        count, depth, gain = 0, 0.0, 0.0
        for ratio, rule in fired:
            evidence[input_of(rule)] = ratio
            strongest.setdefault(rule.direction, rule)
            count += rule.direction
            depth += rule.direction * log(ratio)
            gain += 0 if rule.shared else rule.direction * (rule.gain_bps or 0)
        evidence[GAIN] = gain / len(fired) / (1e4 * self._market.sizes.get(target, inf))
        evidence[COUNT], evidence[DEPTH] = count, depth if len(fired) > 1 else 0.0
        holds, spread = {rule.hold for _, rule in fired}, _spread_bps(bar, self._columns[target])
        return Firing(bar.time, target, evidence, strongest, holds, spread)


def input_of(rule: Rule) -> Input:
    """The members of a shared effect have one input, and so learn from each other's trades."""
    if rule.shared:
        return "shared", f"{'own' if rule.shared == 'own' else rule.leader} {rule.side}"
    return rule.side, rule.leader


def _spread_bps(bar: Bar, column: int) -> float | None:
    bid = nan if bar.bid is None else bar.bid.item(column)
    ask = nan if bar.ask is None else bar.ask.item(column)
    if isnan(bid) and isnan(ask):
        return None
    return 2e4 * (ask - bid) / (ask + bid) if 0 < bid < ask else nan
