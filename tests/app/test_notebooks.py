import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from support.configs import VOUCHED
from support.markets import closes
from support.verdicts import FOLLOW, market, planted
from tailedge import fit_rules, load_returns, research, run_backtest

pytestmark = pytest.mark.slow

WALKTHROUGH = Path(__file__).parents[2] / "examples/research_walkthrough.ipynb"
NAMES = ["<img src=x onerror=alert(1)>", "$b$", "c"]


def words(result):
    """What a reader sees. Markup in a symbol that was not escaped would be missing from it."""
    return unescape(re.sub(r"<[^>]*>", "\n", result._repr_html_()))


def test_returns_are_missing_across_a_hole():
    times = [f"2024-03-01 01:{minute}:00Z" for minute in ("01", "02", "09", "10")]

    returns = load_returns(closes(times=times, bar=60, rb=[100, 101, 200, 198]).to_frame())

    assert np.allclose(returns["rb"], [np.nan, 0.01, np.nan, -0.01], equal_nan=True)


@pytest.mark.heavy
def test_the_walkthrough_runs_in_a_kernel_and_begins_with_a_verdict(tmp_path):
    notebook = nbformat.read(WALKTHROUGH, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    [parameters] = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    parameters.source += f"\nCONFIG, REFITS = {VOUCHED!r}, 2"

    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    cards = [
        html
        for output in outputs
        if "mathjax_ignore" in (html := output.get("data", {}).get("text/html", ""))
    ]
    assert cards[0] == outputs[0].data["text/html"]
    assert "Verdict: edge" in cards[0]
    assert "The tails are not efficient" in cards[1]
    assert all("Simulated data" in card for card in cards)
    assert sum("application/vnd.plotly.v1+json" in output.get("data", {}) for output in outputs) == 11
    assert any(
        re.match(r"SIM01 down -> SIM02|SIM03 up -> SIM04", output.get("text", "")) for output in outputs
    )


def test_a_backtest_and_its_verdict_show_caveats_first_and_symbols_as_text():
    bars = market(planted(20), NAMES)
    rules = research.RuleSet("given", (replace(FOLLOW, leader=NAMES[0], target=NAMES[1]),))
    bars = replace(bars, warnings=(f"{NAMES[0]} has holes.",))
    result = run_backtest(bars, {"verdict": VOUCHED["verdict"]}, rules=rules)

    for shown in (words(result), words(result.verdict)):
        verdict = result.verdict
        places = [
            shown.index(text) for text in (f"Verdict: {verdict.label}", *verdict.caveats, *verdict.reasons)
        ]
        assert places == sorted(places)
        assert "Costs are zero" in shown
        assert "imulated" not in shown
    assert f"{NAMES[0]} has holes." in words(result)
    curve = next(trace for trace in result.plot().data if trace.name == "Attainable, net")
    assert curve.y[-1] == pytest.approx(100 * result.summary["attainable"]["total_return"], abs=1e-4)


def test_a_fit_says_what_was_not_checked_and_co_movement_is_no_inefficiency():
    bars = market(planted(60, effect=0.006), NAMES)
    returns = load_returns(bars.to_frame())

    assert "were not looked for" not in words(fit_rules(bars))
    for result in (research.fit(bars, effects=False), research.market_test(returns)):
        assert "The tails are not efficient" in words(result)
        assert "Significant is not profitable" in words(result)
        assert "were not looked for" in words(result)
    assert "A test of co-movement" in words(research.market_test(returns, lag=0))
