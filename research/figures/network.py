"""Who leads whom: the significant pairs as arrows between assets on a circle."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from numpy.typing import NDArray

from tailedge.core.arguments import count
from tailedge.core.instruments.products import product_of
from tailedge.research.figures.pair_table import Pairs, describe, pair_table, significant, strongest_first
from tailedge.research.figures.style import (
    COLORS,
    LABEL_WIDTH,
    LEGEND,
    SIDE_COLORS,
    SIDE_NAMES,
    Trace,
    figure,
    labels,
    plain,
    text_width,
)

NETWORK_ARROWS = 60

_SECTOR_COLORS = (*map(COLORS.get, ("green", "orange", "purple", "sky")), "#7a5c2e", "#5b3a9b", "#b8b800")
_STEPS = np.linspace(0, 1, 25)
_ALL_SYMBOLS_UP_TO = 60

Path = NDArray[np.complex128]


def plot_network(
    pairs: Pairs, *, sectors: Mapping[Any, str] | None = None, limit: int = NETWORK_ARROWS
) -> go.Figure:
    """An arrow from leader to target for each significant pair. An asset that leads itself has a loop.

    Red follows the leader's gains and blue its losses; a dotted arrow is contrarian. An asset's size shows
    how many significant pairs it leads, drawn or not.

    Parameters
    ----------
    pairs
        A fit, a market test, or the pair table of either.
    sectors
        Each symbol's sector, which groups and colours the assets. The default knows Chinese futures.
    limit
        The most arrows to draw: the strongest.

    Examples
    --------
    >>> pair = {"leader": "zn", "side": "down", "target": "fu", "lambda": -0.13, "significant": True}
    >>> figure = plot_network(pd.DataFrame([pair]))
    """
    table = pair_table(pairs)
    found = strongest_first(table[significant(table)])
    drawn = found.head(count("limit", limit, 1))
    symbols = {*table["leader"].unique(), *table["target"].unique()}
    if len(symbols) > _ALL_SYMBOLS_UP_TO:
        symbols = {*drawn["leader"], *drawn["target"]}
    sector = by_sector(symbols, sectors)
    # Places are complex numbers on the unit circle, clockwise from the top.
    place = {symbol: 1j * np.exp(-2j * np.pi * n / len(sector)) for n, symbol in enumerate(sector)}
    traces = [*_arrows(drawn, place), *_nodes(sector, place, found)]
    notes = [_label(text, at, len(place)) for text, at in zip(labels(place), place.values(), strict=True)]
    if found.empty:
        notes.append({"text": "No significant pair", "x": 0, "y": 0, "showarrow": False})
    longest = min(LABEL_WIDTH, max((text_width(str(symbol)) for symbol in place), default=0))
    extent = 1.08 / (1 - 0.033 * longest)  # Each letter takes a fixed share of the figure.
    hidden = {"visible": False, "range": [-extent, extent]}
    return figure(
        traces,
        xaxis=hidden,
        yaxis={**hidden, "scaleanchor": "x"},
        annotations=notes,
        legend={**LEGEND, "font": {"size": 11}},
        margin={"l": 0, "r": 0, "t": 0, "b": 0},
        height=640,
    )


def by_sector(symbols: Iterable[Any], sectors: Mapping[Any, str] | None) -> dict[Any, str]:
    """Each symbol's sector, empty where unknown, in order of sector and then of name."""

    def sector_of(symbol: Any) -> str:
        if sectors is not None:
            return str(sectors.get(symbol, ""))
        product = product_of(str(symbol))
        return product.sector if product else ""

    known = {symbol: sector_of(symbol) for symbol in symbols}
    return dict(sorted(known.items(), key=lambda entry: (not entry[1], entry[1], str(entry[0]))))


def _arrows(pairs: pd.DataFrame, place: Mapping[Any, complex]) -> list[Trace]:
    traces: list[Trace] = []
    contrarian = (pairs["lambda"] > 0) != (pairs["side"] == "up")
    for side, color in SIDE_COLORS.items():
        for against, effect in ((False, "co-directional"), (True, "contrarian")):
            group = pairs[(pairs["side"] == side) & (contrarian == against)]
            if group.empty:
                continue
            ends = zip(group["leader"], group["target"], strict=True)
            paths = [np.append(_path(place[a], place[b], side), complex(np.nan, np.nan)) for a, b in ends]
            points = np.concatenate(paths).round(4)
            heads = np.tile(np.append(np.zeros(len(_STEPS) - 1), [10, 0]), len(paths))
            traces.append(
                {
                    "x": points.real,
                    "y": points.imag,
                    "name": f"{SIDE_NAMES[side].capitalize()}, {effect}",
                    "mode": "lines+markers",
                    "line": {"color": color, "width": 1.3, "dash": "dot" if against else "solid"},
                    "marker": {"symbol": "arrow", "angleref": "previous", "size": heads, "line_width": 0},
                    "opacity": 0.85,
                    "text": np.repeat(describe(group), len(_STEPS) + 1).tolist(),
                    "hoverinfo": "text",
                }
            )
    return traces


def _path(start: complex, end: complex, side: str) -> Path:
    """The two sides bend differently, as do the two directions, so that no arrow hides another."""
    if start == end:
        radius = 0.055 if side == "up" else 0.08
        path = start * (0.96 - radius + radius * np.exp(2j * np.pi * (0.06 + 0.88 * _STEPS)))
    else:
        bend = (start + end) / 4 + 1j * (end - start) * (0.04 if side == "up" else 0.1)
        path = 0.955 * ((1 - _STEPS) ** 2 * start + 2 * _STEPS * (1 - _STEPS) * bend + _STEPS**2 * end)
    return np.asarray(path, np.complex128)


def _nodes(sector: Mapping[Any, str], place: Mapping[Any, complex], found: pd.DataFrame) -> list[Trace]:
    leads, follows = (found[end].value_counts().to_dict() for end in ("leader", "target"))
    most, room = max(leads.values(), default=1), min(1, 45 / max(len(place), 1))
    traces: list[Trace] = []
    for name, color in zip(dict.fromkeys(sector.values()), cycle(_SECTOR_COLORS), strict=False):
        members = [symbol for symbol in sector if sector[symbol] == name]
        points = np.array([place[symbol] for symbol in members])
        sizes = [room * (7 + 10 * (leads.get(symbol, 0) / most) ** 0.5) for symbol in members]
        traces.append(
            {
                "x": points.real,
                "y": points.imag,
                "name": labels([name], 2 * LABEL_WIDTH)[0] or "No known sector",
                "showlegend": any(sector.values()),
                "mode": "markers",
                "marker": {"color": color if name else COLORS["grey"], "size": sizes, "opacity": 1},
                "text": [
                    f"{plain(s)}<br>leads {leads.get(s, 0)}, follows {follows.get(s, 0)}" for s in members
                ],
                "hoverinfo": "text",
            }
        )
    return traces


def _label(text: str, at: complex, symbols: int) -> dict[str, Any]:
    """A name outside its node: level while there is room, else along the radius."""
    degrees = float(np.degrees(np.angle(at))) if symbols > 16 else 0.0
    if symbols > 16:
        degrees -= 180 * round(degrees / 180)
    across = "center" if abs(at.real) < 0.01 else "left" if at.real > 0 else "right"
    down = "middle" if abs(at.imag) < 0.01 else "bottom" if at.imag > 0 else "top"
    return {
        "text": text,
        "x": 1.04 * at.real,
        "y": 1.04 * at.imag,
        "xanchor": across,
        "yanchor": down,
        "textangle": -degrees,
        "font": {"size": 11 if symbols <= 60 else 8},
        "borderpad": 0,
        "showarrow": False,
    }
