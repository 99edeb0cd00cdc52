"""Allowing for the settings that were tried, by the deflated Sharpe ratio of Bailey and López de Prado."""

from math import e, sqrt

import msgspec
import numpy as np
from scipy import special

from tailedge.backtest._metrics import sharpe
from tailedge.backtest.verdict import Label
from tailedge.backtest.verdict.inference import on_equity
from tailedge.core.bars import Floats

CONFIDENCE = 0.975
"""Tries by hand are judged in turn. At 0.95, up to one search in ten would meet a false edge on its way."""


class Judged(msgspec.Struct, frozen=True, kw_only=True):
    """A label as if nothing else had been tried, and each tested day's profit as a share of the capital."""

    label: Label
    net: list[float]
    gross: list[float]
    proved: list[float] = []
    """For an `edge`, without whatever is in doubt."""
    disputed: list[float] = []
    """For an `unproven` run, that which the data show."""


def label_among(run: Judged, trials: int) -> Label:
    """A label stands only if its Sharpe ratio also beats the best that luck would give in so many trials."""

    def fails(days: list[float]) -> bool:
        score = deflated_score(on_equity(np.array(days)), trials) or 0
        return trials > 1 and bool(score < special.ndtri(CONFIDENCE))

    label = run.label
    if label == "edge" and fails(run.proved):
        label = "unproven"
    if label in ("edge", "unproven") and fails(run.disputed or run.net):
        label = "gross only"
    return "no edge" if label == "gross only" and fails(run.gross) else label


def lucky_sharpe(trials: int, days: int) -> float:
    """The daily Sharpe ratio that the best of so many worthless, independent trials is expected to show.

    The spread of a worthless trial's ratio is taken as 1 / √(days - 1). The spread seen across the grid would
    not do: it is near zero for near copies, and huge when some trials lose steadily to their costs.
    """
    if trials < 2:
        return 0.0
    gamma = np.euler_gamma
    best = -(1 - gamma) * special.ndtri(1 / trials) - gamma * special.ndtri(1 / (trials * e))
    return float(best) / sqrt(max(days - 1, 1))


def deflated_score(returns: Floats, trials: int) -> float | None:
    """By how many standard errors the ratio beats `lucky_sharpe`. Its normal probability is the deflated one.

    The standard error is `√((1 - skew·SR + (kurtosis - 1)/4·SR²) / (days - 1))`, but never less than a
    worthless trial's: from few days, one lucky day would shrink it through the skew.
    """
    if (ratio := sharpe(returns, 1)) is None:
        return None
    scores = (returns - returns.mean()) / returns.std()
    variance = 1 - np.mean(scores**3) * ratio + (np.mean(scores**4) - 1) / 4 * ratio**2
    return (ratio - lucky_sharpe(trials, len(returns))) * sqrt((len(returns) - 1) / max(variance, 1.0))
