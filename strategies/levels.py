"""Stops and take-profits: whether a bar meets one, and at which price. It serves one bar or many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Touch(NamedTuple):
    met: Any
    price: Any
    """NaN where a roll or a split has made the levels meaningless, which ends the hold too."""
    stopped: Any
    """Whether it was the stop."""


def touch(field: Callable[[str], Any], side: Any, stop: Any, take_profit: Any) -> Touch:
    """`field` gives the bar's prices by name. A level of NaN is none.

    A bar that opens beyond a level fills at its open. If it then reaches both, the stop came first. A stop
    needs a touch, and a take-profit a price beyond it.
    """
    first, close, low, high = (side * field(name) for name in ("open", "close", "low", "high"))
    stop, take, wick = side * stop, side * take_profit, np.minimum(low, high)
    worst, best = np.fmin(np.fmin(first, close), wick), np.fmax(np.fmax(first, close), np.maximum(low, high))
    stopped, gap = (worst <= stop) & ~np.greater(first, take), (first <= stop) | (first > take)
    # Without a low, nothing shows that the stop's own price was ever there.
    price = np.where(gap, first, np.where(stopped, np.where(wick <= stop, stop, close), take))
    void = (field("roll") == 1) | (field("share_ratio") > 0)
    return Touch(stopped | (best > take) | void, np.where(void, np.nan, side * price), stopped)
