"""The words and figures that the report and the terminal summary share."""

import pandas as pd

from tailedge.backtest.curves import CURVES
from tailedge.backtest.result import BacktestResult
from tailedge.core.phrases import counted
from tailedge.strategies.settings import LINEAR


def performance_table(result: BacktestResult) -> pd.DataFrame:
    """The attainable curve first, since the verdict rests on it. The configured one follows if it differs."""
    same = result.equity["attainable"].equals(result.equity["strategy"])
    curves = ["attainable", *result.equity.columns.drop(["attainable", *["strategy"] * same])]
    table = result.to_frame().loc[curves, ["total_return", "sharpe", "max_drawdown", "annual_volatility"]]
    return table.rename(index=CURVES).reset_index(names="")


def exposure_text(result: BacktestResult) -> str:
    """What the comparison with buy and hold, which is always 100% long, must be read with."""
    net, gross = result.summary["attainable"]["exposure"].values()
    return f"Mean exposure: {net:+z.1%} net, {gross:.1%} gross." * bool(gross)


def fitted_noun(result: BacktestResult) -> str:
    """What a fit gives this strategy."""
    return "forecast" if result._simulation.strategy.name == LINEAR else "rule"


def windows_text(result: BacktestResult) -> str:
    """How many rules the windows had, and how well they lasted."""
    found, first = result.verdict.diagnostics, result._simulation.windows[0]
    counts, noun = found.survival["rules"], fitted_noun(result)

    def sized(least: int, most: int) -> str:
        amount = f"{least:,} to " * (least < most) + counted(most, noun if noun == "rule" else "target")
        return amount if noun == "rule" else f"forecasts for {amount}"

    if first.rules is None:
        return f"{result._simulation.strategy.name} takes no rules, so nothing was fitted."
    if first.fit is None:
        return f"The given rule set {first.rules.id} has {sized(first.rules.size, first.rules.size)}."
    windows, empty = counted(len(counts), "window"), int((counts == 0).sum())
    withheld = f" Other {noun}s were found, and withheld." * bool(result.verdict._assessment.withheld)
    if empty == len(counts):
        rules = f"every {noun} withheld" if withheld else f"no {noun}s"
        return f"{windows}, with {rules}: the strategy stayed flat."
    text = f"{windows} with {sized(int(counts.min()), int(counts.max()))}."
    if empty:
        normal = "" if withheld else ", which is a normal result"
        text += f" In the {empty} with none the strategy stayed flat{normal}."
    if found.survival_rate is not None:
        text += f" The next fit found {found.survival_rate:.0%} of the rules again"
        fresh = found.fresh_survival_rate
        text += "." if fresh is None else f", and a fit on wholly new days {fresh:.0%}."
    return text + withheld


def all_warnings(result: BacktestResult) -> list[str]:
    """Every warning that the verdict does not give as a reason, the verdict's own first."""
    warnings = dict.fromkeys([*result.verdict.warnings, *result.warnings])
    return [text for text in warnings if text not in result.verdict.reasons]
