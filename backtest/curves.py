"""Figures of a backtest's curves over time, as Plotly's plain dicts."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.backtest.verdict._assessment import Assessment
from tailedge.research.figures.style import COLORS
from tailedge.research.figures.time_axis import drawn_rows, time_axis

Figure = dict[str, Any]

# The fill changes nothing, but Plotly 6 ignores a format that begins with its sign.
PERCENT = {"ticksuffix": "%", "hoverformat": "0>+.3f"}
CURVES = {
    "attainable": "Attainable, net",
    "strategy": "As filled, net",
    "gross": "Before costs",
    "baseline": "Baseline, held",
    "rebalanced": "Baseline, rebalanced",
    "linear": "Linear lead-lag, net",
}
_CURVE_COLORS = {
    "attainable": "blue",
    "strategy": "sky",
    "gross": "orange",
    "baseline": "grey",
    "rebalanced": "purple",
    "linear": "green",
}


def own_curves(equity: pd.DataFrame, found: Assessment) -> list[str]:
    """The strategy's columns of `equity` that differ, in the order of drawing."""
    same = equity["attainable"].equals(equity["strategy"])
    return ["gross"] * bool(found.account.net.costs) + ["strategy"] * (not same) + ["attainable"]


def returns(equity: pd.DataFrame, found: Assessment, *, baselines: bool = True) -> Figure:
    """Cumulative returns. Bars that the rules were trained on are shaded."""
    return _accounts(found, _returns(equity, found, baselines))


def drawdown(equity: pd.DataFrame, found: Assessment) -> Figure:
    return _accounts(found, _falls(equity, found))


def returns_and_drawdown(equity: pd.DataFrame, found: Assessment) -> Figure:
    """Its title carries the simulated label, since a picture gets passed around alone."""
    shares, falls = _returns(equity, found, baselines=True), _falls(equity, found)
    figure = _accounts(found, pd.concat([shares, falls], axis="columns", sort=False))
    for trace in figure["data"][shares.shape[1] :]:
        trace.update(yaxis="y2", showlegend=False)
    layout, simulated = figure["layout"], " (simulated data)" * found.as_filled.oos.simulated
    title = {"text": f"Backtest{simulated}", "x": 0, "xref": "paper"}
    layout["xaxis"]["anchor"] = "y2"
    layout["legend"] |= {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom"}
    layout |= {
        "template": "plotly_white",
        "title": title,
        "height": 500,
        "margin": {"t": 56, "r": 40, "b": 90},
        "yaxis": {**PERCENT, "domain": [0.32, 1], "title": {"text": "Return"}},
        "yaxis2": {**PERCENT, "domain": [0, 0.26], "title": {"text": "Drawdown"}},
    }
    return figure


def over_time(curves: pd.DataFrame, styles: Sequence[Mapping[str, Any]], **layout: Any) -> Figure:
    """A line for each column, with the trace's keys that `styles` has for it."""
    values = curves.to_numpy(np.float64)
    rows = drawn_rows(values)
    axis, placed = time_axis(pd.DatetimeIndex(curves.index[rows]))
    traces = [
        {**placed, "y": numbers(column), "mode": "lines", **style}
        for column, style in zip(values[rows].T, styles, strict=True)
    ]
    return {"data": traces, "layout": {"xaxis": axis, **layout}}


def line(color: str, **options: Any) -> Figure:
    return {"line": {"color": COLORS[color], **options}}


def numbers(values: ArrayLike) -> list[float | None]:
    floats = np.asarray(values, float).tolist()
    return [float(f"{value:.6g}") if isfinite(value) else None for value in floats]


def _returns(equity: pd.DataFrame, found: Assessment, baselines: bool) -> pd.DataFrame:
    others = [name for name in ("linear", "rebalanced", "baseline") if baselines and name in equity]
    shares: pd.DataFrame = (
        equity[[*others, *own_curves(equity, found)]] / found.as_filled.execution.capital - 1
    )
    return shares


def _falls(equity: pd.DataFrame, found: Assessment) -> pd.DataFrame:
    curves = equity[["baseline", "attainable"]]
    return curves / curves.cummax().clip(lower=found.as_filled.execution.capital) - 1


def _accounts(found: Assessment, shares: pd.DataFrame) -> Figure:
    styles = [
        {"name": CURVES[name], "legendgroup": name, **line(_CURVE_COLORS[name], width=1.5)}
        for name in shares.columns
    ]
    percents, legend = shares * 100, {"traceorder": "reversed"}
    figure = over_time(percents, styles, yaxis=PERCENT, showlegend=True, legend=legend)
    rules = found.as_filled.windows[0].rules
    if found.evidence.in_sample_days and rules and rules.train_end is not None:
        drawn = found.as_filled.oos.times[drawn_rows(percents.to_numpy())]
        end = int(np.searchsorted(drawn, rules.train_end, side="right")) - 1
        shade = {"type": "rect", "yref": "paper", "x0": 0, "x1": end, "y0": 0, "y1": 1, "layer": "below"}
        label = {"text": "in-sample", "textposition": "top left"}
        figure["layout"]["shapes"] = [{**shade, "fillcolor": "#fff0c7", "line": {"width": 0}, "label": label}]
    return figure
