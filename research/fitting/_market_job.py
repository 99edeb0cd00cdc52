"""The tasks that a test of every pair is cut into. Each may run on any worker, and in any order."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Indices
from tailedge.research.fitting._placebo import shift_targets
from tailedge.research.fitting.sample import Outline, Sample
from tailedge.research.kernel._scanner import Scanner, Series
from tailedge.research.settings import Method
from tailedge.research.stats._pvalues import Block, Joint, first_rounds, joint_flips, more_flips, run_tests
from tailedge.research.stats._tail import exceedances

RAW_LEVEL = 0.01
_PLACEBO_FLIPS = 1024


class PlaceboCount(NamedTuple):
    pairs: int
    below: int
    """Pairs under a raw p-value of 1%."""
    joint: Joint
    unit: str


class MarketJob:
    """What a job has computed is not sent with it: a worker's copy computes its own."""

    def __init__(self, sample: Sample, method: Method, threads: int | None) -> None:
        self.sample, self.method, self.threads = sample, method, threads

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    @cached_property
    def _scanner(self) -> Scanner:
        return self._new_scanner(self.sample.leaders, self.sample.targets)

    def outline(self, _: None = None) -> Outline:
        return self.sample.outline

    def first_rounds(self, leaders: range) -> tuple[Block, int]:
        """Test some leaders against every target, and count their pairs that share too few rows."""
        pairs, untested = self._testable(self._scanner, leaders, slice(None))
        return first_rounds(self._scanner, pairs, self.method), untested

    def joint_flips(self, leaders: range) -> Joint:
        return joint_flips(self._scanner, self._testable(self._scanner, leaders, slice(None))[0], self.method)

    def more_flips(self, task: tuple[Indices, range]) -> Indices:
        return more_flips(self._scanner, *task, self.method)

    def placebo(self, task: tuple[range, slice]) -> PlaceboCount:
        leaders, targets = task
        shifted, unit = shift_targets(self.sample.targets[targets], self.sample.timeline)
        scanner = self._new_scanner(self.sample.leaders, shifted)
        pairs, _ = self._testable(scanner, leaders, targets)
        found, pvalues = run_tests(
            scanner, pairs, replace(self.method, permutations=_PLACEBO_FLIPS, adaptive=False)
        )
        return PlaceboCount(len(pairs), int(np.count_nonzero(pvalues < RAW_LEVEL)), found.joint, unit)

    def _new_scanner(self, leaders: Series, targets: Any) -> Scanner:
        quantile, ids = self.method.tail_quantile, self.sample.timeline.ids
        options: dict[str, Any] = {"seed": self.method.seed, "row_ids": ids, "threads": self.threads}
        return Scanner(leaders, targets, (quantile, quantile), signs=(1, -1), **options)

    def _testable(self, scanner: Scanner, leaders: range, targets: slice) -> tuple[Indices, int]:
        outline, names = self.sample.outline, self.sample.outline.targets[targets]
        pairs = np.add.outer(np.array(leaders, np.intp) * 2 * len(names), np.arange(2 * len(names))).ravel()
        if outline.lag == 0 and outline.own_leaders:
            others = [[outline.leaders[at] != target for target in names] for at in leaders]
            pairs = pairs[np.repeat(np.array(others, bool), 2, axis=0).ravel()]
        enough = exceedances(scanner.rows(pairs), self.method.tail_quantile) >= self.method.min_exceedances
        return pairs[enough], int(np.count_nonzero(~enough))
