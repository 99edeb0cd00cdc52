"""Estimates what each target earns after its rules fire, from days that did not select those rules."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isnan
from statistics import fmean
from typing import Any

import numpy as np
from scipy import sparse

from tailedge.core.bars import Bars, Floats, Indices
from tailedge.execution.instrument import BPS
from tailedge.execution.outcomes import Batch
from tailedge.research.rules.basket import MarketMoves, in_parts, rounded, usual_sizes
from tailedge.research.rules.gains import (
    COUNT,
    DEPTH,
    GAIN,
    MARKET,
    MARKET_AGAIN,
    Gains,
    Input,
    MarketScale,
    Ramp,
    TargetGain,
    market_size,
)
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.stats.stepwise import FEWEST_CLUSTERS, Integers, Regression, beyond_chance, stepwise
from tailedge.signals.training.firings import Valuer
from tailedge.signals.training.rule_check import hold_of
from tailedge.strategies.evidence import Firing, input_of
from tailedge.strategies.expected_gain import best_trade
from tailedge.strategies.settings import StrategySettings

_CLUSTER_HOLDS, _LEAST_CLUSTER = 4, 32  # A cluster of bars is so long that few holds span two.
_SHARED = ""
# Where each input's first ramp starts. A lone rule gets no credit from the count: it must earn its own.
_CURVES = {COUNT: 1.0, DEPTH: 0.0, GAIN: 0.0, MARKET: 0.0, MARKET_AGAIN: 0.0}

Column = tuple[str, Ramp]
"""A ramp of one target, or one that all targets share."""


def market_scale(bars: Bars, trigger_quantile: float) -> MarketScale:
    """A jump is set to be twice as common as a rule's trigger, so that a move near that level is one."""
    returns = bars.returns()
    sizes = usual_sizes(returns, bars.symbols)
    moves = np.concatenate(list(map(MarketMoves(sizes, bars.symbols).market, in_parts(returns))))
    jump = np.quantile(np.abs(moves), max(1 - 4 * (1 - trigger_quantile), 0.5))
    return MarketScale(sizes=sizes, jump=rounded(jump))


def estimate_gains(
    rules: RuleSet,
    firings: Sequence[Firing],
    market: MarketScale,
    valuer: Valuer,
    strategy: StrategySettings,
) -> Gains:
    """Regress the targets' moves on the evidence, once for each hold that the rules have."""
    sizes = market.sizes
    if not (firings := [firing for firing in firings if firing.target in sizes]):
        return Gains(targets={}, market=market)
    rules_of: dict[str, list[Rule]] = defaultdict(list)
    for rule in rules.rules:
        rules_of[rule.target].append(rule)
    holds = {hold_of(rule, strategy) for rule in rules.rules}
    sample = _Sample(firings, sizes, valuer, max(_CLUSTER_HOLDS * max(holds), _LEAST_CLUSTER))
    models = [model for hold in sorted(holds) if (model := sample.regress(hold, searches=len(holds)))]
    most = np.max([np.zeros(len(firings)), *(model.most_bps for model in models)], axis=0)

    targets, stakes = {}, list[float]()
    for target in sorted(rules_of.keys() & {firing.target for firing in firings}):
        own, rows = rules_of[target], np.flatnonzero(sample.signals.columns == valuer.columns[target])
        inputs, holds = {*_CURVES, *map(input_of, own)}, {hold_of(rule, strategy) for rule in own}
        costs = _costs([firings[row] for row in rows.tolist()], sample.signals.take(rows), valuer)
        if isnan(costs["cost_bps"]):
            continue
        terms = target, inputs, sizes[target] / BPS, costs
        if gains := tuple(model.for_target(*terms) for model in models if model.hold in holds):
            targets[target] = gains if len(gains) > 1 else gains[0]
            hopeful = rows[most[rows] > costs["cost_bps"]].tolist()
            trades = (best_trade(gains, firings[row], strategy.caution) for row in hopeful)
            stakes += (trade.stake for trade in trades if trade.margin(strategy.caution) > 0)
    return Gains(targets=targets, market=market, usual_stake=rounded(fmean(stakes)) if stakes else None)


def _costs(firings: Sequence[Firing], signals: Batch, valuer: Valuer) -> dict[str, Any]:
    """One target's costs and venue rules, in the fields of a TargetGain."""
    instrument = valuer.instruments[signals.columns[0]]
    costs = valuer.costs(
        signals if instrument.resting else signals._replace(directions=abs(signals.directions))
    )
    spreads = [spread for firing in firings if (spread := firing.spread_bps or 0) > 0]
    return {
        "cost_bps": rounded(np.maximum(np.median(costs), 0)),  # No trade is made for its rebates.
        "spread_bps": rounded(np.median(spreads or [0]))
        if instrument.cross_spread and not instrument.resting
        else None,
        "long_only": instrument.long_only,
    }


@dataclass(frozen=True)
class _Model:
    """One hold's regression, in units of each target's usual move."""

    hold: int
    columns: list[Column]
    regression: Regression
    risk: tuple[float, float]
    most_bps: Floats
    """For each firing, a bound on the move that it may be expected to make."""

    def for_target(self, target: str, inputs: set[Input], unit: float, costs: dict[str, Any]) -> TargetGain:
        kept = [
            at
            for at, (owner, ramp) in enumerate(self.columns)
            if owner in (_SHARED, target) and ramp.input in inputs
        ]
        covariance = self.regression.covariance[np.ix_(kept, kept)] * unit**2
        return TargetGain(
            hold=self.hold,
            ramps=tuple(self.columns[at][1] for at in kept),
            bps=tuple(map(rounded, self.regression.coefficients[kept] * unit)),
            covariance=tuple(tuple(map(rounded, row)) for row in covariance),
            risk_bps=(rounded(self.risk[0] * unit), rounded(self.risk[1] * unit)),
            **costs,
        )


class _Sample:
    """A row for each firing, and a column for each ramp that might explain what followed it."""

    def __init__(
        self, firings: Sequence[Firing], sizes: dict[str, float], valuer: Valuer, cluster_bars: int
    ) -> None:
        self._valuer = valuer
        trades = [(firing.time, valuer.columns[firing.target], 1, firing.direction) for firing in firings]
        times, *others = np.array(trades, np.int64).T
        self.signals = Batch(valuer.history.bars.times.searchsorted(times), *others)
        self._units = np.array([sizes[firing.target] for firing in firings]) / BPS
        self._market = np.array([market_size(firing.evidence) for firing in firings])
        self._clusters = _clusters(self.signals.rows, valuer, cluster_bars)
        self._columns, self._design = _design(firings, self._clusters)
        self._families = np.array(
            [bool(owner) + 2 * bool(ramp.input[1]) for owner, ramp in self._columns], int
        )

    def regress(self, hold: int, searches: int) -> _Model | None:
        signals = self.signals._replace(holds=self.signals.holds * hold)
        bps = self._valuer.gains(signals) * signals.directions
        rows = np.flatnonzero(np.isfinite(bps))
        moves, market = (bps / self._units)[rows], self._market[rows]
        if not moves.any():
            return None
        # A wild market makes wild outcomes, and each of them then counts for less.
        base, slope = _size_line(moves, market)
        scale = base + slope * market
        design = sparse.csr_array(sparse.diags_array(1 / scale) @ self._design[rows])
        clusters = self._clusters[rows]
        limits = beyond_chance(design, clusters, self._families, searches)
        found = stepwise(design, moves / scale, clusters, limits)
        columns = [self._columns[at] for at in found.columns]
        most = abs(self._design[:, found.columns]) @ np.abs(found.coefficients) * self._units
        return _Model(hold, columns, found, _size_line(found.residuals * scale, market), most)


def _clusters(rows: Indices, valuer: Valuer, cluster_bars: int) -> Integers:
    """Numbers the stretches of time within which outcomes overlap."""
    bars = valuer.history.bars
    # Under T+1, all of a day's purchases share the rest of that day and its night.
    if any(own.t_plus_1 for own in valuer.instruments) and cluster_bars < np.diff(bars.day_starts).max():
        return np.searchsorted(bars.day_starts, rows, side="right")
    return valuer.history.clock[rows] // cluster_bars


def _design(firings: Sequence[Firing], clusters: Integers) -> tuple[list[Column], Any]:
    seen: dict[Input, list[int]] = defaultdict(list)
    for row, firing in enumerate(firings):
        for name in firing.evidence:
            seen[name].append(row)
    targets, owners = np.unique([firing.target for firing in firings], return_inverse=True)
    columns: list[Column] = []
    cells: list[tuple[Any, Floats, Any]] = [(np.zeros(0, np.intp), np.zeros(0), [0])]
    for name, listed in sorted(seen.items()):
        rows = np.array(listed)[np.argsort(owners[listed], kind="stable")]
        values = np.array([firings[row].evidence[name] for row in rows.tolist()], float)
        largest = np.zeros(clusters.max() + 1)
        np.maximum.at(largest, clusters[rows], np.abs(values))
        for ramp in _ramps(name, np.sort(largest[np.unique(clusters[rows])])[::-1].tolist()):
            risen = np.abs(values) > ramp.low
            own, levels = rows[risen], ramp.level(values[risen])
            # A column that is seen in fewer clusters is never tried.
            if name[0] not in ("up", "down") and len(own) >= FEWEST_CLUSTERS:
                columns.append((_SHARED, ramp))
                cells.append((own, levels, [len(own)]))
            enough = (counts := np.bincount(owners[own], minlength=len(targets))) >= FEWEST_CLUSTERS
            columns += ((target, ramp) for target in targets[enough].tolist())
            cells.append((own[kept := enough[owners[own]]], levels[kept], counts[enough]))
    rows, levels, sizes = map(np.concatenate, zip(*cells, strict=True))
    return columns, sparse.csc_array(
        (levels, rows, sizes.cumsum()), shape=(len(firings), len(columns))
    ).tocsr()


def _ramps(name: Input, sizes: list[float]) -> list[Ramp]:
    """An input's ramps, lowest first, from its largest size in each cluster, in falling order.

    Knots are closest in the tail, and even the last has enough clusters above it to be measured.
    """
    start, growth = (_CURVES[name], 2**0.5) if name in _CURVES else (1.0, 2.0)
    found, above = {start}, float(FEWEST_CLUSTERS)
    while above < len(sizes):
        found.add(max(float(f"{sizes[int(above)]:.3g}"), start))
        above *= growth
    knots = sorted(found)
    if name in _CURVES:
        spans = {*pairwise(knots), *((low, knots[-1]) for low in knots[:-1])}
    else:  # That the rule fired at all, and how far beyond its threshold.
        spans = {(0.0, start), *((start, high) for high in knots[1:])}
    return [Ramp(name, low, high) for low, high in sorted(spans)]


def _size_line(values: Floats, market: Floats) -> tuple[float, float]:
    """The mean absolute value, as a base above zero and a slope of zero or more in the market's move."""
    sizes = np.abs(values)
    mean, centred = max(float(sizes.mean()), 1e-6), market - market.mean()
    slope = max(float(np.sum(centred * sizes) / (np.sum(centred**2) or 1)), 0.0)
    return max(mean - slope * float(market.mean()), mean / 4), slope
