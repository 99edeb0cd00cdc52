"""The fan of out-of-sample profit curves from a bootstrap."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from tailedge.research.figures.style import COLORS, Trace, axis, band, figure
from tailedge.research.figures.time_axis import time_axis

_CURVES = 100
_TITLES = {"gross": "Profit before costs", "net": "Profit after costs"}


def fan_figure(profit: pd.DataFrame, curve: str) -> go.Figure:
    """`profit` has a row for each time. Its first column is the original fit, and the rest replicates."""
    times, placed = time_axis(pd.DatetimeIndex(profit.index))
    steps, drawn = times["categoryarray"], profit.iloc[:, 1:].to_numpy(np.float32)
    faint = {"mode": "lines", "line": {"color": COLORS["blue"], "width": 0.7}, "opacity": 0.25}
    traces: list[Trace] = [
        {**placed, "y": values, "name": "Replicates", "hoverinfo": "skip", **faint}
        | {"legendgroup": "replicates", "showlegend": number == 0}
        for number, values in enumerate(drawn.T[:_CURVES])
    ]
    lower, upper = np.quantile(drawn, [0.05, 0.95], axis=1)
    traces += band(steps, lower, upper, COLORS["blue"], "Middle 90%")
    hover = {"hovertemplate": "%{x}: %{y:+.2%}<extra></extra>"}
    line = {"mode": "lines", "line": {"color": COLORS["ink"], "width": 2}}
    traces.append({"x": steps, "y": profit.iloc[:, 0].to_numpy(), "name": "Original fit", **line, **hover})
    title = _TITLES.get(curve, f"Summed returns, p &lt; {curve}")
    return figure(traces, xaxis=times, yaxis=axis(title, tickformat=".2~%"))
