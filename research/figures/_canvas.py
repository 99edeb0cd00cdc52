"""Parts of the research figures: axes, reference lines, bands and grids of panels."""

from typing import Any

import plotly.graph_objects as go

from tailedge.research.figures.style import COLORS, LEGEND

SIDE_COLORS = {"up": COLORS["red"], "down": COLORS["blue"]}  # As in the paper.
SIDE_NAMES = {"up": "gains", "down": "losses"}

Trace = dict[str, Any]


def figure(traces: list[Trace], **layout: Any) -> go.Figure:
    return go.Figure(traces, {"template": "plotly_white", "legend": LEGEND, **layout})


def axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": title}, "automargin": True, **options}


def named_axis(labels: list[str], **options: Any) -> dict[str, Any]:
    """An axis with a label at 0, 1, 2 and so on. Plotly would read a symbol like 000300 as a number."""
    ticks = {"tickvals": list(range(len(labels))), "ticktext": labels, "zeroline": False}
    return {**ticks, "tickfont": {"size": 11 if len(labels) <= 30 else 8}, "automargin": True, **options}


def guide(x: Any, y: Any, name: str, dash: str = "dash", **options: Any) -> Trace:
    """A reference line."""
    line = {"color": COLORS["ink"], "dash": dash, "width": 1}
    return {"x": x, "y": y, "name": name, "mode": "lines", "line": line, "hoverinfo": "skip", **options}


def band(x: Any, lower: Any, upper: Any, color: str, name: str, **options: Any) -> list[Trace]:
    """The area between two curves, in a pale shade of `color`."""
    red, green, blue = bytes.fromhex(color[1:])
    edge = {"x": x, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip", "name": name, **options}
    fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.18)"}
    return [{**edge, "y": lower, "showlegend": False}, {**edge, "y": upper, **fill}]


def panels(titles: list[str], columns: int) -> tuple[list[dict[str, str]], dict[str, Any]]:
    """For a grid of titled panels: each one's axis keys for a trace, and the layout."""
    names = ["" if number == 1 else str(number) for number in range(1, len(titles) + 1)]
    rows = -(-len(titles) // columns)
    above = {"x": 0.5, "y": 1, "yanchor": "bottom", "showarrow": False}
    layout = {
        "grid": {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.16, "ygap": 0.34},
        "annotations": [
            {"text": title, "xref": f"x{name} domain", "yref": f"y{name} domain", **above}
            for name, title in zip(names, titles, strict=True)
        ],
        "legend": {"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top"},
        "margin": {"t": 60},
        "height": 120 + 200 * rows,
    }
    return [{"xaxis": f"x{name}", "yaxis": f"y{name}"} for name in names], layout
