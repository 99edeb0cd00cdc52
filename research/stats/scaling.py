"""Divide returns by what was expected of their size: recent volatility times a time-of-day profile.

The scale of a bar depends on the sizes of earlier returns alone, so scaling keeps every sign and cannot
make a return predictable. A fit scales a whole window, and the engine goes on from there a bar at a time.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from tailedge.core.bars import Floats
from tailedge.core.settings import Zone
from tailedge.core.time import DAY, MINUTE, SECOND, Times, to_local
from tailedge.research.stats._sorting import order_statistics

Slots = NDArray[np.int64]

_SLOT = 5 * MINUTE
_SLOTS = DAY // _SLOT
_PRIOR_BARS = 20  # A slot with few bars is pulled toward the asset's mean size by this many.
_FIXED_SHARE = 0.1  # This share of the scale never adapts, so a stale spell cannot take it to zero.

_SHOCK_SHARES = np.array([0.002, 0.006, 0.015, 0.04])  # Bands of each tail, around where triggers lie.
_PRIOR_SHOCKS = 5


class AssetScale(BaseModel):
    """One asset's profile, and where its volatility stood when the window ended."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    level: float = Field(ge=0)
    profile: Annotated[tuple[PositiveFloat, ...], Field(min_length=_SLOTS, max_length=_SLOTS)]
    """The mean absolute return in each five minutes of the local day."""

    def flattened(self) -> "AssetScale":
        """The same, with the first slot's size all day."""
        return AssetScale(level=self.level, profile=self.profile[:1] * _SLOTS)


class ScalingState(BaseModel):
    """What a rule set stores so that the engine can go on scaling where the fit stopped."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    half_life: float = Field(ge=1)
    timezone: Zone
    assets: dict[str, AssetScale]


class Scaler:
    """Turns each bar's returns into the numbers that thresholds are compared with.

    When symbols are appended, pass the `levels` so far, and the earlier columns keep what they learned.
    """

    def __init__(self, state: ScalingState, symbols: Sequence[str], levels: Floats | None = None) -> None:
        assets = [state.assets.get(symbol) for symbol in symbols]
        self._zone, self._gain = ZoneInfo(state.timezone), _gain(state.half_life)
        # A symbol that the fit did not see comes out as NaN, and so fires no rule.
        self.level = np.array([asset.level if asset else np.nan for asset in assets])
        if levels is not None:
            self.level[: len(levels)] = levels
        profiles = [asset.profile if asset else (np.nan,) * _SLOTS for asset in assets]
        self._profile = np.array(profiles).reshape(-1, _SLOTS).T.copy()

    def update(self, time: int, returns: Floats) -> Floats:
        """Scale the returns of the bar that closes at `time`, then learn from them."""
        clock = datetime.fromtimestamp((time - 1) // SECOND, self._zone)
        relative: Floats = returns / self._profile[(60 * clock.hour + clock.minute) * MINUTE // _SLOT]
        scaled: Floats = relative / (_FIXED_SHARE + (1 - _FIXED_SHARE) * self.level)
        learned = self._gain * np.abs(relative) + (1 - self._gain) * self.level
        self.level = np.where(np.isnan(relative), self.level, learned)
        return scaled


def clock_times(times: Times, timezone: str) -> Times:
    """Nanoseconds from local midnight to the last instant of each bar."""
    return to_local(times - 1, timezone) % DAY


def time_slots(clock: Times | None, length: int) -> Slots:
    """Each bar's place in the time-of-day profile. Without a `clock` they all share one."""
    return np.zeros(length, np.int64) if clock is None else clock // _SLOT


def scale_window(returns: Floats, clock: Times | None, half_life: float) -> tuple[Floats, list[AssetScale]]:
    """Scale one row of `returns` for each asset."""
    slots, scaled, states = time_slots(clock, returns.shape[1]), np.empty(returns.shape), []
    for values, out in zip(returns, scaled, strict=True):
        out[:], level, profile = scale_series(values, slots, half_life)
        states.append(AssetScale(level=level, profile=tuple(profile.tolist())))
    return scaled, states


def scale_series(series: Floats, slots: Slots, half_life: float) -> tuple[Floats, float, Floats]:
    """One asset's scaled returns, its last level and its profile."""
    # Every user of a rule set imports this module, and few of them need Numba.
    from tailedge.research.kernel.series import add_up_slots, divide_by_level

    scaled, sizes, (totals, counts) = series.copy(), np.empty(len(series)), np.zeros((2, _SLOTS))
    sizes = sizes[: add_up_slots(scaled, slots, sizes, totals, counts)]
    if not totals.any():
        return scaled, 1.0, np.ones(_SLOTS)
    profile = (totals + _PRIOR_BARS * sizes.mean()) / (counts + _PRIOR_BARS)
    return scaled, divide_by_level(scaled, slots, profile, _gain(half_life), _FIXED_SHARE), profile


def expected_sizes(returns: Floats, half_life: float) -> Floats:
    """For each row and column, the size of the returns up to it. A column that never moves has size 1."""
    sizes = pd.DataFrame(np.abs(returns), copy=False)
    usual = sizes.mean().replace(0, np.nan).fillna(1.0)
    recent = sizes.ewm(halflife=half_life, ignore_na=True).mean().to_numpy()
    expected: Floats = _FIXED_SHARE * usual.to_numpy() + (1 - _FIXED_SHARE) * recent
    return np.where(expected > 0, expected, usual.to_numpy())


def rescale_after_extremes(scaled: Floats, shocks: Floats, lag: int) -> None:
    """Rescale, in place, one asset's returns `lag` bars after its own extremes to its usual mean size.

    Volatility jumps after a shock, faster than a moving average follows. Skewed returns at an unusual
    scale are lopsided even on rank margins, and an asset would then seem to lead itself.
    """
    after, before = scaled[lag:], shocks[:-lag]
    paired = np.flatnonzero(~np.isnan(after + before) & (after != 0))
    if not len(paired):
        return
    sizes, before = np.abs(after.take(paired)), before.take(paired)
    nearest = np.around((len(paired) - 1) * np.array([_SHOCK_SHARES, 1 - _SHOCK_SHARES[::-1]]))
    low, high = order_statistics(before, nearest.astype(np.intp))
    extreme = np.flatnonzero((before < low[-1]) | (before > high[0]))
    band = np.searchsorted(low, before[extreme], "right") + np.searchsorted(high, before[extreme], "left")
    totals = np.bincount(band, sizes[extreme]) / sizes.mean() + _PRIOR_SHOCKS
    after[paired[extreme]] /= (totals / (np.bincount(band) + _PRIOR_SHOCKS))[band]


def _gain(half_life: float) -> float:
    return float(1 - 0.5 ** (1 / half_life))
