"""The symmetric Pareto law with unit scale and shape 2: the common scale of all margins."""

from typing import Any

import numpy as np
from scipy.stats import rv_continuous

_SHIFT = np.sqrt(2)


class _SymmetricPareto(rv_continuous):
    """The law with P(X > x) = P(X < −x) = (x + √2)⁻² for x ≥ 0, as a `scipy.stats` distribution.

    Examples
    --------
    >>> float(symmetric_pareto.cdf(symmetric_pareto.ppf(0.99)).round(6))
    0.99
    """

    def _pdf(self, x: Any, *_: Any) -> Any:
        return 2 * (np.abs(x) + _SHIFT) ** -3.0

    def _cdf(self, x: Any, *_: Any) -> Any:
        tail = (np.abs(x) + _SHIFT) ** -2.0
        return np.where(x > 0, 1 - tail, tail)

    def _sf(self, x: Any, *_: Any) -> Any:
        return self._cdf(-x)

    def _ppf(self, q: Any, *_: Any) -> Any:
        return np.sign(q - 0.5) * (np.minimum(q, 1 - q) ** -0.5 - _SHIFT)

    def _isf(self, q: Any, *_: Any) -> Any:
        return -self._ppf(q)

    def _stats(self, *_: Any, **__: Any) -> Any:
        return 0.0, np.inf, np.nan, np.nan


symmetric_pareto = _SymmetricPareto(name="symmetric_pareto")
"""A `scipy.stats` distribution with P(X > x) = P(X < −x) = (x + √2)⁻² for x ≥ 0: the scale of all margins."""
