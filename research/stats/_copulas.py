"""The paper's simulated pairs (section 4.1): a tail-dependent copula, mixed with its own reflection."""

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from tailedge.core.arguments import choice, count
from tailedge.core.bars import Floats
from tailedge.errors import InputError
from tailedge.research.stats._pareto import symmetric_pareto

Copula = Literal["gumbel", "t"]

_SMALLEST = 2.0**-53  # Uniforms are kept this far from 0 and 1, where the Pareto quantile is infinite.


def simulate_mixture(
    copula: Copula, parameter: float, n: int = 10_000, phi: float = 0.7, *, seed: int = 0
) -> pd.DataFrame:
    """Draw independent pairs whose directional tail dependence is set by `phi`.

    (U, V) comes from the copula, and V is replaced by 1 − V with probability 1 − `phi`. So λ is zero at
    `phi` = 0.5, and positive above it wherever the copula has upper tail dependence.

    Parameters
    ----------
    copula
        `gumbel`, or `t` for Student's t with 4 degrees of freedom.
    parameter
        Gumbel's θ, at least 1; or the t copula's correlation ρ.

    Returns
    -------
    pandas.DataFrame
        Uniform margins `u, v`, and the same rows on the symmetric Pareto scale as `x, y`.

    Examples
    --------
    >>> simulate_mixture("gumbel", 2.0, n=500).shape
    (500, 4)
    """
    choice("copula", copula, tuple(_SAMPLERS))
    if copula == "gumbel" and not _within(parameter, 1, np.inf):
        raise InputError(f"parameter is {parameter!r}. The Gumbel copula needs a θ of at least 1.")
    if copula == "t" and not _within(parameter, -1, 1):
        raise InputError(f"parameter is {parameter!r}. The t copula needs a correlation from -1 to 1.")
    if not _within(phi, 0, 1):
        raise InputError(f"phi is {phi!r}. It is a probability: use 0 to 1, with 0.5 for symmetric tails.")
    rng = np.random.default_rng(count("seed", seed))
    uniform = draw_mixture(copula, parameter, count("n", n, 1), phi, rng)
    return pd.DataFrame(np.vstack([uniform, symmetric_pareto.ppf(uniform)]).T, columns=["u", "v", "x", "y"])


def draw_mixture(copula: Copula, parameter: float, n: int, phi: float, rng: np.random.Generator) -> Floats:
    """Uniform margins, of shape (2, n)."""
    uniform = _SAMPLERS[copula](parameter, n, rng)
    uniform[1] = np.where(rng.random(n) < phi, uniform[1], 1 - uniform[1])
    return np.asarray(np.clip(uniform, _SMALLEST, 1 - _SMALLEST))


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _gumbel(theta: float, n: int, rng: np.random.Generator) -> Floats:
    # The copula is Archimedean: a uniform split of one radius, whose law is a mixture of two gamma laws.
    # No stable variate is needed, so neither θ = 1 nor a large θ is a special case.
    first, second = rng.standard_exponential((2, n))
    radius = first + second * (rng.random(n) < 1 / theta)
    split = rng.random(n)
    uniform: Floats = np.exp(-radius * np.stack([split, 1 - split]) ** (1 / theta))
    return uniform


def _student(rho: float, n: int, rng: np.random.Generator) -> Floats:
    normal = rng.standard_normal((2, n))
    normal[1] = rho * normal[0] + np.sqrt(1 - rho**2) * normal[1]
    # With 4 degrees of freedom the distribution function is a cubic in t / sqrt(4 + t²).
    sine = normal / np.sqrt(rng.chisquare(4, n) + normal**2)
    uniform: Floats = 0.5 + sine * (3 - sine**2) / 4
    return uniform


_SAMPLERS = {"gumbel": _gumbel, "t": _student}
