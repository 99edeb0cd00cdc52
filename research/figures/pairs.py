"""Flat figures of all the pairs: λ as a heat map, and the p-values as a histogram."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from tailedge.core.arguments import count
from tailedge.core.bars import Floats, Indices
from tailedge.research.figures.network import by_sector
from tailedge.research.figures.pair_table import Pairs, describe, pair_table, significant, strongest_first
from tailedge.research.figures.style import (
    COLORS,
    SIDE_NAMES,
    Trace,
    axis,
    figure,
    guide,
    labels,
    named_axis,
    panels,
)

HEAT_MAP_SYMBOLS = 60

_SCALE = [[0, "#762a83"], [0.5, "#ffffff"], [1, "#1b7837"]]
_BINS = 20


def plot_lambda(
    pairs: Pairs, *, sectors: Mapping[Any, str] | None = None, limit: int = HEAT_MAP_SYMBOLS
) -> go.Figure:
    """λ for each leader (rows) and target (columns), after gains and after losses. A dot is significant.

    Parameters
    ----------
    pairs
        A fit, a market test, or a pair table from either or from `tail_dependence`.
    sectors
        Each symbol's sector, which orders the axes. The default knows Chinese futures.
    limit
        The most symbols to show: those of the strongest pairs.

    Examples
    --------
    >>> from tailedge.research import tail_dependence
    >>> figure = plot_lambda(tail_dependence(np.random.default_rng(0).standard_t(4, (5000, 3))))
    """
    table = pair_table(pairs)
    ranked = pd.unique(strongest_first(table)[["leader", "target"]].to_numpy(object).ravel())
    symbols = list(by_sector(ranked[: count("limit", limit, 2)], sectors))
    table = table[table["leader"].isin(symbols) & table["target"].isin(symbols)]
    present = [set(table["leader"]), set(table["target"])]
    leaders, targets = (pd.Index([s for s in symbols if s in end], tupleize_cols=False) for end in present)
    places, layout = panels([f"After the leader's {name}" for name in SIDE_NAMES.values()], 2)
    across, down = labels(targets), labels(leaders)
    traces: list[Trace] = []
    for side, place in zip(SIDE_NAMES, places, strict=True):
        traces += [trace | place for trace in _cells(table[table["side"] == side], leaders, targets)]
        number, first = place["xaxis"][1:], place is places[0]
        layout[f"xaxis{number}"] = _edge(across, "Target", range=[-0.5, len(across) - 0.5])
        rows = {"range": [len(down) - 0.5, -0.5], "showticklabels": first}
        layout[f"yaxis{number}"] = _edge(down, "Leader" if first else "", **rows)
    layout["grid"]["xgap"] = 0.05
    extent = float(table["lambda"].abs().max()) if len(table) else 1.0
    bar = {"title": {"text": "λ"}, "thickness": 12}
    layout["coloraxis"] = {"colorscale": _SCALE, "cmin": -extent, "cmax": extent, "colorbar": bar}
    layout |= {
        "height": min(760, max(340, 160 + 15 * len(leaders))),
        "margin": {"t": 30},
        "plot_bgcolor": "#eef0f4",
    }
    return figure(traces, showlegend=False, **layout)


def plot_pvalues(pairs: Pairs) -> go.Figure:
    """A histogram of the pairs' p-values. It is flat in an efficient market, and peaks at zero otherwise.

    Examples
    --------
    >>> figure = plot_pvalues(pd.DataFrame({"p_value": np.random.default_rng(0).random(500)}))
    """
    p_values = pair_table(pairs, ["p_value"])["p_value"].dropna().to_numpy()
    return pvalue_histogram(p_values, np.ones(len(p_values), np.intp))


def pvalue_histogram(p_values: Floats, pairs: Indices) -> go.Figure:
    """`pairs` is how many pairs have each p-value."""
    # Bins are closed on the right, so the first holds exactly the pairs with p ≤ 0.05.
    bins = np.clip(np.ceil(p_values * _BINS - 1e-9).astype(np.intp) - 1, 0, _BINS - 1)
    bars = {
        "type": "bar",
        "x": (np.arange(_BINS) + 0.5) / _BINS,
        "y": np.bincount(bins, pairs, _BINS).astype(np.intp),
        "name": "Found",
        "marker": {"color": COLORS["sky"]},
        "hovertemplate": "%{y:,} pairs<extra></extra>",
    }
    chance = guide([0, 1], [int(pairs.sum()) / _BINS] * 2, "Expected by chance")
    return figure([bars, chance], xaxis=axis("p-value", range=[0, 1]), yaxis=axis("Pairs"), bargap=0.06)


def _cells(table: pd.DataFrame, leaders: "pd.Index[Any]", targets: "pd.Index[Any]") -> list[Trace]:
    rows = leaders.get_indexer(pd.Index(table["leader"]))
    columns = targets.get_indexer(pd.Index(table["target"]))
    strength = np.full((len(leaders), len(targets)), np.nan, np.float32)
    text = np.full(strength.shape, "", dtype=object)
    strength[rows, columns], text[rows, columns] = table["lambda"], describe(table)
    found = significant(table)
    hover = {"text": text.tolist(), "hoverinfo": "text", "hoverongaps": False}
    dot = {"color": COLORS["ink"], "size": 6 if len(targets) <= 20 else 3}
    return [
        {"type": "heatmap", "z": strength, "coloraxis": "coloraxis", **hover},
        {"x": columns[found], "y": rows[found], "mode": "markers", "marker": dot, "hoverinfo": "skip"},
    ]


def _edge(names: list[str], title: str, **options: Any) -> dict[str, Any]:
    return named_axis(names, title={"text": title}, showgrid=False, **options)
