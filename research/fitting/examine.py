"""Test every pair of a sample, and say what was found: the table, the summary and the warnings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.bars import Indices
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.jobs.runner import InProcess, Runner, run_each, run_one
from tailedge.core.notices import Doubt, Limit, Note
from tailedge.research.fitting._market_job import RAW_LEVEL, MarketJob
from tailedge.research.fitting._spool import Spool, require_spool
from tailedge.research.fitting.pair_table import PairTable
from tailedge.research.fitting.sample import Outline
from tailedge.research.fitting.wording import market_card
from tailedge.research.kernel._scanner import LISTING_WORK
from tailedge.research.settings import Method
from tailedge.research.stats._corrections import expected_by_chance, next_bar, significant
from tailedge.research.stats._pvalues import Joint, first_flips, merged, refine

_TASK_WORK = 8e10  # Pairs times tail rows times flips in one task: a second or two.
_TASK_PAIRS = 100_000
_TASK_SERIES = 128
_TASKS_ON_A_CLUSTER = 16  # At the least, so that a small market too is spread.
_SPOOLED_BYTES_A_PAIR = 109
_PLACEBO_PAIRS = 200_000  # With more, every target is tested against a share of the leaders.
_PLACEBO_ALARM = 0.01  # The chance that a sound test is warned about.
_NAMES_IN_WARNING = 8

SET_ASIDE = Limit("symbols set aside", "Set aside: {symbols}.")
_UNTESTED = Note("untested pairs", "{count:,} pairs share too few rows and were not tested.")
# The headline of a fit says these three, and a backtest tests the rules on other days.
_NO_PAIRS = Note("nothing tested", "No pair could be tested, so this says nothing about the market.")
_TESTS_DIFFER = Note(
    "the two market tests",
    "Benjamini-Yekutieli rejects, but the test on shared flips does not (p = {p:.3f}). One p-value "
    "estimated as 0 is enough to reject.",
)
_MAYBE_CHANCE = Note(
    "the market test",
    "The market test does not reject (p = {p:.3f}), so the significant pairs may all be chance.",
)


@dataclass(frozen=True, eq=False, repr=False)
class MarketResult:
    """A test of the Efficient Tail Hypothesis on every pair of a market.

    Attributes
    ----------
    pairs
        One row for each pair that could be tested.
    summary
        Counts, the market's verdict and the placebo, in plain values.
    set_aside
        The reason for each series that was not tested.
    """

    pairs: pd.DataFrame
    summary: dict[str, Any]
    warnings: tuple[str, ...]
    set_aside: dict[str, str]

    def __repr__(self) -> str:
        verdict = "rejected" if self.summary["rejected"] else "not rejected"
        found = f"{self.summary['significant']:,} of {self.summary['pairs']:,} pairs significant"
        return f"<{type(self).__name__}: {found}, hypothesis {verdict}>"

    def _repr_html_(self) -> str:
        return market_card(self.summary, self.pairs, self.warnings)

    def to_frame(self) -> pd.DataFrame:
        """A copy of `pairs`."""
        return self.pairs.copy()


def examine(
    run: Runner[MarketJob],
    method: Method,
    *,
    placebo: bool,
    progress: Progress,
    shared_p_value: Callable[[], float] = lambda: 1.0,
) -> tuple[PairTable, dict[str, Any]]:
    """Test the job's pairs one by one and together. No result depends on how they are cut into tasks.

    `shared_p_value` gives the market test of the shared effects. It is called after the pairs are tested.
    """
    outline = run_one(run, MarketJob.outline, None)
    table, joint, untested, targets = _test_pairs(run, outline, method, progress)
    summary = _summary(table, joint.market_pvalue, shared_p_value(), method)
    summary["placebo"] = _placebo(run, outline, progress) if placebo and len(table) else None
    summary |= {
        "assets": len({*outline.targets, *(outline.leaders if outline.own_leaders else ())}),
        "targets": targets,
        "rows": outline.rows,
        "lag": outline.lag,
        "thinning": outline.thinning,
        "untested_pairs": untested,
        "set_aside": {name: str(reason) for name, reason in outline.set_aside.items()},
        "settings": method.to_json(),
    }
    summary["warnings"] = list(_warnings(summary, method))
    return table, summary


def estimate(job: MarketJob) -> pd.DataFrame:
    """The pair table without any test."""
    job = MarketJob(job.sample, replace(job.method, permutations=0), job.threads)
    table = _test_pairs(InProcess(job), job.outline(), job.method, silent)[0]
    return table.rows().drop(columns=["p_value", "q_value", "significant", "z", "permutations"])


def _test_pairs(
    run: Runner[MarketJob], outline: Outline, method: Method, progress: Progress
) -> tuple[PairTable, Joint, int, int]:
    """The table, the market test, the pairs that share too few rows, and the targets with a tested pair."""
    leaders, a_leader = len(outline.leaders), 2 * max(len(outline.targets), 1)
    require_spool(leaders * a_leader * _SPOOLED_BYTES_A_PAIR, f"Testing {leaders * a_leader:,} pairs")

    def task_size(pairs: int, flips: int) -> int:
        work = ((1 - method.tail_quantile) * outline.rows + 25) * (flips + LISTING_WORK)
        spread = pairs / _TASKS_ON_A_CLUSTER if run.is_remote else pairs
        return int(min(_TASK_WORK / work, _TASK_PAIRS, spread))

    step = int(np.clip(task_size(leaders * a_leader, first_flips(method)) // a_leader, 1, _TASK_SERIES))
    tasks = [range(leaders)[at : at + step] for at in range(0, max(leaders, 1), step)]
    counts, estimates, untested, tested = Spool(), Spool(), 0, np.zeros(a_leader // 2, bool)

    def first_rounds() -> Iterator[Joint]:
        nonlocal untested
        for number, (block, left_out) in run_each(run, _first_rounds, tasks, "Testing pairs", progress):
            counts[number], estimates[number] = block.counts, block.estimates
            tested[block.counts["pair"] % len(tested)] = True
            untested += left_out
            yield block.joint

    def more_flips(pairs: Indices, flips: range) -> Indices:
        # A task of fewer pairs than a machine has threads still fills them, since it is cut by flips too.
        size = max(task_size(len(pairs), len(flips)), 1)
        new_series = np.flatnonzero(np.diff(pairs // a_leader, prepend=-1))[::_TASK_SERIES]
        cuts = np.union1d(np.arange(0, len(pairs), size), new_series)[1:]
        parts = [(part, flips) for part in np.split(pairs, cuts)]
        beyond = dict(run_each(run, MarketJob.more_flips, parts, "Refining p-values", progress))
        return np.concatenate([beyond[number] for number in range(len(parts))])

    joint = merged(first_rounds())
    if joint.in_doubt(method):
        again = run_each(run, MarketJob.joint_flips, tasks, "Settling the market test", progress)
        joint = merged(part for _, part in again)
    pvalues = refine(counts, method, more_flips)
    return PairTable(outline, method, counts, estimates, pvalues), joint, untested, int(tested.sum())


def _first_rounds(job: MarketJob, leaders: range) -> Any:
    return job.first_rounds(leaders)  # A fit's job adds columns.


def _summary(table: PairTable, by_flips: float, shared: float, method: Method) -> dict[str, Any]:
    """Each family of tests has its share of the market's level, and any one of them can reject."""
    pairs, pvalues, passed, part = len(table), table.pvalues, table.significant, method.part("lambda")
    others = min(shared, table.by_horizon[1].market_p_value if table.has_horizons else 1.0)
    market_pvalue = min(by_flips / part, others)
    by_max = bool(pairs and market_pvalue <= method.market_level)
    by_by = bool(significant(pvalues.values, "by", method.market_level * part, pvalues.pairs).any())
    by_by |= others <= method.market_level
    return {
        "pairs": pairs,
        "significant": passed,
        "expected_by_chance": expected_by_chance(pairs, passed, method.correction, method.level),
        "below_1_percent": pvalues.count(pvalues.values < RAW_LEVEL),
        "below_1_percent_by_chance": pairs * RAW_LEVEL,
        "market_p_value": market_pvalue if pairs else None,
        "market_level": method.market_level,
        "market_test": method.market_test,
        "rejected": by_max if method.market_test == "max" else by_by,
        "rejected_by_max": by_max,
        "rejected_by_by": by_by,
    }


def _placebo(run: Runner[MarketJob], outline: Outline, progress: Progress) -> dict[str, Any] | None:
    leaders, targets = len(outline.leaders), len(outline.targets)
    some = range(leaders)[:: -(-2 * leaders * targets // _PLACEBO_PAIRS)]
    tasks = [
        (some[first : first + _TASK_SERIES], slice(at, at + _TASK_SERIES))
        for at in range(0, targets, _TASK_SERIES)
        for first in range(0, len(some), _TASK_SERIES)
    ]
    parts = [part for _, part in run_each(run, MarketJob.placebo, tasks, "Placebo", progress)]
    pairs, below = sum(part.pairs for part in parts), sum(part.below for part in parts)
    if not pairs:
        return None
    joint = merged(part.joint for part in parts)
    return {
        "pairs": pairs,
        "below_1_percent": below,
        "share": below / pairs,
        "p_value": joint.excess_pvalue,
        "market_p_value": joint.market_pvalue,
        "shift": parts[0].unit,
        # A sound test is over its level half the time, so the excess must be beyond chance too.
        "warned": below > RAW_LEVEL * pairs and joint.excess_pvalue <= _PLACEBO_ALARM,
    }


def _warnings(summary: dict[str, Any], method: Method) -> Iterator[str]:
    if unfit := [f"{name} ({reason})" for name, reason in summary["set_aside"].items()]:
        rest = len(unfit) - _NAMES_IN_WARNING
        named = "; ".join(unfit[:_NAMES_IN_WARNING]) + f"; and {rest:,} more" * (rest > 0)
        yield SET_ASIDE(symbols=named)
    if summary["untested_pairs"]:
        yield _UNTESTED(count=summary["untested_pairs"])
    if not summary["pairs"]:
        yield _NO_PAIRS()
        return
    if (placebo := summary["placebo"]) and placebo["warned"]:
        remedy = "Use research.margins: rank" if method.margins != "rank" else "Do not rely on marginal pairs"
        yield Doubt(
            "placebo",
            "The placebo found {share:.1%} of pairs under p = 0.01 where chance gives 1%, with targets "
            "shifted by whole {shift}. P-values are too small on this data. {remedy}.",
        )(share=placebo["share"], shift=placebo["shift"], remedy=remedy)
    if summary["rejected"] and not summary["rejected_by_max"]:
        yield _TESTS_DIFFER(p=summary["market_p_value"])
    elif summary["significant"] and not summary["rejected_by_max"]:
        yield _MAYBE_CHANCE(p=summary["market_p_value"])
    yield from _too_few_flips(summary["pairs"], method)


def _too_few_flips(pairs: int, method: Method) -> Iterator[str]:
    if 1 / (method.permutations + 1) > method.market_level * method.part("lambda"):
        yield Doubt(
            "too few flips for the market",
            "With {flips:,} flips the market's p-value cannot reach {level}. Raise research.permutations.",
        )(flips=method.permutations, level=method.market_level)
    deepest = max(method.permutations, method.max_permutations * method.adaptive)
    counted = not (method.strict_p_values or (method.adaptive and method.is_wide))
    if counted and 1 / (deepest + 1) > next_bar(pairs, 0, method, "lambda"):
        key = "max_permutations" if method.adaptive else "permutations"
        yield Doubt(
            "too few flips for a pair",
            "With {flips:,} flips a single pair among {pairs:,} cannot be significant, however strong. "
            "Raise research.{key}.",
        )(flips=deepest, pairs=pairs, key=key)
