"""Effects that many assets share: an asset's own extreme, the market's, and one leader's against all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Floats, Indices
from tailedge.research.fitting._triggers import thresholds_of
from tailedge.research.fitting.sample import Outline, Panel
from tailedge.research.rules.basket import (
    LEAST_ASSETS,
    THE_MARKET,
    Basket,
    MarketMoves,
    in_parts,
    usual_sizes,
)
from tailedge.research.rules.rule_set import Rule
from tailedge.research.search.pooling import Pooled, pooled
from tailedge.research.search.search import Search
from tailedge.research.settings import Shared
from tailedge.research.stats._corrections import corrected, next_bar
from tailedge.research.stats._sorting import quantiles

_LARGE = 0.95


class SharedEffects(NamedTuple):
    rules: tuple[Rule, ...] = ()
    basket: Basket | None = None
    """If a rule reads the market."""
    findings: tuple[dict[str, Any], ...] = ()
    """The key `shared` of a fit's summary."""
    market_p_value: float = 1.0


class _Finding(NamedTuple):
    kind: Shared
    series: int
    """As in a `Search`. For `own` and `market` it is only the side."""
    effect: Pooled
    q_value: float


class Market(NamedTuple):
    """What rules on the market read: a series for each asset's net return, and last the market's move."""

    basket: Basket
    names: list[str]
    series: Floats


def market_of(returns: Panel) -> Market | None:
    names, rows = list(map(str, returns.names)), returns.values.T
    if len(sizes := usual_sizes(rows, names)) < LEAST_ASSETS:
        return None
    basket = Basket(sizes=sizes, betas=MarketMoves(sizes, names).fitted_betas(rows))
    moves, start = MarketMoves(sizes, names, basket.betas), 0
    series = np.empty((len(sizes) + 1, len(rows)))
    for part in in_parts(rows):
        series[:, start : (start := start + len(part))] = moves.watched(part).T
    for own, at in zip(series, returns.positions(moves.names), strict=False):
        own[np.isnan(returns.values[at])] = np.nan
    series[-1, np.isnan(rows).all(axis=1)] = np.nan
    return Market(basket, [*moves.names, THE_MARKET], series)


class _Watched(NamedTuple):
    market: Market
    thresholds: dict[str, Floats]
    """With `triggers`, by asset and for the market, and then by side."""
    triggers: dict[str, list[Indices]]


@dataclass(frozen=True, eq=False)
class SharedSearch:
    search: Search
    outline: Outline
    returns: Panel
    thresholds: Floats
    """The leaders'."""
    volatility: Floats
    """The targets'."""
    quantile: float
    steps: Indices | None
    """The rows that count, in a bootstrap or a fold."""
    market: Market | None

    def run(self) -> SharedEffects:
        found, least = [], 1.0
        for kind, effects in self._tested().items():
            p_values = np.array([effect.p_value if effect else 1.0 for effect in effects])
            family = corrected(p_values, None, self.search.method, kind)
            found += [
                _Finding(kind, at, effect, family.q_values.item(at))
                for at, effect in enumerate(effects)
                if effect and family.passed[at]
            ]
            least = min(least, family.market_p_value)
        found = list(self._distinct(found))
        rules = tuple(rule for finding in found for rule in self._rules(finding))
        basket = self.market.basket if self.market and any(rule.reads_market for rule in rules) else None
        return SharedEffects(rules, basket, tuple(map(self._described, found)), least)

    @cached_property
    def _watched(self) -> _Watched | None:
        if (market := self.market) is None:
            return None
        thresholds, after = thresholds_of(list(market.series), self.steps, self.quantile)
        triggers = {
            name: [np.sort(rows) - 1 for rows in after[2 * at :][:2]] for at, name in enumerate(market.names)
        }
        return _Watched(market, dict(zip(market.names, thresholds, strict=True)), triggers)

    def _tested(self) -> dict[Shared, Sequence[Pooled | None]]:
        search, watched = self.search, self._watched
        tested: dict[Shared, Sequence[Pooled | None]] = {
            "leader": [search.led(series) for series in range(len(search.triggers))]
        }
        if watched is not None:
            tested["own"] = [self._own(watched, down) for down in (0, 1)]
        # Whoever names the leaders has not asked about the market.
        if watched is not None and not search.method.leaders:
            tested["market"] = [search.after(rows) for rows in watched.triggers[THE_MARKET]]
        return tested

    def _own(self, watched: _Watched, down: int) -> Pooled | None:
        entries, horizons, members = self.search.entries, self.search.method.horizons, self.search.own
        if not len(members := members[members >= 0]):
            return None
        rows = (watched.triggers[str(self.outline.targets[at])][down] for at in members)
        parts = [
            entries.gains(own, horizons, range(at, at + 1)) for own, at in zip(rows, members, strict=True)
        ]
        return pooled(parts, members, horizons)

    def _distinct(self, found: list[_Finding]) -> Iterator[_Finding]:
        """Where the market leads, so does every asset that moves with it, and the other way round.

        So the strongest is taken first. Another must then pass without the bars on which a leader that was
        taken made a large move the same way.
        """
        search, taken = self.search, np.zeros((2, len(self.search.entries.paths)), np.bool_)
        for finding in sorted(found, key=lambda one: one.effect.p_value):
            (leader, down), name = divmod(finding.series, 2), self._leader(finding)
            if finding.kind == "market" and self._watched:
                moves, rows = self._watched.market.series[-1], self._watched.triggers[name][down]
                but, tests = -1, 2
            elif finding.kind == "leader":
                moves, rows = (
                    self.returns.values[self.returns.names.index(name)],
                    search.triggers[finding.series],
                )
                but, tests = search.own[leader], len(search.triggers)
            else:
                yield finding
                continue
            left = search.after(rows[~taken[down, rows]], but) if taken[down].any() else None
            bar = next_bar(tests, 0, search.method, finding.kind)
            if not taken[down].any() or (left and left.p_value <= bar and left.z * finding.effect.z > 0):
                taken[down] |= (moves := moves * (1 - 2 * down)) > quantiles(moves, [_LARGE])
                yield finding

    def _leader(self, finding: _Finding) -> str:
        return str(self.outline.leaders[finding.series // 2]) if finding.kind == "leader" else THE_MARKET

    def _rules(self, finding: _Finding) -> Iterator[Rule]:
        """One for each member, unless the effect as a whole lacks the triggers or the gain."""
        effect, method, down = finding.effect, self.search.method, finding.series % 2
        gained = effect.direction * effect.gains @ effect.triggers > 0 or not method.require_gain
        if not gained or effect.triggers.sum() < method.min_triggers:
            return
        for at, triggers, gain in zip(effect.members, effect.triggers, effect.gains, strict=True):
            target = str(self.outline.targets[at])
            leader = target if finding.kind == "own" else self._leader(finding)
            if finding.kind == "leader" or self._watched is None:
                threshold = self.thresholds.item(finding.series)
            else:
                threshold = self._watched.thresholds[leader].item(down)
            if threshold * (1 - 2 * down) > 0:
                yield Rule(
                    *(leader, "down" if down else "up", threshold, target, effect.direction),
                    p_value=effect.p_value,
                    q_value=finding.q_value,
                    triggers=int(triggers),
                    gain_bps=1e4 * effect.direction * float(gain),
                    target_volatility=self.volatility.item(at),
                    hold=effect.hold,
                    shared=finding.kind,
                )

    def _described(self, finding: _Finding) -> dict[str, Any]:
        effect = finding.effect
        return {
            "kind": finding.kind,
            "leader": None if finding.kind == "own" else self._leader(finding),
            "side": "down" if finding.series % 2 else "up",
            "direction": effect.direction,
            "hold": effect.hold,
            "gain_bps": 1e4 * effect.direction * float(np.average(effect.gains, weights=effect.triggers)),
            "p_value": effect.p_value,
            "q_value": finding.q_value,
            "targets": [self.outline.targets[at] for at in effect.members],
        }
