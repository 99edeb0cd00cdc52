"""From counts of flips to p-values: for each pair, for the market, and refined where selection needs it.

Pairs are tested a block at a time. All that a decision about the whole market needs from a block is its
`Joint` and how many of its pairs have each count, so no step holds every pair.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, log_ndtr

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.research.fitting._spool import Records, Spool
from tailedge.research.kernel._scanner import FlipCounts, Scanner
from tailedge.research.kernel.pairs import ONE_PERCENT_Z
from tailedge.research.kernel.simd import BLOCK
from tailedge.research.settings import Method
from tailedge.research.stats._corrections import significant

COUNTS = np.dtype([("pair", np.int64), ("beyond", np.int32), ("flips", np.int32), ("bits", np.int8)])
"""For each pair: its number, how many of its flips were as extreme as the data, and `_bits` of its z."""
ESTIMATES = np.dtype(
    [*((name, float) for name in ("statistic", "sigma_up", "sigma_down", "z")), ("rows", int)]
)

_SECOND_ROUND = 4 * BLOCK
_LEAST_ROUND = 8 * BLOCK  # Of further flips. Fewer would cost less than listing the pair again.
_DULL = 0.12  # A pair stops after the first round if this share of the flips beat it,
_DULL_LEVELS = 2.4  # and this many times the level. That is five deviations from any chance of selection.
_WEAK = 60 / _SECOND_ROUND  # A pair stops after the second round at this share: p above about 3%.
# Stopping at a fixed count keeps a p-value valid, as Besag and Clifford showed. This one gives it to a third
# of itself, which in the far tail moves its z by less than a tenth.
_PRECISE = 10
_MOST_BITS = 64
_DOUBT = 0.001  # The chance on each side that a p-value lies outside the range that guides stopping.


def first_flips(method: Method) -> int:
    """The flips that every pair takes. The market test shares them, so they must resolve its level."""
    return _flips(method, BLOCK, 10)


def second_flips(method: Method) -> int:
    """The flips, counting the first round's, of a pair or a market that the first left in doubt."""
    return _flips(method, _SECOND_ROUND, 20)


def _flips(method: Method, least: int, at_the_level: int) -> int:
    if not method.adaptive:
        return method.permutations
    return min(method.permutations, _whole_blocks(max(least, at_the_level / _market_level(method))))


def _market_level(method: Method) -> float:
    return method.market_level * method.part("lambda")


class Joint(NamedTuple):
    """What the market tests need from some pairs: each figure as observed, and then under each flip."""

    largest: Floats
    """The largest |z|."""
    outliers: Indices
    """The count of pairs whose |z| is beyond the 1% point."""

    @classmethod
    def of(cls, found: FlipCounts) -> "Joint":
        sizes = np.abs(found.z)
        beyond = np.count_nonzero(sizes > ONE_PERCENT_Z)
        return cls(np.append(sizes.max(initial=0), found.largest), np.append(beyond, found.outliers))

    def merged(self, other: "Joint") -> "Joint":
        return Joint(np.maximum(self.largest, other.largest), self.outliers + other.outliers)

    @property
    def market_pvalue(self) -> float:
        """NaN without flips."""
        return _joint_pvalue(self.largest)

    @property
    def excess_pvalue(self) -> float:
        return _joint_pvalue(self.outliers)

    def in_doubt(self, method: Method) -> bool:
        """Whether the flips of the second round might put the market on the other side of its level."""
        flips = len(self.largest) - 1
        if flips >= second_flips(method):
            return False
        low, high = _range(np.array([np.count_nonzero(self.largest[1:] >= self.largest[0])]), flips)
        return bool(low[0] <= _market_level(method) <= high[0])


class Block(NamedTuple):
    counts: Records
    estimates: Records
    joint: Joint


class PValues:
    """The distinct outcomes among many pairs, and how many pairs have each."""

    def __init__(self, blocks: Iterable[Records], strict: bool) -> None:
        found = [np.unique(_keys(counts), return_counts=True) for counts in blocks]
        keys, pairs = (np.concatenate([np.zeros(0, np.int64), *(one[n] for one in found)]) for n in (0, 1))
        self._keys, which = np.unique(keys, return_inverse=True)
        self.pairs: Indices = np.bincount(which, pairs).astype(np.intp)
        self.flips, rest = np.divmod(self._keys, 1 << 32)
        self.beyond, self.bound = np.maximum(rest - _MOST_BITS, 0), 0.5 ** np.maximum(_MOST_BITS - rest, 0)
        taken = np.where(self.flips, self.flips + (not strict), np.nan)
        self.values: Floats = np.minimum((self.beyond + (not strict)) / taken, self.bound)
        """NaN without flips."""

    def places(self, counts: Records) -> Indices:
        """Where each pair's outcome is in `values`."""
        return np.searchsorted(self._keys, _keys(counts))

    def count(self, which: Flags) -> int:
        return int(self.pairs[which].sum())


def run_tests(scanner: Scanner, pairs: Indices, method: Method) -> tuple[Block, Floats]:
    """Estimate and test the numbered pairs of `scanner` as one block. The p-values come beside it."""
    counts, found, joint = first_rounds(scanner, pairs, method)
    if joint.in_doubt(method):
        joint = joint_flips(scanner, pairs, method)
    pvalues = refine([counts], method, lambda some, flips: more_flips(scanner, some, flips, method))
    return Block(counts, found, joint), pvalues.values[pvalues.places(counts)]


def first_rounds(scanner: Scanner, pairs: Indices, method: Method) -> Block:
    """Test each pair as far as can be done without knowing the others."""
    taken = first_flips(method)
    first = scanner.run(pairs, range(taken), method.estimator, joint=True)
    counts, found = np.zeros(len(pairs), COUNTS), np.empty(len(pairs), ESTIMATES)
    counts["pair"], counts["flips"] = pairs, taken
    counts["beyond"] = _beyond(first, method, taken)
    sides = first if method.estimator == 2 else scanner.run(pairs, range(0))
    found["statistic"] = (3 if method.estimator == 1 else 2) * (first.up - first.down)
    found["sigma_up"], found["sigma_down"], found["z"] = sides.up, sides.down, first.z
    found["rows"] = scanner.rows(pairs)

    if method.adaptive and (flips := second_flips(method)):
        active = np.arange(len(pairs))
        if flips > taken:
            dull = max(_DULL, _DULL_LEVELS * method.level)
            active = np.flatnonzero(counts["beyond"] < dull * taken)
            second = scanner.run(pairs[active], range(flips), method.estimator, joint=True)
            counts["beyond"][active], counts["flips"][active] = _beyond(second, method, flips), flips
            found["z"][active] = second.z
        if rest := _third_round(method):
            active = active[counts["beyond"][active] < _WEAK * flips]
            counts["beyond"][active] += more_flips(scanner, pairs[active], rest, method)
            counts["flips"][active] += len(rest)
        if method.is_wide:  # λ alone keeps the p-values that flips give.
            counts["bits"] = _bits(found["z"])
    return Block(counts, found, Joint.of(first))


def joint_flips(scanner: Scanner, pairs: Indices, method: Method) -> Joint:
    """The market test again, on the flips of the second round."""
    return Joint.of(scanner.run(pairs, range(second_flips(method)), method.estimator, joint=True))


def more_flips(scanner: Scanner, pairs: Indices, flips: range, method: Method) -> Indices:
    return _beyond(scanner.run(pairs, flips, method.estimator), method, len(flips))


def merged(joints: Iterable[Joint]) -> Joint:
    return reduce(Joint.merged, joints)


def refine(
    blocks: Spool | list[Records], method: Method, run: Callable[[Indices, range], Indices]
) -> PValues:
    """Give more flips, round by round, to the pairs whose selection is in doubt, and update their counts."""
    unused = _whole_blocks(_third_round(method).stop)
    while True:
        outcomes = PValues(blocks, method.strict_p_values)
        if not method.adaptive or not method.permutations:
            return outcomes
        if not (undecided := _undecided(outcomes, method)).any():
            return outcomes
        taken = outcomes.flips[undecided]
        extra = min(max(int(taken.min()), _LEAST_ROUND), method.max_permutations - int(taken.max()))
        places, pairs = [], []
        for counts in blocks:
            few = np.flatnonzero(counts["flips"] >= taken.min())
            places.append(few[undecided[outcomes.places(counts[few])]])
            pairs.append(counts["pair"][places[-1]])
        beyond = run(np.concatenate(pairs), range(unused, unused + extra))
        for number, more in enumerate(np.split(beyond, np.cumsum([len(own) for own in places])[:-1])):
            if len(more):
                counts = blocks[number]
                counts["beyond"][places[number]] += more
                counts["flips"][places[number]] += extra
                blocks[number] = counts
        unused = _whole_blocks(unused + extra)


def _third_round(method: Method) -> range:
    start = _whole_blocks(second_flips(method))
    return range(start, start + method.permutations - second_flips(method))


def _bits(z: Floats) -> Floats:
    """For a pair that no flip has reached, the p-value is at most one half to this power.

    Sums of random signs have lighter tails than the normal, so twice its tail stands in for millions of
    flips. A pair that this does not settle still gets them, since a short list's tail is far lighter.
    """
    return np.asarray(np.clip(np.floor(-log_ndtr(-np.abs(z)) / np.log(2)) - 2, 0, _MOST_BITS))


def _keys(counts: Records) -> Indices:
    outcomes = np.where(counts["beyond"], counts["beyond"], -counts["bits"]) + _MOST_BITS
    return np.asarray(counts["flips"].astype(np.int64) << 32 | outcomes)


def _beyond(counts: FlipCounts, method: Method, flips: int) -> Indices:
    if not method.strict_p_values:
        return counts.at_least
    # Where λ is 0 under every flip none is strictly above it, and the printed formula would give p = 0.
    return np.where((counts.up == counts.down) & (counts.above == 0), flips, counts.above)


def _joint_pvalue(figures: Floats | Indices) -> float:
    return float(np.count_nonzero(figures >= figures[0]) / len(figures)) if len(figures) > 1 else np.nan


def _range(beyond: Indices, flips: Indices | int) -> tuple[Floats, Floats]:
    """Where the p-value of infinitely many flips may lie."""
    low, high = np.array([_mean_range(count) for count in beyond.tolist()]).reshape(-1, 2).T
    return np.minimum(low / flips, 1), np.minimum(high / flips, 1)


@lru_cache(maxsize=10_000)
def _mean_range(count: int) -> tuple[float, float]:
    """Where the mean of a Poisson count may lie."""
    return float(gammaincinv(count, _DOUBT)) if count else 0.0, float(gammaincinv(count + 1, 1 - _DOUBT))


def _undecided(outcomes: PValues, method: Method) -> Flags:
    """Outcomes that are selected if every p-value is at the low end of its range, and not at the high end."""
    at_best, at_worst = (
        significant(
            np.minimum(end, outcomes.bound), method.correction, method.level_of("lambda"), outcomes.pairs
        )
        for end in _range(outcomes.beyond, outcomes.flips)
    )
    may_go_on = (outcomes.beyond < _PRECISE) & (outcomes.flips < method.max_permutations)
    return np.asarray(at_best & ~at_worst & may_go_on)


def _whole_blocks(flips: float) -> int:
    return int(-(-flips // BLOCK)) * BLOCK
