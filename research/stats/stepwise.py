"""Stepwise least squares with standard errors that allow for clusters of rows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tailedge.core.bars import Floats

FEWEST_CLUSTERS = 10
"""A column that is seen in fewer has no standard error to be trusted."""
_LEAST_T = 2.0
_LEAST_NEW_SHARE = 0.02  # Of a column's squares, which the chosen columns must leave unexplained.

Integers = NDArray[np.int64]


class Regression(NamedTuple):
    columns: list[int]
    coefficients: Floats
    covariance: Floats
    residuals: Floats


def beyond_chance(design: Any, clusters: Integers, families: Integers, searches: int = 1) -> Floats:
    """The t that each column must reach: among n of a family the best by chance has about √(2 log n).

    That is Donoho and Johnstone's universal threshold. `families` numbers each column's from 0, and
    `searches` multiplies each n, where the regression is one of several that are tried.
    """
    sizes = np.maximum(np.bincount(families, _seen_enough(design, clusters)), 1)[families]
    return np.asarray(np.maximum(np.sqrt(2 * np.log(searches * sizes)), _LEAST_T))


def stepwise(design: Any, y: Floats, clusters: Integers, limits: Floats) -> Regression:
    """Add the column that explains most while any is significant, and drop one that stops being so.

    Parameters
    ----------
    design
        A NumPy or SciPy sparse array with a row for each value of `y`. No constant is added.
    clusters
        For each row, a number from 0. Rows of one cluster may share their errors.
    limits
        For each column, the t that it must reach.
    """
    untried = _seen_enough(design, clusters)
    moments, squares = y @ design, (design**2).sum(axis=0)
    chosen: list[int] = []
    terms, products = np.zeros((0, len(y))), np.zeros((0, len(limits)))
    while True:
        inverse = np.linalg.inv(products[:, chosen])
        coefficients = inverse @ moments[chosen]
        residuals = y - coefficients @ terms
        scores = _by_cluster(residuals, design, clusters)
        influence = scores[:, chosen] @ inverse
        covariance = influence.T @ influence

        shortfall = limits[chosen] * np.sqrt(covariance.diagonal()) / np.abs(coefficients)
        if chosen and shortfall.max() > 1:
            del chosen[worst := shortfall.argmax()]
            terms, products = np.delete(terms, worst, 0), np.delete(products, worst, 0)
            continue
        # The score test of each other column, given the chosen ones.
        new = squares - np.einsum("ij,ij->j", products, inverse @ products)
        at = np.flatnonzero(untried & (new > _LEAST_NEW_SHARE * squares))
        explained = scores.sum(axis=0)[at] ** 2 / new[at]
        passing = explained > limits[at] ** 2 * (scores**2).sum(axis=0)[at] / squares[at]
        if not passing.any():
            return Regression(chosen, coefficients, covariance, residuals)
        chosen.append(int(at[passing][explained[passing].argmax()]))
        untried[chosen[-1]] = False
        terms = np.vstack([terms, design @ (np.arange(len(limits)) == chosen[-1])])
        products = np.vstack([products, terms[-1] @ design])


def _seen_enough(design: Any, clusters: Integers) -> Any:
    return (_by_cluster(np.ones(len(clusters)), abs(design), clusters) > 0).sum(axis=0) >= FEWEST_CLUSTERS


def _by_cluster(weights: Floats, design: Any, clusters: Integers) -> Any:
    return sparse.csc_array((weights, clusters, np.arange(len(clusters) + 1))).tocsr() @ design
