"""What the terminal, the report and a notebook say of a profit that the data cannot prove."""

import pytest
import yaml

from support.configs import LATE_FILE, ONE_BAR
from tailedge import load_config, run_backtest, run_sweep
from tailedge._reports.backtest.gains import gain_lines
from tailedge._reports.backtest.report import write_report
from tailedge._reports.backtest.terminal import print_summary
from tailedge._reports.screen import Screen
from tailedge.backtest.verdict.wording import percent

pytestmark = pytest.mark.slow

SETTLE = "Settle the doubt as the reason above says"


@pytest.fixture
def shown(tmp_path, capsys):
    """A backtest, its terminal summary and its report."""

    def run(sections, overrides=()):
        config = load_config(sections, overrides)
        result = run_backtest(config)
        print_summary(result, config, Screen(verbose=True))
        write_report(result, config, tmp_path / "report.html")
        return result, capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")

    return run


def test_a_profit_on_the_first_price_stands_beside_what_is_left_without_it(shown):
    result, terminal, report = shown(ONE_BAR)

    proved = result.summary["proved_return"]
    assert proved < 0 < result.summary["attainable"]["total_return"]
    assert terminal.startswith("Verdict: unproven")
    assert SETTLE in terminal
    for text in (report, result._repr_html_()):
        assert f"{percent(proved)} without what is in doubt" in text
    assert "Net return without what is in doubt" in report
    assert "were all attainable" not in report
    assert "limit it to a capital" not in report


def test_a_run_whose_rules_were_all_withheld_does_not_say_that_it_found_none(shown):
    result, terminal, report = shown(LATE_FILE)

    assert (result.verdict.label, result.summary["signals"]) == ("unproven", 0)
    assert SETTLE in terminal
    for text in (terminal, report):
        assert "2 windows, with every rule withheld: the strategy stayed flat." in text
        assert "a file out of step with its peers in SIM04" in text


def test_the_chance_rules_beside_withheld_ones_bring_no_advice_on_costs_or_latency(shown):
    result, terminal, _ = shown(
        LATE_FILE, {"research": {"correction": "none", "level": 0.05, "horizons": 1, "pooled": False}}
    )

    assert result.verdict.label == "unproven"
    assert 0 < -result.summary["attainable"]["total_return"] < 2 * result.summary["costs"] / 1e6
    assert (gain_lines(result), result.summary["latency"]) == ([], None)
    assert "Other rules were found, and withheld." in terminal


def test_a_fit_that_withholds_every_rule_asks_for_the_doubt_to_be_settled(cli, tmp_path):
    (tmp_path / "late.yaml").write_text(yaml.safe_dump(LATE_FILE), encoding="utf-8")

    done = cli("fit", tmp_path / "late.yaml", "--out", tmp_path / "out")

    assert "Rules on SIM04 are withheld" in done.stderr
    assert "Every rule was withheld. Settle the doubt as the warning says, and rerun." in done.stdout


@pytest.mark.parametrize("sections", [ONE_BAR, LATE_FILE])
def test_a_sweep_gives_the_profit_that_it_calls_unproven(sections):
    summary = run_sweep(load_config({**sections, "sweep": {"grid": {"strategy.hold": [1]}}})).summary

    assert summary["verdict"] == "unproven"
    assert summary["reasons"][2].startswith("Taken at their word, its data show +")
