import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from support.configs import VOUCHED
from support.pages import layout_faults
from support.verdicts import FOLLOW, market, planted
from tailedge import load_config, run_backtest
from tailedge._reports.backtest.report import write_report
from tailedge._reports.backtest.terminal import print_summary
from tailedge._reports.page import Page
from tailedge._reports.screen import Screen
from tailedge.backtest.verdict.wording import percent
from tailedge.research.rules.rule_set import RuleSet

pytestmark = pytest.mark.slow

HOSTILE = ["</script><img src=x onerror=window.hit=1>", "<a href='//x'>%{x}</a>\x1b[2J", "{{7*7}}"]


def show(page, path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]", timeout=120_000)
    assert requests == [path.as_uri()]


def reported(page, folder, result, config):
    write_report(result, config, folder / "report.html")
    show(page, folder / "report.html")
    return page.inner_text("body")


@pytest.fixture(scope="module")
def small():
    config = load_config(VOUCHED, {"execution.paper_accounting": True, "baseline.rebalance": "2d"})
    return run_backtest(config), config


def test_the_first_screen_holds_the_verdict_and_the_equity_and_every_chart_is_drawn(page, tmp_path, small):
    result, _ = small

    text = reported(page, tmp_path, *small)

    assert page.inner_text("main > :first-child h2") == "Verdict: edge"
    assert page.inner_text(".badge") == "Simulated data"
    assert "Recovered 2 of 2 planted pairs" in page.inner_text(".banner")
    equity = page.locator(".plot").first
    assert equity.bounding_box()["y"] + equity.bounding_box()["height"] < 768
    ends = equity.evaluate("plot => Object.fromEntries(plot.data.map(t => [t.name, t.y.at(-1)]))")
    for name, key in {
        "Attainable, net": "attainable",
        "Before costs": "gross",
        "Baseline, held": "baseline",
    }.items():
        assert ends[name] == pytest.approx(100 * result.summary[key]["total_return"], rel=1e-5)
    assert page.locator(".plot:has(.trace)").count() < 6
    page.locator(".plot").last.scroll_into_view_if_needed()
    page.locator(".plot").last.locator(".main-svg").first.wait_for()
    page.evaluate("drawAll()")
    assert page.locator(".plot:has(.trace)").count() == page.locator(".plot").count() >= 12
    for title in (
        "Drawdown",
        "Profit per rule",
        "Rules per window",
        "against cost",
        "against delay",
        "paper's",
    ):
        assert title in text

    # Zoomed in on a weekend: Friday's last drawn close stands next to Monday's first.
    times = equity.evaluate("plot => plot.layout.xaxis.categoryarray")
    times = pd.DatetimeIndex([label.replace("<br>", " ") for label in times], tz="Asia/Shanghai")
    monday = int(np.diff(times).argmax()) + 1
    equity.evaluate("(plot, at) => Plotly.relayout(plot, {'xaxis.range': [at - 1.5, at + 0.5]})", monday)
    equity.evaluate("(plot, at) => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: at}])", monday)
    labels = [f"{time:%Y-%m-%d%H:%M:%S}" for time in times[monday - 1 : monday + 1]]
    assert equity.locator(".xtick").all_text_contents() == labels
    assert (times[monday].day_name(), times[monday].hour) == ("Monday", 9)
    true = 100 * (result.equity["rebalanced"][times[monday]] / result.summary["capital"] - 1)
    assert f"{labels[1]}, {true:+.3f}%" in equity.locator(".hovertext").text_content().replace("−", "-")
    equity.evaluate("plot => Plotly.Fx.unhover(plot)")
    markout = page.locator("figure:has-text('Markout') .plot")
    markout.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 2, pointNumber: 6}])")
    assert re.search(r"\+\d+\.\d\d\b", markout.locator(".hovertext").text_content())
    markout.evaluate("plot => Plotly.Fx.unhover(plot)")
    assert layout_faults(page) == []


def test_the_terminal_summary_names_the_planted_pairs(capsys, small):
    print_summary(*small[:2], Screen(verbose=True))

    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "Verdict: edge (simulated data)"
    assert "  SIM01 down -> sell SIM02: found in 2 of 2 windows" in lines
    assert small[0].summary["planted"]["recovered"] == 2


def test_a_run_without_rules_is_a_plain_result_that_names_what_it_missed(page, tmp_path, capsys):
    config = load_config(VOUCHED, {"data.simulate.effect": 0.01, "execution.cross_spread": False})
    result = run_backtest(config)

    text = reported(page, tmp_path, result, config)
    print_summary(result, config, Screen(verbose=True))

    for shown in (text, capsys.readouterr().out):
        assert "Verdict: no edge" in shown
        assert "2 windows, with no rules: the strategy stayed flat." in shown
        assert "Recovered 0 of 2 planted pairs (missed: SIM01 down -> SIM02, SIM03 up -> SIM04)" in shown
        assert "nan" not in shown.lower()


def test_hostile_names_stay_text_and_caveats_stand_beside_the_verdict(page, tmp_path, capsys):
    bars, config = market(planted(20), HOSTILE), load_config({"data": {}, "verdict": VOUCHED["verdict"]})
    rule = replace(FOLLOW, leader=HOSTILE[0], target=HOSTILE[1], gain_bps=30.0)
    rules = RuleSet(HOSTILE[2], (rule,), train_end=int(bars.times[200]))
    result = run_backtest(bars, config, rules=rules)

    text = reported(page, tmp_path, result, config)
    print_summary(result, config, Screen())

    assert HOSTILE[0] in text
    assert "{{7*7}}" in text
    page.evaluate("drawAll()")
    assert "</script><img…" in page.locator("figure:has-text('Profit per rule') .ytick").text_content()
    assert page.locator("main img, main a[href*='//x'], .plot text a, .badge").count() == 0
    assert page.evaluate("window.hit") is None
    caveats = page.locator(".banner .caveat").all_inner_texts()
    assert [caveat.partition(":")[0] for caveat in caveats[:2]] == ["In-sample rules", "Costs are zero"]
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].startswith("  ! In-sample rules: 3 of the 20 days")
    assert "\x1b" not in printed.out + printed.err


def test_the_report_holds_the_risk_limits_and_no_address(tmp_path, small):
    config = load_config(small[1], {"compute.scheduler": "tcp://127.0.0.1:18786"})

    write_report(small[0], config, tmp_path / "report.html")

    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "\nrisk:" in report
    assert "tcp://" not in report
    json.dumps(small[0].verdict.summary, allow_nan=False)


def test_tables_sort_by_value_filter_by_word_and_say_what_they_leave_out(page, tmp_path):
    report = Page("Table")
    gains = [0.1, np.nan, -np.inf, 0.02, *range(1, 147)]
    frame = pd.DataFrame({"name": [*"abcd", *["e"] * 146], "kind": [*"xxxx", *["y"] * 146], "net": gains})
    report.table(frame, total=500)
    report.write(tmp_path / "page.html")
    show(page, tmp_path / "page.html")
    assert page.inner_text("figcaption") == "Only the first 150 of 500 rows are here."
    page.click("text=Next")
    assert page.inner_text("[role=status]") == "15 to 28 of 150"

    page.select_option("[name=Kind]", "x")
    orders = []
    for _ in range(2):
        page.click("th:has-text('Net')")
        orders.append("".join(page.locator("td:first-child").all_inner_texts()))

    assert orders == ["cdab", "adcb"]
    assert page.inner_text("[role=status]") == "1 to 4 of 4. The filters leave out 146."


def test_linear_forecasts_are_not_called_rules_or_asked_for_planted_pairs(tmp_path, capsys):
    config = load_config(VOUCHED, {"strategy.name": "linear", "data.simulate.effect": 12})
    result = run_backtest(config)

    write_report(result, config, tmp_path / "report.html")
    print_summary(result, config, Screen(verbose=True))

    for shown in ((tmp_path / "report.html").read_text(encoding="utf-8"), capsys.readouterr().out):
        assert "2 windows with forecasts for 2 targets." in shown
        assert not re.search("planted pair|Every rule|Rules per window", shown)


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.0224, "+2.24%"), (-0.0015, "-0.15%"), (-4.7e-5, "-0.0047%"), (1e-17, "0%"), (12.5, "+1,250.00%")],
)
def test_a_small_return_does_not_read_as_zero(share, text):
    assert percent(share) == text
