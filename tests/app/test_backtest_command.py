"""`tailedge backtest`, driven by hand-written files."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from support.commands import tailedge

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
BARS = """time,zn,fu
2024-03-01T01:00:30Z,100,50
2024-03-01T01:01:00Z,100,50
2024-03-01T01:01:30Z,97,50
2024-03-01T01:02:00Z,97,49
2024-03-01T01:02:30Z,97,48
"""
CRASH = {"leader": "zn", "side": "down", "threshold": -0.02, "target": "fu", "direction": -1}


@pytest.fixture
def run(cli, tmp_path):
    """Backtest five bars with the given rules."""
    (tmp_path / "bars.csv").write_text(BARS)
    (tmp_path / "c.yaml").write_text("data: {path: bars.csv, stamp: close, calendar: 24x7}")

    def run(*rules, flags=(), **header):
        (tmp_path / "rules.json").write_text(
            json.dumps({"format": 1, "id": "mine", "rules": rules, **header})
        )
        files = ("--rules", tmp_path / "rules.json", "--out", tmp_path / "out")
        return cli("backtest", tmp_path / "c.yaml", *files, *flags)

    return run


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)


def test_fixed_rules_on_five_bars_give_every_file(run, tmp_path):
    done, out = run(CRASH, flags=["--set", "execution.fill=close"]), tmp_path / "out"
    found = summary(out)

    assert done.returncode == 0
    assert "COSTS ARE ZERO" in done.stdout + done.stderr
    assert (out / "signals.csv").read_text().splitlines() == [
        "time,leader,side,target,direction,rules,hold,weight",
        "2024-03-01T01:01:30+00:00,zn,down,fu,-1,mine,1,0.1",
    ]
    assert (found["oos_start"], found["oos_end"]) == (
        "2024-03-01T01:00:30+00:00",
        "2024-03-01T01:02:30+00:00",
    )
    assert (found["signals"], found["gross_bps_per_signal"]) == (1, pytest.approx(200))
    assert found["strategy"]["total_return"] == pytest.approx(0.002)
    assert found["baseline"]["total_return"] == pytest.approx(-0.035)
    assert (found["verdict"], found["strategy"]["sharpe"]) == ("too little data", None)
    assert pd.read_csv(out / "trades.csv")[["entry_price", "exit_price"]].to_numpy().tolist() == [[50, 49]]
    assert pd.read_csv(out / "equity.csv")["strategy"].tolist() == [1e6, 1e6, 1e6, 1_002_000, 1_002_000]
    assert (out / "rules" / "mine.json").is_file()
    assert (out / "report.html").is_file()


def test_by_default_closes_alone_fill_a_bar_later(run, tmp_path):
    run(CRASH)

    trades = pd.read_csv(tmp_path / "out" / "trades.csv")
    assert trades[["entry_price", "exit_price"]].to_numpy().tolist() == [[49, 48]]


def test_no_rules_give_tables_with_their_headers(run, tmp_path):
    assert run().returncode == 0
    assert pd.read_csv(tmp_path / "out" / "signals.csv").empty
    assert "profit" in pd.read_csv(tmp_path / "out" / "trades.csv")


@pytest.mark.parametrize(
    ("start", "end", "said"),
    [
        ("2024-02-01T00:00:00Z", "2024-03-01T01:01:00Z", "2 of the 5 bars overlap the training window"),
        ("2024-04-01T00:00:00Z", "2024-05-01T00:00:00Z", "5 of the 5 bars precede the training window"),
        ("2024-02-01T00:00:00Z", "2024-03-01T01:00:00Z", None),
    ],
)
def test_rules_that_have_seen_the_data_are_called_in_sample(run, start, end, said):
    done = run(CRASH, train_start=start, train_end=end)
    printed = " ".join((done.stdout + done.stderr).split())

    assert done.returncode == 0
    assert f"NOT OUT OF SAMPLE: {said}" in printed if said else "NOT OUT OF SAMPLE" not in printed


def test_a_rule_on_a_symbol_that_the_data_lack_is_named(run, tmp_path):
    assert run(CRASH, CRASH | {"target": "cu"}).returncode == 0
    assert any("1 of the 2 rules" in text and "cu" in text for text in summary(tmp_path / "out")["warnings"])


def test_rules_that_all_miss_the_data_are_refused_and_earlier_results_stay(run, tmp_path):
    run(CRASH)
    before = {path: path.read_bytes() for path in (tmp_path / "out").rglob("[!.]*.*")}

    done = run(CRASH | {"leader": "ZN"})

    assert done.returncode == 2
    assert "no prices for ZN" in done.stderr
    assert "Did you mean zn?" in done.stderr
    assert {path: path.read_bytes() for path in (tmp_path / "out").rglob("[!.]*.*")} == before


def test_an_id_that_is_a_path_stays_inside_the_results(run, tmp_path):
    assert run(CRASH, id="../../escaped").returncode == 0
    assert len(list((tmp_path / "out" / "rules").glob("given-*.json"))) == 1
    assert not (tmp_path / "escaped.json").exists()


def test_too_little_data_to_walk_forward_exits_2_with_the_way_out(run, cli, tmp_path):
    done = cli("backtest", tmp_path / "c.yaml", "--out", tmp_path / "out")

    assert done.returncode == 2
    assert "the data hold 1 trading day" in done.stderr
    assert "--rules" in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_resolved_config_repeats_the_run_of_the_example_strategy(cli, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "mine")
    monkeypatch.setattr("sys.path", list(sys.path))
    overrides = ["data.simulate.assets=4", "walk_forward.split=60%", "execution.products.SIM02.fee_bps=2"]
    first, again = tmp_path / "first", tmp_path / "again"

    cli("backtest", tmp_path / "mine" / "laggards.yaml", "--out", first, *(f"--set={o}" for o in overrides))
    del sys.modules["laggards"]  # Other tests import the example from its own folder.
    done = tailedge("backtest", first / "resolved-config.yaml", "--out", again)

    assert done.returncode == 0, done.stderr
    assert summary(first)["signals"] > 30
    for name in ("signals.csv", "trades.csv", "equity.csv", "summary.json", "resolved-config.yaml"):
        assert (first / name).read_bytes() == (again / name).read_bytes(), name
