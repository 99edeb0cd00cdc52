"""The fit report's section on single assets: tail indices, autocorrelation and extremogram."""

import numpy as np
import pandas as pd

from tailedge._reports.page import Page
from tailedge.research.fitting.wording import Summary
from tailedge.research.stats.serial import LIMITS, autocorrelation, extremogram, settled_lag
from tailedge.research.stats.tail_index import TailIndices, tail_indices

_LAGS = 30
_STABILITY_ASSETS = 8
_STABILITY_QUANTILES = np.linspace(0.98, 0.999, 20)
_REPLICATES = 200


def add_assets(page: Page, returns: pd.DataFrame, summary: Summary, subset: str) -> None:
    settings = summary["settings"]
    page.section("Assets", f"Each asset's raw returns. Intervals and bands are 95% bootstrap ones.{subset}")
    indices = tail_indices(returns, settings["hill_quantile"], replicates=_REPLICATES, seed=settings["seed"])
    caption = f"Hill estimates beyond the {settings['hill_quantile']} quantile. Lower is heavier."
    page.figure(indices.plot(), "Tail indices", caption + _medians(indices))

    some = np.linspace(0, returns.shape[1] - 1, min(returns.shape[1], _STABILITY_ASSETS)).astype(int)
    stability = tail_indices(
        returns.iloc[:, some], _STABILITY_QUANTILES, replicates=_REPLICATES, seed=settings["seed"]
    ).plot()
    caption = (
        "The index against the quantile where the tail starts. A power-law tail gives a level line; "
        "a saw-tooth comes from the price tick."
    )
    page.figure(stability, "Threshold stability", caption)

    for measure, meaning in (
        (autocorrelation, "A return's correlation with the asset's later ones."),
        (extremogram, "The chance that one of the largest 1% of moves is followed by another."),
    ):
        dependence = measure(returns, min(_LAGS, len(returns) - 1), seed=settings["seed"])
        limit = LIMITS[dependence.measure]
        lag = settled_lag(dependence, limit)
        fades = f"stays under {limit} from lag {lag}" if lag else f"is still over {limit} at the last lag"
        caption = f"{meaning} The assets' median {fades}. The band is the median of their bands."
        page.figure(dependence.plot(), dependence.measure.capitalize(), caption, half=True)


def _medians(indices: TailIndices) -> str:
    gains, losses = pd.DataFrame(indices.estimate[:, :, 0]).median()
    return f" The median is {gains:.1f} for gains and {losses:.1f} for losses." * bool(
        np.isfinite(gains + losses)
    )
