"""A fit's effects, in the words that the terminal and the page share, and as the page's first section."""

from typing import Any

import pandas as pd

from tailedge._reports.fit.run import FitRun
from tailedge._reports.page import Page
from tailedge.backtest.verdict.wording import p_text
from tailedge.core.phrases import counted
from tailedge.research.figures.style import COLORS, axis
from tailedge.research.rules.basket import THE_MARKET

Effect = dict[str, Any]

_MOST_EFFECTS = 50
_TESTS = {
    "beyond_market": "Leader adds to market and own move",
    "beyond_linear": "Tail adds to linear lead-lag",
}
_MOST_CHARTED = 6
_RULE_COLUMNS = ["leader", "side", "target", "direction", "hold", "lambda", "p_value", "triggers", "gain_bps"]
_TABLES = {"by_time_of_day": "By time of day", "by_volatility": "By volatility", "by_month": "By month"}
_DESCRIPTION = (
    "Description, not a test: 95% intervals, with no allowance for the search or for the many rows."
)


def size(effect: Effect) -> str:
    gain = "" if effect["gain_bps"] is None else f", {effect['gain_bps']:+z.1f} bp a signal"
    return (
        f"{counted(len(effect['rules']), 'rule')} firing on {counted(effect['trigger_bars'], 'bar')}{gain}."
    )


def share(effect: Effect) -> str:
    return "<1%" if 0 < effect["share"] < 0.005 else f"{effect['share']:z.0%}"


def outcomes(effect: Effect, *, brief: bool = False) -> list[str]:
    """A sentence for each test. An asset's own move cannot add to itself, so that is not asked."""
    lines = []
    own = effect["kind"] == "own" or all(
        rule["leader"] in (rule["target"], THE_MARKET) for rule in effect["rules"]
    )
    for key, question in _TESTS.items():
        if (found := effect[key]) is not None:
            left = "" if brief else _left(found["gain_left"])
            outcome = "yes" if found["adds"] else "not shown"
            lines.append(f"{question}: {outcome} ({p_text(found['p_value'])}{left}).")
        elif not (own and key == "beyond_market"):
            lines.append(f"{question}: too few days to tell.")
    return lines


def _left(part: float | None) -> str:
    if part is None:
        return ""
    return f"; {'none' if part < 0.005 else 'all' if part > 0.995 else f'{part:.0%}'} of the gain is left"


def add_effects(page: Page, run: FitRun) -> None:
    if not (effects := run.summary["effects"]):
        return
    page.section(
        "Effects",
        "Rules that fire on the same events and bet on the same move are one effect. Beside each is its "
        "share of the training gain, before costs. Its p-values count a day as one observation, and allow "
        "for every pair that was tried, so “not shown” is no proof that nothing is added. Open an effect "
        "to see its rules, and when its gain came.",
    )
    if len(effects[0]["by_horizon"]) > 1:
        for effect in effects[:_MOST_CHARTED]:
            caption = "The mean gain of a signal since the first price on offer, with its 95% interval."
            page.figure(_by_horizon(effect), effect["description"], caption, half=True, height=220)
    all_rules = run.fit.rules.to_frame()[_RULE_COLUMNS].dropna(axis="columns", how="all")
    for effect in effects[:_MOST_EFFECTS]:
        with page.fold(share(effect), effect["description"], [size(effect), *outcomes(effect)]):
            for key, title in _TABLES.items():
                if effect[key]:
                    page.table(pd.DataFrame(effect[key]), title, _DESCRIPTION, half=True)
            page.table(
                pd.DataFrame(effect["rules"]).merge(all_rules), "Rules", "All rules are in rules.json."
            )
    if (more := len(effects) - _MOST_EFFECTS) > 0:
        page.text(f"{more:,} more are in summary.json.")


def _by_horizon(effect: Effect) -> dict[str, Any]:
    rows = pd.DataFrame(effect["by_horizon"], dtype=float)
    gains, horizons = rows["gain_bps"], [f"{horizon:,.0f}" for horizon in rows["horizon"]]
    colours = [COLORS["blue" if horizon <= effect["hold"] else "grey"] for horizon in rows["horizon"]]
    errors = {"array": (rows["high"] - gains).tolist(), "thickness": 1, "color": COLORS["ink"]}
    bars = {"type": "bar", "x": horizons, "y": gains.tolist(), "error_y": errors}
    held = axis(f"Bars held (its rules hold {effect['hold']:,})", type="category")
    return {"data": [bars | {"marker": {"color": colours}}], "layout": {"xaxis": held, "yaxis": axis("bp")}}
