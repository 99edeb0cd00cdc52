"""What lies behind each rule on one target: the market, the target's own last move, or some leader."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from tailedge.core.bars import Floats
from tailedge.research.effects.moves import Bet, Moves
from tailedge.research.kernel.events import BLOCK_HOLDS
from tailedge.research.stats.stepwise import stepwise

_CLIP = 5  # In expected sizes. Like the test of λ, the search must not hang on a few wild bars.
_LEAST_EXPLAINED = 0.1  # Of a rule's gain. Selection inflates a weak rule's gain several times over.
_OWN_SHARE = 1 / 3  # A leader that explains this much of its own rule is not outvoted by the market.
_PLAIN_LEVEL = 0.5
_CLUSTERS = 2000


class Tracer:
    """Finds the causes of a target's next move by stepwise regression. `level` is for one pair."""

    def __init__(self, moves: Moves, level: float, hold: int) -> None:
        self._moves, self._level = moves, level
        self._curve, self._market_level = moves.curve(moves.market), level
        # A market that plainly leads itself need not prove it anew for every target.
        if self._explain(moves.market, [], hold)[0]:
            self._market_level = _PLAIN_LEVEL

    def trace(self, rules: Sequence[Bet], leaders: Sequence[int], hold: int) -> list[Bet | None]:
        """For each rule on one target, the same bet on the series that accounts for most of its gain.

        That is the market, the target or one of `leaders`. A rule that none accounts for has None.
        """
        moves, target = self._moves, rules[0].target
        forecasts, outcome = self._explain(target, sorted({target, *leaders} - {moves.market}), hold)

        def cause_of(rule: Bet) -> Bet | None:
            rows = moves.triggers(rule)
            parts = {series: rule.direction * float(own[rows].sum()) for series, own in forecasts.items()}
            explained = sum(part for part in parts.values() if part > 0)
            if explained <= _LEAST_EXPLAINED * abs(outcome[rows].sum()):
                return None
            if parts.get(rule.leader, 0.0) >= _OWN_SHARE * explained:
                return rule
            cause = max(parts, key=parts.__getitem__)
            return rule._replace(leader=cause, side=1 if np.nansum(moves.values[cause, rows]) > 0 else -1)

        return [cause_of(rule) for rule in rules]

    def _explain(self, target: int, leaders: Sequence[int], hold: int) -> tuple[dict[int, Floats], Floats]:
        """Each series' part of the target's next move on every bar, and that move. Both are weighted."""
        moves = self._moves
        blocks = [(moves.market, self._curve, self._market_level)]
        blocks += [(series, moves.tails(series), self._level) for series in leaders]
        # A series' terms share its level.
        terms = [(series, term, level / len(own)) for series, own, level in blocks for term in own]
        design, outcome, weights = moves.regression(target, [term for _, term, _ in terms], hold)
        clusters = np.arange(len(outcome)) // max(len(outcome) // _CLUSTERS, BLOCK_HOLDS * hold)
        outcome = outcome.clip(-_CLIP, _CLIP)
        limits = -ndtri(np.array([1.0, *(level for *_, level in terms)]) / 2)  # The constant always enters.
        found = stepwise(np.ascontiguousarray(design.T), outcome, clusters, limits)
        parts: dict[int, Floats] = {}
        for column, slope in zip(found.columns, found.coefficients, strict=True):
            if column:
                series = terms[column - 1][0]
                parts[series] = parts.get(series, 0.0) + slope * design[column] * weights
        return parts, outcome * weights
