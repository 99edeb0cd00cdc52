"""The extremal ball, as a 3-D figure."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from tailedge.core.arguments import count
from tailedge.core.bars import Floats
from tailedge.research.figures.pair_table import (
    NAMES,
    Pairs,
    describe,
    pair_table,
    significant,
    strongest_first,
)
from tailedge.research.figures.style import (
    COLORS,
    LEGEND,
    SIDE_COLORS,
    SIDE_NAMES,
    Trace,
    figure,
)
from tailedge.research.stats._ball import ExtremalBall, extremal_ball

BALL_POINTS = 8000

_RING_COLORS = {"up": "#7a3000", "down": "#00304d"}
_LOW, _SPAN = -0.2, 1.4  # of each axis, with room for the labels
_QUARTER = np.linspace(0, np.pi / 2, 31)


def plot_ball(pairs: Pairs, *, limit: int = BALL_POINTS) -> go.Figure:
    """The extremal ball: a point for each pair, red after gains and blue after losses, ringed if significant.

    A pair on the dashed line is tail-efficient. A diamond lay outside the ball and was moved to its rim.

    Parameters
    ----------
    pairs
        A fit, a market test, or a pair table from either or from `tail_dependence`.
    limit
        The most points to draw. A larger table gives a quarter of them to its strongest pairs, and the
        rest to an even sample of the others.

    Examples
    --------
    >>> from tailedge.research import tail_dependence
    >>> returns = np.random.default_rng(0).standard_t(4, (5000, 3))
    >>> figure = plot_ball(tail_dependence(returns, lag=0))
    """
    table = _thinned(pair_table(pairs, [*NAMES, "sigma_up", "sigma_down"]), count("limit", limit, 1))
    points, extent = [], np.pi / 2
    if len(table):
        ball = extremal_ball(table["sigma_up"], table["sigma_down"])
        points, extent = _points(table, ball), float(np.clip(1.25 * np.arccos(ball.z.min()), 0.3, extent))
    hidden = {"visible": False, "range": [_LOW, _LOW + _SPAN]}
    scene = {
        "xaxis": hidden,
        "yaxis": hidden,
        "zaxis": hidden,
        "aspectmode": "cube",
        "camera": _camera(extent),
    }
    return figure(
        [*_frame(extent), *points],
        scene=scene,
        legend={**LEGEND, "itemsizing": "constant"},
        margin={"l": 0, "r": 0, "t": 28, "b": 0},
        height=560,
    )


def _camera(extent: float) -> dict[str, dict[str, float]]:
    """Look straight at the part of the ball within `extent` of the pole, where a market's pairs crowd."""
    facing = _sphere(0.6 * extent, np.pi / 4)
    centre = (facing - _LOW) / _SPAN - 0.5  # Plotly's camera sees the scene as a unit cube about the origin.
    eye = centre + facing * (0.08 + 1.2 * np.sin(extent))
    return {
        name: dict(zip("xyz", at.tolist(), strict=True)) for name, at in (("center", centre), ("eye", eye))
    }


def _thinned(table: pd.DataFrame, limit: int) -> pd.DataFrame:
    if len(table) <= limit:
        return table
    strongest = limit // 4
    others = np.linspace(strongest, len(table) - 1, limit - strongest).round().astype(np.intp)
    return strongest_first(table).iloc[np.append(np.arange(strongest), others)]


def _points(table: pd.DataFrame, ball: ExtremalBall) -> list[Trace]:
    places = np.stack([ball.x, ball.y, ball.z]).astype(np.float32)
    text = np.array(describe(table), dtype=object)
    text[ball.projected] += "<br>Outside the ball: moved to its rim"
    size = 4 if len(table) < 1000 else 2.5
    traces, found = [], significant(table)
    for side, color in SIDE_COLORS.items():
        for outside, symbol in ((False, "circle"), (True, "diamond")):
            rows = (table["side"] == side).to_numpy() & (ball.projected == outside)
            if rows.any():
                name = f"Leader's {SIDE_NAMES[side]}" + (", moved to the rim" if outside else "")
                marker = {"color": color, "size": size, "symbol": symbol}
                hover = {"text": text[rows].tolist(), "hoverinfo": "text"}
                traces.append(_trace(places[:, rows], "markers", name=name, marker=marker, **hover))
    if found.any():
        # Hundreds of black rings would hide which side they are on.
        colors = table["side"][found].map(_RING_COLORS).tolist()
        ring = {"color": colors, "size": 1.9 * size, "symbol": "circle-open"}
        traces.append(_trace(places[:, found], "markers", name="Significant", marker=ring))
    return traces


def _frame(extent: float) -> list[Trace]:
    """The octant as a wire net, the tail-efficient line and labels for the directions within `extent`."""
    gap = np.full((3, 1), np.nan)

    def net(angles: list[float]) -> Floats:
        arcs = [_sphere(_QUARTER, angle) for angle in angles] + [_sphere(angle, _QUARTER) for angle in angles]
        return np.hstack([part for arc in arcs for part in (arc, gap)])

    inner, edges = net(np.radians([15, 30, 45, 60, 75]).tolist()), net([0, np.pi / 2])
    labels = {"text": ["Target<br>gains", "Target<br>loses", "Independent"], "textposition": "top center"}
    places = _sphere(np.array([0.8, 0.8, 0]) * extent, np.array([-0.2, np.pi / 2 + 0.2, 0]))
    efficient = {"color": COLORS["ink"], "width": 3, "dash": "dash"}
    return [
        _trace(inner, "lines", line={"color": "#d5dae2", "width": 2}, showlegend=False),
        _trace(edges, "lines", line={"color": COLORS["grey"], "width": 3}, showlegend=False),
        _trace(_sphere(_QUARTER, np.pi / 4), "lines", line=efficient, name="Tail-efficient"),
        _trace(places, "text", showlegend=False, **labels),
    ]


def _sphere(from_pole: float | Floats, around: float | Floats) -> Floats:
    polar, azimuth = np.broadcast_arrays(from_pole, around)
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])


def _trace(places: np.ndarray, mode: str, **options: object) -> Trace:
    x, y, z = places
    return {"type": "scatter3d", "x": x, "y": y, "z": z, "mode": mode, "hoverinfo": "skip", **options}
