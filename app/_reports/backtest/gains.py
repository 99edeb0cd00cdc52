"""What `expected_gain` expected and realised, and the pointer to it from a run that lost to its costs."""

from typing import Any

import pandas as pd

from tailedge._reports.backtest import charts
from tailedge._reports.page import Page
from tailedge.backtest.curves import Figure
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.verdict.display import number
from tailedge.core.phrases import counted
from tailedge.research.figures.style import COLORS
from tailedge.strategies.settings import EXPECTED_GAIN, TAIL_PAIRS

_COLUMNS = ["count", "expected_bps", "realised_bps", "standard_error", "round_trip_bps"]


def gain_lines(result: BacktestResult) -> list[str]:
    """For the terminal, and for the report's banner."""
    if review := result.summary.get("expected_gain"):
        return _findings(review, enough=result.verdict._evidence.has_enough_signals)
    run = result.verdict._assessment.attainable
    loss, costs = -run.net.total_return, run.net.costs / run.execution.capital
    # Another strategy is no cure for a gain that the recording made.
    explained = result.verdict._assessment.disputed or (
        result.verdict.label == "no edge" and any(one["share"] > 0.5 for one in result.summary["artefacts"])
    )
    if run.strategy.name != TAIL_PAIRS or explained or not 0 < loss < 2 * costs:
        return []
    return [
        f"Costs took {costs:,.2%} of the capital, because {TAIL_PAIRS} trades a signal however little it is "
        f"worth. The strategy {EXPECTED_GAIN} trades only what is expected to pay."
    ]


def add_gains(page: Page, result: BacktestResult) -> None:
    review = result.summary.get("expected_gain")
    if not review or not (review["buckets"] or review["reasons"]):
        return
    page.section(
        "Expected and realised gain",
        "Each count is one target in one bar where rules fired on it. Gains are on attainable prices, before "
        "costs, and standard errors take each day as one piece of evidence.",
    )
    page.figure(
        _calibration(review),
        "Realised against expected",
        "A group on the dotted line earned what was expected. Bars are two standard errors each way.",
        height=320,
    )
    if buckets := review["buckets"]:
        spans = [f"{bucket['from_bps']:,.2f} to {bucket['to_bps']:,.2f} bp" for bucket in buckets]
        page.table(_table("Expected to earn", spans, buckets), "Traded")
    if reasons := review["reasons"]:
        caption = "Passing a group over was right if it realised less than its round trip."
        page.table(_table("Why", [group["reason"] for group in reasons], reasons), "Passed over", caption)


def _findings(review: dict[str, Any], *, enough: bool) -> list[str]:
    traded, passed, lines = review["traded"], review["passed_over"], []
    if enough and traded["realised_bps"] is not None:
        lines.append(
            f"The signals were expected to earn {traded['expected_bps']:+z,.2f} bp each, and earned "
            f"{traded['realised_bps']:+z,.2f}, for a round trip of {number(traded['round_trip_bps'])}."
        )
    if passed["realised_bps"] is not None:
        cost = passed["round_trip_bps"]
        against = "" if cost is None else f", for a round trip of {cost:,.2f}"
        lines.append(
            f"The strategy passed over {counted(passed['count'], 'trade')}, which would have earned "
            f"{passed['realised_bps']:+z,.2f} bp each{against}."
        )
    return lines


def _table(title: str, names: list[str], groups: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(groups).rename(columns={"error_bps": "standard_error"})
    return table.assign(**{title: names})[[title, *_COLUMNS]]


def _calibration(review: dict[str, Any]) -> Figure:
    points = [
        {
            "x": [group["expected_bps"] for group in groups],
            "y": [group["realised_bps"] for group in groups],
            "error_y": {"array": [2 * (group["error_bps"] or 0) for group in groups], "thickness": 1},
            "hovertext": [f"{group.get('reason', name)}: {group['count']:,}" for group in groups],
            "hoverinfo": "text+x+y",
            "mode": "markers",
            "marker": {"size": 9, "color": COLORS[color]},
            "name": name,
        }
        for name, color, groups in (
            ("Traded", "blue", review["buckets"]),
            ("Passed over", "grey", review["reasons"]),
        )
        if groups
    ]
    extent = [0, max(1.0, *(group["expected_bps"] for group in review["buckets"] + review["reasons"]))]
    return charts.against_equality(points, extent, "Expected (bp a trade)", "Realised (bp a trade)")
