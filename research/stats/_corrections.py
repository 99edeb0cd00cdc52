"""Corrections for testing many pairs at once."""

from functools import lru_cache
from typing import Any, NamedTuple, get_args, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import choice, numbers, shaped_like
from tailedge.core.bars import Flags, Floats, Indices
from tailedge.errors import InputError
from tailedge.research.settings import Correction, Family, Method

_TERMS_AT_ONCE = 1 << 22


@overload
def adjust_pvalues(pvalues: pd.DataFrame, method: Correction = ...) -> pd.DataFrame: ...
@overload
def adjust_pvalues(pvalues: "pd.Series[Any]", method: Correction = ...) -> "pd.Series[Any]": ...
@overload
def adjust_pvalues(pvalues: ArrayLike, method: Correction = ...) -> Floats: ...
def adjust_pvalues(pvalues: Any, method: Correction = "bh") -> Any:
    """Adjust p-values so that each can be compared with the level directly.

    Parameters
    ----------
    pvalues
        One family of tests, in any shape. The result has the same shape, and the same labels.
    method
        `bonferroni` and `holm` bound the chance of any false finding. `bh` (Benjamini-Hochberg) and `by`
        (Benjamini-Yekutieli, valid under any dependence) bound the expected share of false findings.
        The paper's "Benjamini-Hochberg" is `by`.

    Examples
    --------
    >>> adjust_pvalues([0.01, 0.02, 0.5], "holm")
    array([0.03, 0.04, 0.5 ])
    """
    choice("method", method, get_args(Correction))
    values = numbers("pvalues", pvalues)
    if values.min() < 0 or values.max() > 1:
        raise InputError(f"pvalues run from {values.min()} to {values.max()}. They must lie from 0 to 1.")
    return shaped_like(pvalues, adjusted(values.ravel(), method))


def adjusted(pvalues: Floats, method: Correction, copies: Indices | None = None) -> Floats:
    """`adjust_pvalues` for a checked series, which may be empty. `copies` tests share each p-value."""
    order = np.argsort(pvalues, kind="stable")
    shared = np.ones(len(order), np.intp) if copies is None else copies[order]
    # Equal p-values all end up at the value of the first of them for Holm, and of the last for the others.
    ranks = np.cumsum(shared) - (shared - 1) * (method == "holm")
    scaled = pvalues[order] * _factors(int(shared.sum()), ranks, method)
    stepped = np.maximum.accumulate(scaled) if method == "holm" else np.minimum.accumulate(scaled[::-1])[::-1]
    result = np.empty(len(pvalues))
    result[order] = np.minimum(stepped, 1.0)
    return result


def significant(pvalues: Floats, method: Correction, level: float, copies: Indices | None = None) -> Flags:
    """Which tests pass. Uncorrected p-values must be strictly under the level, as in the paper."""
    return pvalues < level if method == "none" else adjusted(pvalues, method, copies) <= level


def expected_by_chance(tests: int, found: int, method: Correction, level: float) -> float:
    """How many of `tests` true nulls would pass the bar that the last of `found` findings had to pass."""
    return float(tests * level / _factors(tests, np.array([max(found, 1)]), method)[0]) if tests else 0.0


class Corrected(NamedTuple):
    """One family of tests, judged by its share of the whole search's level."""

    passed: Flags
    q_values: Floats
    market_p_value: float
    """Against "none of these has an effect", by Simes' test."""


def corrected(pvalues: Floats, copies: Indices | None, method: Method, family: Family) -> Corrected:
    correction: Correction = "by" if method.correction == "none" else method.correction
    q_values, simes = (adjusted(pvalues, one, copies) / method.part(family) for one in (correction, "bh"))
    passed = significant(pvalues, method.correction, method.level_of(family), copies)
    return Corrected(passed, np.minimum(q_values, 1), float(simes.min(initial=1)))


def next_bar(tests: int, found: int, method: Method, family: Family) -> float:
    """The p-value that one more of a family's tests must reach, beside `found` that have passed."""
    return (
        expected_by_chance(tests, min(found + 1, tests), method.correction, method.level_of(family)) / tests
    )


def _factors(tests: int, ranks: Indices, method: Correction) -> Floats:
    """What the p-values of these ranks are multiplied by. The smallest has rank 1."""
    if method in ("none", "bonferroni"):
        return np.full(len(ranks), 1.0 if method == "none" else float(tests))
    if method == "holm":
        return (tests + 1 - ranks).astype(float)
    return tests / ranks * (_harmonic(tests) if method == "by" else 1.0)


@lru_cache
def _harmonic(terms: int) -> float:
    starts = range(1, terms + 1, _TERMS_AT_ONCE)
    return float(sum(np.sum(1 / np.arange(at, min(at + _TERMS_AT_ONCE, terms + 1))) for at in starts))
