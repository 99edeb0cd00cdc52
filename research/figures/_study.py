"""Figures of the simulation study."""

import pandas as pd
import plotly.graph_objects as go

from tailedge.errors import InputError
from tailedge.research.figures.style import COLORS, Trace, axis, figure, guide, panels

_TESTS = {
    "permutation_1": ("Permutation, first estimator", COLORS["green"], "circle"),
    "permutation_2": ("Permutation, second estimator", COLORS["orange"], "triangle-up"),
    "t": ("t-test", COLORS["blue"], "square"),
}
_POINTS = 200  # for each test in a panel


def agreement_figure(cells: pd.DataFrame) -> go.Figure:
    tables = list(cells["table"].unique())
    places, layout = panels([table.capitalize() for table in tables], len(tables))
    traces: list[Trace] = []
    for table, place in zip(tables, places, strict=True):
        rows = cells[cells["table"] == table]
        ends = [0, rows["printed"].max()]
        traces.append(guide(ends, ends, "Equal", showlegend=False, **place))
        for test, group in rows.groupby("test"):
            text = [f"{c.copula} {c.parameter}, n = {c.n}, q = {c.q}" for c in group.itertuples()]
            points = {"x": group["printed"], "y": group["ours"], "text": text}
            traces.append({**points, **_marks(str(test), 6), "showlegend": table == tables[0], **place})
        number = place["xaxis"][1:]
        layout |= {f"xaxis{number}": axis("Printed, % rejected"), f"yaxis{number}": axis("Ours, % rejected")}
    return figure(traces, **{**layout, "height": 450})


def rank_figure(samples: pd.DataFrame, n: int, q: float) -> go.Figure:
    chosen = samples[(samples["n"] == n) & (samples["q"] == q)]
    if chosen.empty:
        held = ", ".join(f"({size}, {level})" for size, level in samples.groupby(["n", "q"]).size().index)
        raise InputError(f"The study has no samples with n = {n} and q = {q}. Use one of {held}.")
    designs = [rows for _, rows in chosen.groupby(["table", "copula", "parameter"], sort=False)]
    titles = ["{table}: {copula} {parameter}".format_map(rows.iloc[0].to_dict()) for rows in designs]
    places, layout = panels(titles, 4)
    traces: list[Trace] = []
    for rows, place in zip(designs, places, strict=True):
        for test, group in rows.groupby("test"):
            rank = group["statistic"].abs().rank(pct=True)
            points = {"x": rank.iloc[:_POINTS], "y": group["p_value"].iloc[:_POINTS]}
            traces.append({**points, **_marks(str(test), 3), "showlegend": place is places[0], **place})
        traces.append(guide([0, 1], [1, 0], "Uniform", showlegend=False, **place))
    layout |= {"yaxis": axis("p-value"), f"xaxis{places[-4]['xaxis'][1:]}": axis("Rank of |λ|")}
    return figure(traces, **layout)


def _marks(test: str, size: int) -> Trace:
    name, color, symbol = _TESTS[test]
    marker = {"color": color, "symbol": symbol, "size": size, "opacity": 0.75}
    return {"name": name, "legendgroup": test, "mode": "markers", "marker": marker}
