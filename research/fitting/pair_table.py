"""The table of every tested pair, held on disk as numbers and turned into rows a block at a time."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.core.instruments.products import product_of
from tailedge.core.jobs.memory import require_memory
from tailedge.core.jobs.progress import Progress, reported, silent
from tailedge.research.fitting._spool import Records, Spool
from tailedge.research.fitting.sample import Outline
from tailedge.research.settings import Method
from tailedge.research.stats._corrections import Corrected, corrected
from tailedge.research.stats._pvalues import PValues
from tailedge.research.stats._tail import exceedances

_BYTES_A_ROW = 450  # Of a DataFrame, while its blocks are being joined.


@dataclass(frozen=True)
class PairKeys:
    """What rows of a block can be chosen by. Leaders and targets are positions in the table's names."""

    row: Indices
    leader: Indices
    down: Indices
    target: Indices
    strength: Floats
    p_value: Floats
    significant: Flags

    def take(self, which: Flags | Indices) -> "PairKeys":
        return PairKeys(*(column[which] for column in vars(self).values()))


Choice = Callable[[PairKeys], Flags]


@dataclass(frozen=True, eq=False)
class PairTable:
    """Rows are labelled by their place in the whole table, whichever of them are asked for."""

    outline: Outline
    method: Method
    counts: Spool
    estimates: Spool
    pvalues: PValues
    extend: Callable[[pd.DataFrame, PairKeys, Records], pd.DataFrame] = lambda frame, *_: frame
    """Adds columns to some rows."""

    def __len__(self) -> int:
        return int(self.pvalues.pairs.sum())

    @cached_property
    def by_lambda(self) -> Corrected:
        """For each of `pvalues`."""
        return corrected(self.pvalues.values, self.pvalues.pairs, self.method, "lambda")

    @cached_property
    def by_horizon(self) -> tuple[Floats, Corrected]:
        """The p-values that are small enough to matter, in order, and last a 1 that stands for the rest."""
        level = max(self.method.level, self.method.market_level)
        small = [(own := block["horizon_p_value"])[own <= level] for block in self.estimates]
        values = np.append(np.sort(np.concatenate(small)), 1.0)
        copies = np.append(np.ones(len(values) - 1, np.intp), len(self) - len(values) + 1)
        return values, corrected(values, copies, self.method, "horizons")

    @property
    def has_horizons(self) -> bool:
        return self.method.horizons != (1,) and bool(len(self))

    @cached_property
    def significant(self) -> int:
        return sum(int(keys.significant.sum()) for keys, *_ in self._blocks())

    def strongest(self, most: int) -> PairKeys:
        """In order: significant pairs, then the rest; each by p-value, and at equal p-values by |λ|."""
        order = np.argsort(self.pvalues.values)
        enough = np.searchsorted(np.cumsum(self.pvalues.pairs[order]), most)
        bar = self.pvalues.values[order[enough]] if enough < len(order) else np.inf
        near = [
            vars(keys.take((keys.p_value <= bar) | keys.significant)).values() for keys, *_ in self._blocks()
        ]
        keys = PairKeys(*map(np.concatenate, zip(*near, strict=True)))
        return keys.take(np.lexsort((-np.abs(keys.strength), keys.p_value, ~keys.significant))[:most])

    def frames(self, progress: Progress = silent) -> Iterator[pd.DataFrame]:
        """The rows of each block. There is at least one frame, so that the columns are known."""
        blocks = reported(self._blocks(), len(self.counts), "Writing the pairs", progress)
        return (self._frame(*block) for block in blocks)

    def rows(self, choose: Choice | None = None) -> pd.DataFrame:
        """The chosen rows as one frame; by default all."""
        if choose is None:
            return pd.concat(self.frames(), ignore_index=True)
        chosen = [
            (*vars(keys.take(which)).values(), counts[which], estimates[which])
            for keys, counts, estimates in self._blocks()
            for which in [choose(keys)]
        ]
        *columns, counts, estimates = map(np.concatenate, zip(*chosen, strict=True))
        return self._frame(PairKeys(*columns), counts, estimates)

    def horizon_tests(self, estimates: Records) -> tuple[Flags, Floats]:
        """Which of these pairs pass the event study, and their q-values in it."""
        if not self.has_horizons:
            return np.zeros(len(estimates), np.bool_), np.ones(len(estimates))
        values, tests = self.by_horizon
        places = values.searchsorted(estimates["horizon_p_value"])
        return tests.passed[places], tests.q_values[places]

    def _blocks(self) -> Iterator[tuple[PairKeys, Records, Records]]:
        start = 0
        for counts, estimates in zip(self.counts, self.estimates, strict=True):
            rest, target = np.divmod(counts["pair"], len(self.outline.targets) or 1)
            places = self.pvalues.places(counts)
            passed = self.by_lambda.passed[places] | self.horizon_tests(estimates)[0]
            outcome = estimates["statistic"], self.pvalues.values[places], passed
            rows = np.arange(start, start := start + len(counts))
            yield PairKeys(rows, rest >> 1, rest & 1, target, *outcome), counts, estimates

    def _frame(self, keys: PairKeys, counts: Records, estimates: Records) -> pd.DataFrame:
        leaders, targets, products = self._names
        same_product = products[keys.leader] == products[len(leaders) + keys.target]
        columns = {
            "leader": leaders.take(keys.leader),
            "side": pd.Index(["up", "down"]).take(keys.down),
            "target": targets.take(keys.target),
            "lambda": keys.strength,
            "p_value": keys.p_value,
            "q_value": np.minimum(
                self.by_lambda.q_values[self.pvalues.places(counts)], self.horizon_tests(estimates)[1]
            ),
            "significant": keys.significant,
            "kind": pd.Index(["cross-product", "in-product"]).take(same_product.astype(int)),
            "effect": effects_of(np.sign(keys.strength).astype(int), keys.down),
            **{name: estimates[name] for name in ("z", "sigma_up", "sigma_down", "rows")},
            "exceedances": exceedances(estimates["rows"], self.method.tail_quantile),
            "permutations": counts["flips"].astype(np.intp),
        }
        return self.extend(pd.DataFrame(columns, pd.Index(keys.row)), keys, estimates)

    @cached_property
    def _names(self) -> tuple["pd.Index[str]", "pd.Index[str]", Indices]:
        """Leaders, targets, and a number for the product of each of them in turn."""
        leaders, targets = self.outline.leaders, self.outline.targets
        products = pd.Index([_product(name) for name in (*leaders, *targets)], tupleize_cols=False)
        names = [pd.Index(role, tupleize_cols=False) for role in (leaders, targets)]
        return names[0], names[1], products.factorize()[0]


def effects_of(directions: Indices, down: Indices) -> "pd.Index[str]":
    return pd.Index(["contrarian", "none", "co-directional"]).take(directions * (1 - 2 * down) + 1)


def require_room_for_table(pairs: int, remedy: str) -> None:
    require_memory(pairs * _BYTES_A_ROW, f"A DataFrame of {pairs:,} pairs", remedy)


def _product(name: Hashable) -> Hashable:
    """Two delivery months of one commodity are one product."""
    product = product_of(name) if isinstance(name, str) else None
    return (product.exchange, product.code) if product else name
