import json
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
import yaml

from support.commands import TAILEDGE
from support.configs import VOUCHED
from support.markets import closes
from support.pages import layout_faults
from support.wire import wait_for
from tailedge import load_bars, load_config, run_backtest, run_sweep
from tailedge.backtest.sweep.store import data_digest
from tailedge.errors import DataError

pytestmark = pytest.mark.slow

GRID = {"strategy.hold": [1, 2], "execution.delay": [0, 1], "strategy.cost_aware": [False, True]}


def config(grid=GRID, overrides=()):
    return load_config({**VOUCHED, "sweep": {"grid": grid}}, overrides)


def written(folder, grid=GRID, **sections):
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump({**VOUCHED, "sweep": {"grid": grid}, **sections}, sort_keys=False))
    return path


def work(result):
    return tuple(result.summary[key] for key in ("fits_run", "trials_run", "trials_reused", "trials"))


@pytest.fixture(scope="module")
def local():
    return run_sweep(config())


def test_eight_trials_share_two_fits_and_are_ranked_by_deflated_sharpe(local):
    assert work(local) == (2, 8, 0, 8)
    assert local.trials["rank"].tolist() == list(range(1, 9))
    assert local.trials["deflated_sharpe"].dropna().is_monotonic_decreasing
    assert local.trials["execution.delay"].tolist() == [0] * 4 + [1] * 4
    assert set(local.trials["verdict"][4:]) <= {"no edge", "too little data"}
    assert local.summary["verdict"] == "edge"


def test_a_trial_equals_the_backtest_of_its_settings(local):
    row = local.summary["ranking"][local.summary["best_rank"] - 1]

    alone = run_backtest(config(overrides=local.summary["best"])).summary

    assert row["total_return"] == pytest.approx(alone["strategy"]["total_return"])
    assert row["sharpe"] == pytest.approx(alone["strategy"]["sharpe"])
    assert (row["signals"], row["verdict_alone"]) == (alone["signals"], alone["verdict"])
    assert row["p_value"] == alone["evidence"]["net_return"]["p_value"]
    assert local.summary["caveats"] == alone["caveats"]
    assert "rests on your word that the prices of SIM02, SIM04 stood" in row["caveats"]


def test_an_edge_does_not_survive_a_large_enough_search():
    result = run_sweep(config({"strategy.hold": [2]}, {"sweep.earlier_trials": 10**12}))

    assert result.summary["trials"] == 10**12 + 1
    assert result.trials[["verdict_alone", "verdict"]].to_numpy().tolist() == [["edge", "no edge"]]


def test_values_spelled_twice_are_one_trial():
    assert work(run_sweep(config({"walk_forward.test": ["20d", "20", 20]}))) == (1, 1, 0, 1)


def test_trials_dropped_from_the_grid_still_count(tmp_path):
    first = run_sweep(config({"strategy.hold": [1, 2]}), tmp_path)
    second = run_sweep(config({"strategy.hold": [2, 3]}), tmp_path)

    assert work(second) == (0, 1, 1, 3)
    before, after = (r.trials.set_index("strategy.hold").loc[2, "deflated_sharpe"] for r in (first, second))
    assert after < before


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"compute.workers": 1, "research.threads": 1}, (0, 0, 1, 1)),
        ({"verdict.seed": 1}, (0, 1, 0, 1)),
        ({"execution.fee_bps": 1}, (0, 1, 0, 2)),
        ({"strategy.trigger_quantile": 0.99}, (2, 1, 0, 2)),
        ({"research.seed": 1}, (2, 1, 0, 2)),
        ({"walk_forward.test": "20d"}, (0, 1, 0, 2)),
        ({"data.simulate.seed": 2}, (2, 1, 0, 1)),
    ],
)
def test_only_work_that_a_change_leaves_valid_is_reused(tmp_path, change, expected):
    run_sweep(config({"strategy.hold": [1]}), tmp_path)

    assert work(run_sweep(config({"strategy.hold": [1]}, change), tmp_path)) == expected


def test_changed_quotes_under_unchanged_closes_are_new_data(tmp_path):
    frame, returns = load_bars(VOUCHED), []
    for wider in (0, 1):
        frame.assign(bid=frame["bid"] - wider, ask=frame["ask"] + wider).to_parquet(tmp_path / "bars.parquet")
        result = run_sweep(written(tmp_path, {"strategy.hold": [1]}, data={"path": "bars.parquet"}), tmp_path)
        returns.append(result.trials["total_return"][0])

    assert returns[1] < returns[0]


def test_another_volume_unit_under_unchanged_prices_is_new_data():
    bars = closes(A=[100, 101])

    assert data_digest(bars) != data_digest(replace(bars, terms={"A": {"turnover_ratio": 100.0}}))


def test_an_edited_strategy_is_run_again_and_counted_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "swept_strategy.py").write_text(
        "from swept_helper import DIRECTION\n"
        "from tailedge.strategies import Intent\n"
        "class Own:\n"
        "    def on_bar(self, bar):\n"
        "        return [Intent('SIM02', DIRECTION)] if bar.returns[0] < -0.0013 else []\n"
    )
    path, results = written(tmp_path, {"strategy.hold": [1]}, strategy={"name": "swept_strategy:Own"}), []
    for direction in (1, -1):
        (tmp_path / "swept_helper.py").write_text(f"DIRECTION = {direction}\n")
        for name in ("swept_strategy", "swept_helper"):
            sys.modules.pop(name, None)
        results.append(run_sweep(path, tmp_path / "out"))

    assert [result.summary["verdict"] for result in results] == ["no edge", "edge"]
    assert work(results[1]) == (0, 1, 0, 2)
    assert work(run_sweep(path, tmp_path / "out")) == (0, 0, 1, 2)


def test_damaged_stored_work_is_done_again_and_newer_work_is_refused(tmp_path):
    first = run_sweep(config({"strategy.hold": [1]}), tmp_path)
    stored = list((tmp_path / ".sweep").iterdir())
    for path in stored:
        path.write_bytes(path.read_bytes()[:50])

    assert run_sweep(config({"strategy.hold": [1]}), tmp_path).summary == first.summary

    for path in stored:
        path.write_text('{"format": 2}')
    with pytest.raises(DataError, match="has format 2"):
        run_sweep(config({"strategy.hold": [1]}), tmp_path)


def test_a_killed_sweep_resumes_to_the_same_result(tmp_path, cli):
    grid = {"strategy.hold": list(range(1, 11))}
    arguments = ["sweep", written(tmp_path, grid), "--out", tmp_path / "out"]
    with subprocess.Popen([*TAILEDGE, *arguments], stderr=subprocess.DEVNULL) as run:
        try:
            wait_for(lambda: list(tmp_path.glob("out/.sweep/trial-*.json")))
        finally:
            run.kill()

    resumed = cli(*arguments)

    assert resumed.returncode == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["fits_run"], summary["trials"]) == (0, 10)
    assert 0 < summary["trials_reused"] < 10
    assert summary["ranking"] == run_sweep(config(grid)).summary["ranking"]


def test_the_command_writes_a_ranking_a_report_and_the_best_config(tmp_path, cli, page):
    nested = {"execution": {"delay": [1, 0]}, "walk_forward.train": ["11d", "12d"]}

    done = cli("sweep", written(tmp_path, nested), "--out", tmp_path / "out")

    assert done.stdout.startswith("Verdict: edge (simulated data)\n")
    assert "traded on different days (20 to 21 of them)" in done.stderr
    assert pd.read_csv(tmp_path / "out/sweep.csv")["execution.delay"].tolist() == [0, 0, 1, 1]
    assert load_config(tmp_path / "out/best.yaml").execution.delay == 0
    assert load_config(tmp_path / "out/resolved-config.yaml").sweep.grid["execution.delay"] == ["1", "0"]
    page.goto((tmp_path / "out/report.html").as_uri())
    page.wait_for_selector("body[data-ready]", timeout=120_000)
    assert page.locator("tbody tr").count() == page.locator(".scatterlayer .trace").count() == 4
    assert layout_faults(page) == []


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "sweep.grid is empty"),
        ({"strategy.hold": []}, "strategy.hold lists no values"),
        ({"stratgy.hold": [1]}, "Did you mean strategy?"),
        ({"strategy.hlod": [1]}, "sweep.grid, strategy.hlod"),
        ({"strategy.hold": [1, 0]}, "sweep.grid, strategy.hold"),
        ({"verdict.level": [0.05, 0.2]}, "verdict.level cannot be swept"),
        ({"walk_forward.train": ["12d", "90d"]}, "the trial walk_forward.train=90d: Too little data"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(tmp_path, cli, grid, message):
    done = cli("sweep", written(tmp_path, grid), "--out", tmp_path / "out")

    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.heavy
def test_two_local_workers_equal_one(local):
    assert run_sweep(config(overrides={"compute.workers": 2})).summary == local.summary
