"""The backtest report's figures, as Plotly's plain dicts: validating graph objects takes seconds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.backtest.curves import PERCENT, Figure, line, numbers, over_time
from tailedge.backtest.verdict.diagnostics import Diagnostics
from tailedge.backtest.verdict.placebo import PlaceboTest
from tailedge.core.bars import Floats
from tailedge.core.phrases import TRADES
from tailedge.research.figures.style import COLORS, axis, band, labels, plain
from tailedge.research.figures.time_axis import time_axis

_EXTREME_RULES = 10
_MOST_POINTS = 3000
_LEADING_TRIALS = ("blue", "orange", "green")
_MOST_TRIALS = 100


def unit_profit(levels: pd.DataFrame) -> Figure:
    styles = [
        {"name": f"p below {level}", **line(color, width=1.5)}
        for level, color in zip(levels.columns, ["blue", "green"], strict=True)
    ]
    return over_time(levels, styles, yaxis=axis("Sum of returns"))


def daily(days: pd.DataFrame) -> Figure:
    net = days["net"].to_numpy() * 100
    times, placed = time_axis(pd.DatetimeIndex(days.index))
    bars = {
        "type": "bar",
        **placed,
        "y": numbers(net),
        "marker": {"color": _by_sign(net)},
        "customdata": days["signals"].tolist(),
        "hovertemplate": "%{x}: %{y}, %{customdata} signals<extra></extra>",
    }
    return {"data": [bars], "layout": {"xaxis": times, "yaxis": PERCENT}}


def against_cost(found: Diagnostics, break_even: float | None) -> Figure:
    table = found.costs
    x = numbers(table["cost_bps"])
    curve = {"x": x, "y": numbers(table["total_return"] * 100), "mode": "lines", "name": "", **line("blue")}
    traces = [*_interval(table["cost_bps"], table["low"] * 100, table["high"] * 100), curve]
    marks = [_mark(found.cost_bps or 0.0, f"paid {found.cost_bps:.2f}", "red", 0.98)]
    if break_even is not None and break_even > 0:
        marks.append(_mark(break_even, f"break-even {break_even:.2f}", "ink", 0.86))
    layout = {
        "showlegend": False,
        "xaxis": axis("Cost a side (bp)", hoverformat=".2f"),
        "yaxis": PERCENT,
        "shapes": [shape for shape, _ in marks],
        "annotations": [label for _, label in marks],
    }
    return {"data": traces, "layout": layout}


def against_delay(found: Diagnostics, own: int) -> Figure:
    table = found.delays
    x = [f"{delay} (this run)" if delay == own else str(delay) for delay in table["delay"]]
    return _gross_and_net(table, x, "Delay in bars")


def markout(curve: pd.DataFrame, bar_seconds: float) -> Figure:
    bars = curve["seconds"] / bar_seconds
    whole = np.isclose(bars, bars.round())
    return _markout(curve[whole], bars[whole], axis("Bars from the trigger's close"))


def markout_in_milliseconds(curve: pd.DataFrame, bar_seconds: float) -> Figure:
    inside = curve[(curve["seconds"] > 0) & (curve["seconds"] <= bar_seconds)]
    delays = axis("Milliseconds after the trigger's close", type="log", dtick=1)
    return _markout(inside, inside["seconds"] * 1000, delays)


def _markout(points: pd.DataFrame, x: ArrayLike, delays: Figure) -> Figure:
    curve = {"x": numbers(x), "y": numbers(points["bps"]), "mode": "lines+markers", "name": ""}
    layout = {"showlegend": False, "xaxis": delays, "yaxis": axis("bp", hoverformat="0>+.2f")}
    return {"data": [*_interval(x, points["low"], points["high"]), curve | line("blue")], "layout": layout}


def _interval(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> list[Figure]:
    """The band around a line; nothing if it is unbounded anywhere."""
    bounded = np.isfinite(np.append(low, high)).all()
    return band(numbers(x), numbers(low), numbers(high), COLORS["blue"], "") if bounded else []


def concentration(found: Diagnostics) -> Figure:
    table = found.concentration
    return _gross_and_net(table, [str(count) for count in table["days_removed"]], "Best days left out")


def placebos(test: PlaceboTest, score: str) -> Figure:
    histogram = {"type": "histogram", "x": numbers(test.placebos), "name": "placebos", "nbinsx": 24}
    shape, label = _mark(test.score, "real signals", "blue", 0.98)
    scores = np.append(test.placebos, test.score)
    margin = 0.08 * float(np.ptp(scores)) or 1.0
    label["xanchor"] = "right" if test.score > np.median(scores) else "left"
    layout = {
        "xaxis": axis(score, range=[scores.min() - margin, scores.max() + margin]),
        "yaxis": axis("Placebos"),
        "shapes": [shape],
        "annotations": [label],
    }
    return {"data": [{**histogram, "marker": {"color": COLORS["grey"]}}], "layout": layout}


def rules_per_window(found: Diagnostics) -> Figure:
    table = found.survival
    x = table["day"].dt.strftime("%Y-%m-%d").tolist()
    kept, new = table["kept"].tolist(), (table["rules"] - table["kept"]).tolist()
    traces = [_bars(x, kept, "Kept", "blue"), _bars(x, new, "New", "sky")]
    if empty := [day for day, count in zip(x, table["rules"], strict=True) if not count]:
        marker = {"symbol": "x", "size": 9, "color": COLORS["grey"]}
        traces.append(
            {"x": empty, "y": [0] * len(empty), "mode": "markers", "name": "No rules", "marker": marker}
        )
    layout = {
        "barmode": "stack",
        "legend": {"traceorder": "normal"},
        "xaxis": axis("First traded day", type="category", nticks=7, tickangle=0),
        "yaxis": {"tickformat": "d", **({"dtick": 1} if table["rules"].max() < 6 else {})},
    }
    return {"data": traces, "layout": layout}


def profit_per_rule(rules: pd.DataFrame) -> Figure:
    """`rules` is sorted by profit. Of many, the best and the worst are drawn."""
    if len(rules) > 2 * _EXTREME_RULES:
        rules = pd.concat([rules.head(_EXTREME_RULES), rules.tail(_EXTREME_RULES)])
    profit, places = rules["gross_return"].to_numpy() * 100, list(range(len(rules)))
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": numbers(profit),
        "y": places,
        "width": min(0.8, 0.12 * len(places)),
        "marker": {"color": _by_sign(profit)},
        "hovertext": _rule_names(rules, 80),
        "hoverinfo": "text+x",
    }
    names = {"tickvals": places, "ticktext": _rule_names(rules, 14), "range": [len(places) - 0.5, -0.5]}
    layout = {"xaxis": PERCENT, "yaxis": {**names, "showgrid": False, "zeroline": False}, "margin": {"t": 8}}
    return {"data": [bars], "layout": layout}


def training_against_traded(rules: pd.DataFrame) -> Figure:
    rules = rules.nlargest(_MOST_POINTS, "signals")
    sizes = 4 + 9 * np.sqrt(rules["signals"] / rules["signals"].max())
    points = {
        "x": numbers(rules["training_bps"]),
        "y": numbers(rules["traded_bps"]),
        "mode": "markers",
        "marker": {"size": numbers(sizes), "color": COLORS["blue"], "opacity": 0.6, "line": {"width": 0}},
        "hovertext": _rule_names(rules, 80),
        "hoverinfo": "text+x+y",
    }
    extent = [min(0.0, float(rules["training_bps"].min())), float(rules["training_bps"].max())]
    titles = "In training (bp a signal)", "When traded (bp a signal)"
    return against_equality([points], extent, *titles, showlegend=False, margin={"t": 8})


def against_equality(points: list[Figure], extent: list[float], x: str, y: str, **layout: Any) -> Figure:
    """Gains against what they should have been, with a dotted line over `extent` where the two are equal."""
    equal = {"x": extent, "y": extent, "mode": "lines", "hoverinfo": "skip", "showlegend": False}
    axes = {"xaxis": axis(x, hoverformat=".2f"), "yaxis": axis(y, hoverformat=".2f"), "showlegend": True}
    return {"data": [equal | line("grey", dash="dot", width=1), *points], "layout": axes | layout}


def trials(days: pd.DataFrame) -> Figure:
    """Cumulative returns of a sweep's first trials, one in each column. The very first are in colour."""
    curves, styles = days.iloc[:, :_MOST_TRIALS].cumsum() * 100, []
    for place, rank in enumerate(curves.columns):
        leading = place < len(_LEADING_TRIALS)
        look = line(_LEADING_TRIALS[place], width=2) if leading else line("grey", width=0.7)
        styles.append({"name": f"Rank {rank}", "showlegend": leading, **look})
    return over_time(curves.iloc[:, ::-1], styles[::-1], yaxis=PERCENT, legend={"traceorder": "reversed"})


def _gross_and_net(table: pd.DataFrame, x: list[str], title: str) -> Figure:
    gross, net = (numbers(table[column] * 100) for column in ("gross_return", "net_return"))
    layout = {"xaxis": axis(title, type="category"), "yaxis": PERCENT}
    return {"data": [_bars(x, gross, "Gross", "orange"), _bars(x, net, "Net", "blue")], "layout": layout}


def _bars(x: list[str], y: Sequence[float | None], name: str, color: str) -> Figure:
    return {"type": "bar", "x": x, "y": y, "name": name, "marker": {"color": COLORS[color]}}


def _mark(x: float, text: str, color: str, height: float) -> tuple[Figure, Figure]:
    """A vertical line and its label."""
    shape = {"type": "line", "yref": "paper", "x0": x, "x1": x, "y0": 0, "y1": 1, **line(color, dash="dash")}
    label = {"yref": "paper", "x": x, "y": height, "text": text, "showarrow": False, "xanchor": "left"}
    return shape, {**label, "font": {"color": COLORS[color]}, "bgcolor": "rgba(255, 255, 255, 0.8)"}


def _rule_names(rules: pd.DataFrame, width: int) -> list[str]:
    names = labels([*rules["leader"], *rules["target"]], width)
    rows = zip(names, rules["side"], rules["direction"], names[len(rules) :], strict=False)
    return [
        f"{leader} {plain(side)} → {TRADES[direction]} {target}" for leader, side, direction, target in rows
    ]


def _by_sign(values: Floats) -> list[str]:
    return [COLORS["blue" if value >= 0 else "red"] for value in values]
