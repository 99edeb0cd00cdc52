"""What every Plotly figure and report shares: colours, safe labels, axes, bands and grids of panels."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

if TYPE_CHECKING:
    import plotly.graph_objects as go

LABEL_WIDTH = 16

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "red": "#d55e00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "grey": "#8a93a0",
    "ink": "#1c2330",
}
LEGEND = {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"}
SIDE_COLORS = {"up": COLORS["red"], "down": COLORS["blue"]}  # As in the paper.
SIDE_NAMES = {"up": "gains", "down": "losses"}

Trace = dict[str, Any]

# Plotly reads a subset of HTML in any label, `%{...}` in hover templates, and `$...$` as TeX in notebooks.
# It decodes entities after all three, so an entity always shows as its character.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def plain(text: object) -> str:
    """Text that Plotly shows as it is."""
    return str(text).translate(_ENTITIES)


def labels(names: Iterable[object], width: int = LABEL_WIDTH) -> list[str]:
    """A plain label for each name. A long one keeps its start, and the places where it parts from others."""
    texts = list(map(str, names))
    starts = Counter(text[:end] for text in set(texts) for end in range(len(text) + 1))

    def cut(text: str) -> str:
        forks = [0, *(at for at in range(len(text)) if starts[text[: at + 1]] < starts[text[:at]])]
        label, reach = text, width
        while text_width(label) > width and reach >= 0:
            kept = {at for fork in forks for at in range(fork - reach // 2, fork + reach + 1)}
            label = re.sub("…+", "…", "".join(own if at in kept else "…" for at, own in enumerate(text)))
            reach -= 1
        return plain(label)

    return list(map(cut, texts))


def text_width(text: str) -> int:
    """In letters. A Chinese character takes the room of two."""
    return sum(1 + (east_asian_width(own) in "WF") for own in text)


def figure(traces: list[Trace], **layout: Any) -> "go.Figure":
    import plotly.graph_objects as go  # A backtest's report draws from plain dicts, and does without it.

    return go.Figure(traces, {"template": "plotly_white", "legend": LEGEND, **layout})


def axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": title}, "automargin": True, **options}


def named_axis(labels: list[str], **options: Any) -> dict[str, Any]:
    """An axis with a label at 0, 1, 2 and so on. Plotly would read a symbol like 000300 as a number."""
    ticks = {"tickvals": list(range(len(labels))), "ticktext": labels, "zeroline": False}
    return {**ticks, "tickfont": {"size": 11 if len(labels) <= 30 else 8}, "automargin": True, **options}


def curve(x: Any, y: Any, name: str, color: str, width: float = 2, **options: Any) -> Trace:
    return {
        "x": x,
        "y": y,
        "name": name,
        "mode": "lines",
        "line": {"color": color, "width": width},
        **options,
    }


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
