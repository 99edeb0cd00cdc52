"""Every distinct try on the same bars counts against a label, and the advice comes to an end."""

import re
import shlex
from pathlib import Path

import pytest

from support.folders import market, prepare, summary
from tailedge import load_config, run_backtest, run_sweep

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trials(*overrides, config="c.yaml"):
    return run_backtest(load_config(config, overrides)).save("results").summary["trials"]


def test_distinct_settings_on_overlapping_bars_count_and_nothing_else_does():
    prepare(frame := market())

    assert [trials(), trials("execution.fee_bps=1.0", "research.threads=1")] == [1, 1]
    assert trials(config="results/resolved-config.yaml") == 1
    assert [trials("strategy.hold=3"), trials("data.bar=6m"), trials("data.start=1970-01-03")] == [2, 3, 4]

    prepare(frame.iloc[:-2000])
    assert trials() == 4
    prepare(market(seed=1))
    assert trials("strategy.hold=5") == 1


def test_a_sweep_and_backtests_in_one_folder_count_each_other_and_its_best_config_carries_the_count():
    prepare(market(), sweep={"grid": {"strategy.hold": [2, 3]}})
    trials("strategy.hold=3"), trials("strategy.hold=4")

    assert run_sweep("c.yaml", "results").summary["trials"] == 3
    assert run_backtest("results/best.yaml").summary["trials"] == 3
    assert trials("strategy.hold=5") == 4


def test_a_marginal_edge_is_lost_among_many_tries_and_the_screen_says_why(cli):
    prepare(market((0, 30)))

    assert "Verdict: edge" in cli("backtest", "c.yaml").stdout
    shown = cli("backtest", "c.yaml", "--set", f"sweep.earlier_trials={10**15}").stdout

    assert (summary()["verdict_alone"], summary()["cause"]) == ("edge", "too many tries")
    assert summary()["verdict"] != "edge"
    assert "Alone this one would be `edge`" in shown
    assert "Conclusion: do not trade this" in shown


def test_trials_without_a_signal_are_set_apart_and_values_show_as_given(cli):
    prepare(market(), sweep={"grid": {"execution.fee_bps": [500, 20], "strategy.cost_aware": [True, False]}})

    shown = cli("sweep", "c.yaml", "--set", "sweep.grid.strategy.trigger_quantile=[0.99505]").stdout

    assert [row["signals"] > 0 for row in summary("sweep")["ranking"]] == [True, True, False, False]
    assert not summary("sweep")["best"]["strategy.cost_aware"]
    assert "2 trials with no signal" in shown
    assert "0.99505" in Path("sweep/report.html").read_text(encoding="utf-8").partition("<table")[2]


def follow(cli, command):
    """The commands that were run, and the last screen."""
    commands = [command]
    while advice := re.findall(r"(?m)^ +tailedge (.*)$", shown := cli(*shlex.split(commands[-1])).stdout):
        assert advice[-1] not in commands
        commands.append(advice[-1])
    return commands, shown


def test_advice_does_not_go_back_to_a_run_that_was_made_and_keeps_to_its_folder(cli):
    prepare(market(), execution={"fee_bps": 30}, strategy={"name": "expected_gain"})

    commands, shown = follow(cli, "fit c.yaml --out there")

    assert commands[1:] == [
        "backtest c.yaml --out there",
        "backtest c.yaml --set strategy.name=tail_pairs --out there",
    ]
    assert "Conclusion: do not trade this. Compare your costs" in shown
    assert len(follow(cli, commands[1])[0]) == 1


def test_stale_days_are_left_out_by_a_command_that_names_the_dates(cli):
    frame = market(days=45).assign(volume=1e6)
    stale = (frame["time"] <= "1970-01-16") & (frame["symbol"] == "B")
    frame.loc[stale, ["close", "bid", "ask", "volume"]] = [100, 99.99, 100.01, 0]
    prepare(frame)

    advice = cli("backtest", "c.yaml", "--set", "execution.fee_bps=30").stdout

    assert "tailedge backtest c.yaml --set execution.fee_bps=30 --set data.start=1970-01-16\n" in advice


def test_the_exposure_stands_beside_buy_and_hold(cli):
    prepare(market())
    shown = cli("backtest", "c.yaml", "--set", "strategy.hold=48").stdout

    mean = summary()["signals"] * 48 * 0.1 / summary()["oos_bars"]
    assert summary()["attainable"]["exposure"]["gross"] == pytest.approx(mean, rel=0.1)
    assert re.search(r"buy and hold.* Mean exposure: \+\d\.\d% net", shown)
