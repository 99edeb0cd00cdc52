"""Held-out days reach no command until `backtest --final` judges them alone."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support.folders import SETTINGS, contents, market, prepare, summary
from tailedge import ConfigError, DataError, load_config, load_returns, run_backtest

pytestmark = pytest.mark.slow

FIRST = pd.Timestamp("1970-01-31", tz="UTC")
HELD = {"walk_forward": {"holdout": "12d"}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_changing_the_held_out_prices_changes_nothing_that_is_printed_or_written(cli):
    def everything(frame):
        prepare(frame, **HELD, sweep={"grid": {"strategy.hold": [1, 2]}})
        commands = [
            "data --out out/bars.csv",
            "fit --bootstrap 2 --out out",
            "backtest --out out",
            "sweep --out out",
            "check --cuts 1",
        ]
        done = [cli(name, "c.yaml", *rest) for name, *rest in map(str.split, commands)]
        assert [one.returncode for one in done] == [0] * len(commands)
        warnings = [re.findall("Warning.*", one.stderr) for one in done]
        written = contents("out")
        shutil.rmtree("out")
        return [one.stdout for one in done], warnings, written

    frame = market(days=42).assign(volume=1e6, turnover=lambda rows: 1e7 * rows["close"])
    other, later = frame.copy(), frame["time"] > FIRST
    wild = 10 * np.exp(np.random.default_rng(0).standard_t(1.5, later.sum()).clip(-50, 50) / 20)
    other.loc[later, ["close", "bid", "ask"]] *= wild[:, None]

    assert everything(frame) == everything(other)


def test_a_final_test_trades_those_days_alone_and_counts_only_the_looks_at_them(cli):
    prepare(market(days=42), **HELD)
    cli("backtest", "c.yaml", "--set", "strategy.hold=3")
    advice = cli("backtest", "c.yaml").stdout

    assert (pd.Timestamp(summary()["oos_end"]), summary()["trials"]) == (FIRST, 2)
    assert "tailedge backtest c.yaml --final\n" in advice
    assert "Verdict: edge, on the held-out days" in cli("backtest", "c.yaml", "--final").stdout
    assert (summary()["oos_days"], summary()["trials"], summary()["final"]) == (12, 1, True)
    assert pd.to_datetime(pd.read_csv("results/signals.csv")["time"]).min() > FIRST

    cli("backtest", "c.yaml", "--final", "--set", "strategy.hold=4")
    assert summary()["trials"] == 2
    assert "--final" not in cli("backtest", "c.yaml").stdout
    assert summary()["trials"] == 2


@pytest.mark.parametrize("written", ["12d", 12, "12 Days", "29%", "1970-01-31", "1970/01/31"])
def test_days_a_share_and_a_date_hold_out_the_same_from_a_frame(written):
    returns = load_returns(market(days=42), {"walk_forward": {"holdout": written}})

    assert returns.index[-1] == FIRST


def test_a_holdout_that_is_missing_or_takes_all_is_refused():
    with pytest.raises(ConfigError, match="held-out days, and there are none"):
        run_backtest(market(), SETTINGS | {"data": {}}, final=True)
    with pytest.raises(DataError, match="holdout leaves no day to work on: the data hold 30 trading days"):
        run_backtest(market(), {"walk_forward": {"holdout": "30d"}})


@pytest.mark.parametrize(("days", "held"), [(49, None), (50, "12d"), (100, "20d")])
def test_the_chooser_holds_days_out_when_there_are_enough(cli, days, held):
    market(days=days).to_parquet("bars.parquet")

    cli("init", "--data", "bars.parquet")

    assert load_config(Path("tailedge.yaml")).walk_forward.holdout == held
