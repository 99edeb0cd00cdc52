"""Where a pair lies on the extremal ball (the paper's section 3.3)."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import numbers
from tailedge.core.bars import Flags, Floats
from tailedge.errors import InputError

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ExtremalBall:
    """Points on the unit sphere, where the target's gains are (1, 0, 0) and its losses (0, 1, 0).

    The pole (0, 0, 1) is asymptotic independence, and x = y is the tail-efficient line.

    Attributes
    ----------
    theta_up, theta_down
        The angles from the leader to the target's gains and to its losses, in radians.
    projected
        True where the estimates lay outside the ball, and the point was moved back to its rim.
    """

    x: Floats
    y: Floats
    z: Floats
    theta_up: Floats
    theta_down: Floats
    projected: Flags

    def to_frame(self) -> pd.DataFrame:
        """One row for each point."""
        return pd.DataFrame({name: values.ravel() for name, values in asdict(self).items()})


def extremal_ball(sigma_up: ArrayLike, sigma_down: ArrayLike) -> ExtremalBall:
    """Place pairs on the ball by cos θ = 2σ.

    Parameters
    ----------
    sigma_up, sigma_down
        σ(x⁺, y⁺) and σ(x⁺, y⁻) in equal shapes, as `edm`, `scan` and any pair table give them.

    Examples
    --------
    >>> extremal_ball([0.0, 0.3], [0.0, 0.0]).z.tolist()
    [1.0, 0.8]
    """
    x, y = 2 * _dependence("sigma_up", sigma_up), 2 * _dependence("sigma_down", sigma_down)
    if x.shape != y.shape:
        raise InputError(f"sigma_up has shape {x.shape} and sigma_down {y.shape}. Give both for each pair.")
    length = np.hypot(x, y)
    x, y = (cosine / np.maximum(length, 1) for cosine in (x, y))
    z = np.sqrt(np.maximum(1 - length**2, 0))
    return ExtremalBall(x, y, z, np.arccos(x), np.arccos(y), length > 1 + _ROUNDING)


def _dependence(name: str, values: ArrayLike) -> Floats:
    sigma = np.atleast_1d(numbers(name, values))
    outside = (sigma < -_ROUNDING) | (sigma > 0.5 + _ROUNDING)
    if outside.any():
        raise InputError(f"{name} holds {sigma[outside][0]:g}. An extremal dependence is from 0 to 0.5.")
    return np.clip(sigma, 0, 0.5)
