"""`tailedge check` passes honest strategies and catches each kind of cheat."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from tailedge.backtest.look_ahead._futures import alter_future, foresight
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.strategies.protocol import Signal

pytestmark = pytest.mark.slow

BARS = simulate_market(SimulationSettings(assets=2, days=3, pairs=0)).bars
STRATEGIES = """
import random, sys
from pathlib import Path
import numpy as np
import pandas as pd
from tailedge.strategies import Intent

def follow(move):
    return [Intent("SIM01", 1 if move > 0 else -1)] if abs(move) > 0 else []

class Honest:
    def on_bar(self, bar):
        return follow(bar.returns[0])

class ReadsTheFile:
    def __init__(self):
        frame = pd.read_csv(Path(__file__).with_name("bars.csv")).query("symbol == 'SIM01'")
        times = pd.to_datetime(frame["time"]).dt.as_unit("ns").astype("int64")
        self.next_move = dict(zip(times, frame["close"].diff().shift(-1)))

    def on_bar(self, bar):
        return follow(self.next_move[bar.time])

class PeeksAtTheCaller:
    def on_bar(self, bar):
        frame = sys._getframe()
        while "bars" not in frame.f_locals or frame.f_code.co_name == "on_bar":
            frame = frame.f_back
        bars = frame.f_locals["bars"]
        row = np.searchsorted(bars.times, bar.time)
        return follow(bars.close[row + 1, 0] - bar.close[0]) if row + 1 < len(bars) else []

SEED = random.random()

class SeededAtImport:
    def on_bar(self, bar):
        return follow(random.Random(SEED * bar.time).random() - 0.5)
"""


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    BARS.to_frame().to_csv(tmp_path / "bars.csv", index=False)
    (tmp_path / "suspects.py").write_text(STRATEGIES)
    (tmp_path / "c.yaml").write_text("data: {path: bars.csv, calendar: 24x7}\nwalk_forward: {train: 1d}")

    def check(name):
        done = cli("check", tmp_path / "c.yaml", "--set", f"strategy.name=suspects:{name}")
        failed = [line[5:].partition(":")[0] for line in done.stdout.splitlines() if line.startswith("FAIL")]
        assert done.returncode == bool(failed), done.stderr
        return failed, done.stdout

    yield check
    sys.modules.pop("suspects", None)


def test_an_honest_strategy_passes(check):
    failed, printed = check("Honest")

    assert failed == []
    assert "No earlier signal changed at 4 cuts" in printed


def test_a_strategy_that_peeks_ahead_is_caught_and_its_signals_are_named(check):
    failed, printed = check("PeeksAtTheCaller")

    assert failed == ["truncated future", "altered future"]
    assert "gone: 2024-01-03T" in printed


def test_a_strategy_that_reads_the_data_files_is_caught_twice(check):
    assert check("ReadsTheFile")[0] == ["data files", "foresight"]


def test_a_strategy_that_differs_only_between_processes_is_not_repeatable(check):
    assert check("SeededAtImport")[0] == ["repeatable"]


def test_the_built_in_strategy_passes_with_its_refits(cli, tmp_path):
    config = (
        "data: {simulate: {assets: 2, days: 26, pairs: 1, effect: 4}}\nwalk_forward: {train: 20d, test: 3d}"
    )
    (tmp_path / "c.yaml").write_text(config)

    done = cli("check", tmp_path / "c.yaml", "--cuts", 2)

    assert (done.returncode, done.stdout.count("ok  ")) == (0, 5)


def test_an_altered_future_keeps_the_past_and_the_holes_and_nothing_else():
    bars = replace(BARS, close=np.where(np.arange(len(BARS))[:, None] % 50 == 7, np.nan, BARS.close))

    altered = alter_future(bars, 450, np.random.default_rng(0))

    assert altered.rows(0, 450).to_frame().equals(bars.rows(0, 450).to_frame())
    assert np.array_equal(np.isnan(altered.close), np.isnan(bars.close))
    real, other = (np.nan_to_num(market.returns()[450:, 0]) for market in (bars, altered))
    assert abs(np.corrcoef(real, other)[0, 1]) < 0.1


def test_always_being_long_in_a_rising_market_is_not_foresight():
    rising = replace(BARS, close=BARS.close * np.exp(np.arange(len(BARS)) * 1e-3)[:, None])
    signals = [Signal(time, "", "", "SIM01", 1, "", 5, 0.1) for time in rising.times[::7].tolist()]

    assert abs(foresight(rising, signals)) < 2
