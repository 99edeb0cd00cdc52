"""What one bar's firing rules say about each target. Training and trading read a bar in this one way."""

from collections.abc import Collection, Mapping, Sequence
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
from tailedge.research.rules.watched import Fired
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
        self._rules, self._inputs = rules.rules, list(map(input_of, rules.rules))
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
            self.lay_out(bar.symbols)
        both = np.zeros((2, len(bar.symbols)))
        both[0, : len(before)], both[1] = before, bar.returns
        return self.firings(bar.time, fired, self.moves.market(both).tolist(), bar.bid, bar.ask)

    def lay_out(self, symbols: tuple[str, ...]) -> None:
        self._symbols, self._columns = symbols, {name: at for at, name in enumerate(symbols)}
        self.moves = MarketMoves(self._market.sizes, symbols)

    def firings(
        self, time: int, fired: Fired, moves: Sequence[float], bid: Floats | None, ask: Floats | None
    ) -> list[Firing]:
        """`moves` are the market's, on the bar before and on this one."""
        by_target: dict[str, list[tuple[float, int]]] = {}
        for ratio, at in sorted(
            [(-abs(move / (self._rules[at].threshold or move)), at) for at, move in fired]
        ):
            by_target.setdefault(self._rules[at].target, []).append((min(-ratio, _LARGEST_RATIO), at))
        earlier, move = moves
        market = MARKET_AGAIN if earlier * copysign(1, move) > self._market.jump else MARKET
        return [
            Firing(
                time,
                target,
                *self._weigh(target, own, {market: move}),
                _spread_bps(bid, ask, self._columns[target]),
            )
            for target, own in sorted(by_target.items())
        ]

    def _weigh(
        self, target: str, fired: list[tuple[float, int]], evidence: dict[Input, float]
    ) -> tuple[Evidence, dict[int, Rule], set[int | None]]:
        strongest, holds = dict[int, Rule](), set[int | None]()
        count, depth, gain = 0, 0.0, 0.0
        for ratio, at in fired:
            rule, evidence[self._inputs[at]] = self._rules[at], ratio
            strongest.setdefault(rule.direction, rule)
            holds.add(rule.hold)
            count += rule.direction
            depth += rule.direction * log(ratio)
            gain += 0 if rule.shared else rule.direction * (rule.gain_bps or 0)
        evidence[GAIN] = gain / len(fired) / (1e4 * self._market.sizes.get(target, inf))
        evidence[COUNT], evidence[DEPTH] = count, depth if len(fired) > 1 else 0.0
        return evidence, strongest, holds


def input_of(rule: Rule) -> Input:
    """The members of a shared effect have one input, and so learn from each other's trades."""
    if rule.shared:
        return "shared", f"{'own' if rule.shared == 'own' else rule.leader} {rule.side}"
    return rule.side, rule.leader


def _spread_bps(bids: Floats | None, asks: Floats | None, column: int) -> float | None:
    bid = nan if bids is None else bids.item(column)
    ask = nan if asks is None else asks.item(column)
    if isnan(bid) and isnan(ask):
        return None
    return 2e4 * (ask - bid) / (ask + bid) if 0 < bid < ask else nan
