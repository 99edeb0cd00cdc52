"""Highs, lows and price limits that cannot be true become unknown, since they decide what may be filled."""

from collections.abc import Mapping

import numpy as np

from tailedge.core.bars import Flags, Floats

_ROUNDING = 1e-6
# No venue allows a move this large in a day. Feeds write 0, 99999.99 or the largest double for "no limit".
_WIDEST_BAND = 100


def plausible_limits(values: Mapping[str, Floats], close: Floats) -> dict[str, Floats]:
    """The limits among `values`. One that the price has passed is on another scale, or is no price at all."""
    found = {}
    if (upper := values.get("upper_limit")) is not None:
        found["upper_limit"] = _where(
            (upper >= close * (1 - _ROUNDING)) & (upper < close * _WIDEST_BAND), upper
        )
    if (lower := values.get("lower_limit")) is not None:
        found["lower_limit"] = _where((lower <= close * (1 + _ROUNDING)) & (lower > 0), lower)
    return found


def plausible_range(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The high and the low, which are unknown where they cross."""
    if "high" not in values or "low" not in values:
        return {}
    uncrossed = ~(values["high"] < values["low"])
    return {name: _where(uncrossed, values[name]) for name in ("high", "low")}


def _where(known: Flags, values: Floats) -> Floats:
    return values if known.all() else np.where(known, values, np.nan)
