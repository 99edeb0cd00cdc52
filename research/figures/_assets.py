"""Figures about single assets: serial dependence and tail indices."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from tailedge.core.bars import Floats
from tailedge.research.figures.style import (
    COLORS,
    SIDE_COLORS,
    SIDE_NAMES,
    Trace,
    axis,
    band,
    curve,
    figure,
    guide,
    labels,
    named_axis,
    panels,
    plain,
)


def serial_figure(
    measure: str, symbols: Sequence[Hashable], curves: Floats, baseline: Floats, limit: float
) -> go.Figure:
    """`curves` holds the lower band, the estimate and the upper band, in shape (3, lags, symbols)."""
    lags, single = np.arange(curves.shape[1]) + 1, len(symbols) == 1
    lower, middle, upper = map(_median, curves)
    traces: list[Trace] = []
    for symbol, own in () if single else zip(symbols, curves[1].T, strict=True):
        hover = f"{plain(symbol)}<br>lag %{{x}}: %{{y:.3f}}<extra></extra>"
        faint = curve(lags, own, "Assets", COLORS["grey"], 1, opacity=0.45, hovertemplate=hover)
        traces.append(faint | {"legendgroup": "assets", "showlegend": not traces})
    if np.isfinite(lower).any():
        traces += band(lags, lower, upper, COLORS["blue"], "Band")
    traces.append(curve(lags, middle, labels(symbols)[0] if single else "Median", COLORS["blue"]))

    ends = [1, len(lags)]
    if measure == "autocorrelation":
        traces.append(guide([*ends, None, *ends], [limit, limit, None, -limit, -limit], f"±{limit}", "dot"))
    else:
        traces.append(guide(ends, [limit] * 2, str(limit), "dot"))
        traces.append(guide(ends, [_median(baseline[None])[0]] * 2, "Independent"))
    y_axis = axis(measure.capitalize(), rangemode="tozero")
    return figure(traces, xaxis=axis("Lag, in bars"), yaxis=y_axis)


def tail_index_figure(symbols: Sequence[Hashable], indices: Floats) -> go.Figure:
    """`indices` holds the lower end, the estimate and the upper end, in shape (3, symbols, sides)."""
    traces: list[Trace] = []
    for row, side in enumerate(SIDE_NAMES):
        lower, estimate, upper = indices[:, :, row]
        traces.append(
            {
                "x": np.arange(len(estimate)) + 0.24 * (row - 0.5),
                "y": estimate,
                "error_y": {"array": upper - estimate, "arrayminus": estimate - lower, "width": 0},
                "name": SIDE_NAMES[side].capitalize(),
                "mode": "markers",
                "marker": {"color": SIDE_COLORS[side], "symbol": ("circle", "square")[row], "size": 7},
                "text": [plain(symbol) for symbol in symbols],
                "hovertemplate": "%{text}: α = %{y:.2f}",
            }
        )
    y_axis = axis("Tail index α", **_index_range(indices))
    return figure(traces, xaxis=named_axis(labels(symbols), showgrid=False), yaxis=y_axis)


def stability_figure(symbols: Sequence[Hashable], quantiles: Floats, indices: Floats) -> go.Figure:
    """`indices` is that of `tail_index_figure`, with one more axis for the quantiles."""
    order = np.argsort(quantiles)
    quantiles, indices = quantiles[order], indices[..., order]
    places, layout = panels(labels(symbols), min(4, len(symbols)))
    traces: list[Trace] = []
    for column, place in enumerate(places):
        for row, side in enumerate(SIDE_NAMES):
            lower, estimate, upper = indices[:, column, row]
            name, color = SIDE_NAMES[side].capitalize(), SIDE_COLORS[side]
            shared: Trace = {"legendgroup": side, **place}
            traces += band(quantiles, lower, upper, color, name, showlegend=False, **shared)
            traces.append(curve(quantiles, estimate, name, color, showlegend=column == 0, **shared))
        limits = _index_range(indices[:, column])
        layout[f"yaxis{place['yaxis'][1:]}"] = axis("" if column % 4 else "α", **limits)
    return figure(traces, **layout)


def _median(values: Floats) -> Floats:
    return pd.DataFrame(values).median(axis=1).to_numpy(np.float64)


def _index_range(indices: Floats) -> dict[str, Any]:
    # Returns of one or two ticks nearly tie at the threshold, and one index of 300 would flatten the rest.
    tops = np.fmax(indices[1], indices[2]).ravel()
    tops = tops[np.isfinite(tops)]
    return {"range": [0, 1.05 * min(tops.max(), 3 * np.median(tops))]} if len(tops) else {}
