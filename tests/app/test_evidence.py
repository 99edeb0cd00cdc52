"""The live service finds the verdict on its own settings."""

import shutil
from pathlib import Path

import pytest

from support.folders import market, prepare
from tailedge import load_config, run_backtest
from tailedge._live.evidence import find_evidence

pytestmark = pytest.mark.slow

DEAR = "execution.fee_bps=30"
STRATEGY = """
from tailedge.strategies import Intent
class Dips:
    def on_bar(self, bar):
        return [Intent("B", 1, hold=2)] * bool(bar.returns[0] < -0.0026)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")


def judge(*overrides, out="results", final=False):
    return run_backtest(load_config("c.yaml", overrides), final=final).save(out).verdict.label


def found(*overrides, config="c.yaml"):
    return find_evidence(load_config(config, overrides), None).label


def test_each_setting_has_its_own_verdict_whatever_the_service_adds(tmp_path, monkeypatch):
    prepare(market())
    assert found() == "untested"

    assert (judge(), judge(DEAR, out="out/dear")) == ("edge", "gross only")

    assert (found(), found(DEAR, "risk.daily_loss_limit=0.02", "live.fsync=true")) == ("edge", "gross only")
    assert {found("strategy.hold=7"), found("refit.train=3d"), found("data.path=other.csv")} == {"untested"}
    assert (found("data.path=[]"), found(DEAR, "data.path=[]")) == ("untested", "gross only")
    assert found(f"sweep.earlier_trials={10**15}") != "edge"
    assert found(DEAR, "live.results=results") == "untested"

    shutil.copytree(".", tmp_path / "server/moved")
    monkeypatch.chdir("/")
    assert found(config=tmp_path / "server/moved/c.yaml") == "edge"


def test_a_final_test_outweighs_a_later_backtest():
    frame = market(days=42)
    later = frame["time"] > "1970-01-31"
    frame.loc[later, ["close", "bid", "ask"]] = market((0, -30), days=42).loc[later, ["close", "bid", "ask"]]
    prepare(frame, walk_forward={"holdout": "12d"})

    assert (judge(final=True), judge(), found()) == ("no edge", "edge", "no edge")


def test_an_edge_does_not_vouch_for_edited_code():
    prepare(market(), strategy={"name": "evidence_dips:Dips"})
    Path("evidence_dips.py").write_text(STRATEGY)
    assert (judge(), found()) == ("edge", "edge")

    Path("evidence_dips.py").write_text(STRATEGY.replace("0026", "0001"))

    assert found() == "untested"
