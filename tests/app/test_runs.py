"""A results folder keeps every run, and `tailedge runs` lists, compares and clears them."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from support.folders import contents, market, prepare, summary
from tailedge.backtest.verdict.wording import percent
from tailedge.core.storage.outputs import Output
from tailedge.core.storage.runs import kept_runs

pytestmark = pytest.mark.slow

WRITER = """
import sys
from pathlib import Path
from tailedge.core.storage.outputs import Output
for turn in range(int(sys.argv[2])):
    with Output(Path("results"), "backtest").staged() as folder:
        for name in ("summary.json", "report.html", "trades.csv"):
            (folder / name).write_text(f"{sys.argv[1]} {turn} " * 20_000)
    print(flush=True)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "160")


def test_runs_are_kept_listed_compared_and_cleared(cli):
    prepare(market())
    cli("backtest", "c.yaml")
    first = contents("results/runs/0001-backtest")
    cli("backtest", "c.yaml", "--set", "execution.fee_bps=4")

    assert contents("results/runs/0001-backtest") == first
    for name in ("summary.json", "report.html", "resolved-config.yaml"):
        assert Path("results", name).read_bytes() == Path("results/runs/0002-backtest", name).read_bytes()
    listing = cli("runs").stdout
    assert "fee_bps=4.0" in listing
    assert listing.count(summary()["fingerprint"][:8]) == 2

    compared = cli("runs", "results", "--compare", 1, 2).stdout
    gap = (
        summary()["strategy"]["total_return"]
        - summary("results/runs/0001-backtest")["strategy"]["total_return"]
    )
    assert "execution.fee_bps 1.0 4.0" in " ".join(compared.split())
    assert f"run 2 less run 1 is {percent(gap)} (95% interval -" in compared
    assert "is significant" in compared
    assert "there is no run 7. Choose from 1, 2" in cli("runs", "--compare", 1, 7).stderr

    Path("results/runs/0001-backtest/notes.txt").write_text("mine")
    assert cli("runs", "--keep", 1).returncode == 0
    assert contents("results/runs/0001-backtest") == {Path("notes.txt"): b"mine"}
    cli("backtest", "c.yaml", "--set", "execution.fee_bps=2")
    assert summary("results/runs/0003-backtest")["trials"] == 3


def test_a_folder_without_runs_says_so(cli):
    assert "nowhere holds no runs" in cli("runs", "nowhere").stderr


def test_the_run_in_a_folder_of_release_1_1_is_listed_and_then_kept_whole(cli):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/results-1.1", "results", copy_function=shutil.copy)
    before = contents("results")

    assert summary()["verdict"] in cli("runs").stdout
    assert contents("results") == before

    prepare(market())
    cli("backtest", "c.yaml")
    assert contents("results/runs/0001-backtest").items() >= before.items()
    assert "cannot be paired" in cli("runs", "--compare", 1, 2).stdout
    assert len(pd.read_csv("results/daily-returns.csv")) == summary()["oos_days"]


def writer(name, turns):
    return subprocess.Popen([sys.executable, "-c", WRITER, name, str(turns)], stdout=subprocess.PIPE)


def whole_runs():
    texts = [
        {(run.folder / name).read_text() for name in ("summary.json", "report.html")}
        for run in kept_runs(Path("results"))
    ]
    assert all(len(own) == 1 and len(min(own).split()) == 40_000 for own in texts)
    return [tuple(min(own).split()[:2]) for own in texts]


def test_two_at_once_keep_every_run_and_leave_the_newest_whole():
    with writer("a", 15) as one, writer("b", 15) as other:
        assert (one.wait(60), other.wait(60)) == (0, 0)

    runs = whole_runs()
    assert len(set(runs)) == len(runs) == 30
    assert {tuple(path.read_text().split()[:2]) for path in Path("results").glob("[!.]*.*")} == {runs[-1]}


def test_a_killed_run_damages_none_and_the_next_goes_on():
    finished = 0
    for turns in range(1, 7):
        with writer(f"k{turns}", 1000) as process:
            finished += sum(bool(process.stdout.readline()) for _ in range(turns))
            process.kill()

    with Output(Path("results"), "backtest").staged() as staging:
        for name in ("summary.json", "report.html"):
            (staging / name).write_text("last 0 " * 20_000)
    assert finished == 21 < len(whole_runs())
