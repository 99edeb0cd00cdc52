"""The tasks that a test of every pair is cut into. Each may run on any worker, and in any order."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tailedge.research.fitting._placebo import shift_targets
from tailedge.research.fitting.sample import Sample
from tailedge.research.kernel._scanner import Scanner, Series
from tailedge.research.kernel.entries import Indices
from tailedge.research.settings import Method
from tailedge.research.stats._pvalues import (
    Adaptive,
    Block,
    FlipPlan,
    Joint,
    first_rounds,
    joint_flips,
    more_flips,
    run_tests,
)
from tailedge.research.stats._tail import exceedances

RAW_LEVEL = 0.01
_PLACEBO_FLIPS = 1024


@dataclass(frozen=True)
class Outline:
    """All of a sample but its values. A pair's number counts through leaders, then sides, then targets."""

    leaders: tuple[Hashable, ...]
    targets: tuple[Hashable, ...]
    own_leaders: bool
    rows: int
    lag: int
    thinning: int
    set_aside: dict[str, str]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.leaders), 2, len(self.targets)


class PlaceboCount(NamedTuple):
    pairs: int
    below: int
    """Pairs under a raw p-value of 1%."""
    joint: Joint
    unit: str


class MarketJob:
    """What a job has computed is not sent with it: a worker's copy computes its own."""

    def __init__(self, sample: Sample, method: Method, threads: int | None) -> None:
        self._given, self.method, self.threads = sample, method, threads

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def sample(self) -> Sample:
        return self._given

    @cached_property
    def _scanner(self) -> Scanner:
        return self._new_scanner(self.sample.leader_values, self.sample.targets.values)

    def outline(self, _: None = None) -> Outline:
        sample = self.sample
        size = len(sample.timeline.ids), sample.lag, sample.thinning
        return Outline(sample.leaders, sample.targets.names, sample.own_leaders, *size, sample.set_aside)

    def first_rounds(self, task: tuple[range, FlipPlan]) -> tuple[Block, int]:
        """Test some leaders against every target, and count their pairs that share too few rows."""
        leaders, plan = task
        pairs, untested = self._testable(self._scanner, leaders, slice(None))
        return first_rounds(self._scanner, pairs, plan), untested

    def joint_flips(self, task: tuple[range, FlipPlan]) -> Joint:
        leaders, plan = task
        return joint_flips(self._scanner, self._testable(self._scanner, leaders, slice(None))[0], plan)

    def more_flips(self, task: tuple[Indices, range, FlipPlan]) -> Indices:
        return more_flips(self._scanner, *task)

    def placebo(self, task: tuple[range, slice]) -> PlaceboCount:
        leaders, targets = task
        shifted, unit = shift_targets(self.sample.targets.values[targets], self.sample.timeline)
        scanner = self._new_scanner(self.sample.leader_values, shifted)
        pairs, _ = self._testable(scanner, leaders, targets)
        plan = FlipPlan(_PLACEBO_FLIPS, self.method.estimator, self.method.strict_p_values)
        found = run_tests(scanner, pairs, plan)
        return PlaceboCount(len(pairs), int(np.count_nonzero(found.pvalue < RAW_LEVEL)), found.joint, unit)

    def _new_scanner(self, leaders: Series, targets: Any) -> Scanner:
        quantile, ids = self.method.tail_quantile, self.sample.timeline.ids
        options: dict[str, Any] = {"seed": self.method.seed, "row_ids": ids, "threads": self.threads}
        return Scanner(leaders, targets, (quantile, quantile), signs=(1, -1), **options)

    def _testable(self, scanner: Scanner, leaders: range, targets: slice) -> tuple[Indices, int]:
        sample, names = self.sample, self.sample.targets.names[targets]
        pairs = np.add.outer(np.array(leaders, np.intp) * 2 * len(names), np.arange(2 * len(names))).ravel()
        if sample.lag == 0 and sample.own_leaders:
            others = [[sample.leaders[at] != target for target in names] for at in leaders]
            pairs = pairs[np.repeat(np.array(others, bool), 2, axis=0).ravel()]
        enough = exceedances(scanner.rows(pairs), self.method.tail_quantile) >= self.method.min_exceedances
        return pairs[enough], int(np.count_nonzero(~enough))


def flip_plan(method: Method) -> FlipPlan:
    adaptive = Adaptive(method.correction, method.level, method.max_permutations, method.market_level)
    return FlipPlan(
        method.permutations, method.estimator, method.strict_p_values, adaptive if method.adaptive else None
    )
