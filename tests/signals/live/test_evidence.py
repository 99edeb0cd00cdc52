"""The backtest's verdict travels with the target, and the paper record earns one of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from support.live_scenarios import BARS, CLOSE, CRASH, PROMPT
from support.markets import closes
from tailedge.core.time import DAY
from tailedge.signals.live.evidence import Evidence, PaperRecord, Standard

USUAL = Standard(level=0.025, min_days=10, min_active_days=6)


def record_of(net, costs=0.0, **more):
    record = PaperRecord(**more)
    for day in net:
        record.add_day(day, day + costs)
    return record


@pytest.mark.parametrize(
    ("record", "backtest", "label"),
    [
        (record_of([-0.01] * 9), "edge", "too little data"),
        (record_of([-0.01] * 5 + [0] * 50), "edge", "too little data"),
        (record_of([0.01] * 15), "edge", "too little data"),
        (record_of([-0.01] * 10), "edge", "no edge"),
        (record_of([0.011, -0.01] * 30), "edge", "no edge"),
        (record_of([0.001] * 80 + [-0.5]), "edge", "no edge"),
        (record_of([-0.01] * 30, costs=0.02), "edge", "gross only"),
        (record_of([0.01] * 30), "edge", "edge"),
        (record_of([0.01] * 30), "untested", "unproven"),
        (record_of([0.01] * 30), "no edge", "unproven"),
        (record_of([0.01] * 30, flattered=True), "edge", "unproven"),
    ],
)
def test_paper_label(record, backtest, label):
    assert record.verdict(USUAL, backtest).label == label


BREAK_EVEN = {
    "normal": lambda random, size: random.normal(size=size),
    "fat tails": lambda random, size: random.standard_t(3, size),
    "rare gains": lambda random, size: random.exponential(size=size) - 1,
    "rare losses": lambda random, size: 1 - random.exponential(size=size),
}


@pytest.mark.parametrize("kind", BREAK_EVEN)
def test_a_break_even_year_read_daily_shows_an_edge_in_at_most_1_of_40(kind):
    def ever_an_edge(days):
        record = PaperRecord()
        return any(record.add_day(day, day) or record.verdict(USUAL, "edge").label == "edge" for day in days)

    years = BREAK_EVEN[kind](np.random.default_rng(0), (160, 250)) / 100

    assert np.mean(list(map(ever_an_edge, years.tolist()))) <= 1 / 40


@pytest.mark.slow
def test_a_restart_with_other_evidence_publishes_the_open_target_again_and_verifies(site, cli, caplog):
    site.configure(strategy={"hold": 5})
    with site.service(CRASH):
        site.publish(BARS.rows(stop=4))
    before = site.messages("positions")
    site.setup = replace(site.setup, evidence=Evidence("no edge", "It lost 3%."))
    with site.service(CRASH):
        site.publish(BARS.rows(4))
    after = site.messages("positions")[len(before) :]

    assert {message["evidence"] for message in before} == {"untested"}
    assert {message["evidence"] for message in after} == {"no edge"}
    assert after[0]["weights"] == before[-1]["weights"] == {"fu": -0.1}
    assert any(one.levelname == "WARNING" and "NO EDGE. It lost 3%." in one.message for one in caplog.records)
    assert cli("verify", site.path).returncode == 0


def winning_days(first, stop):
    """On each, zn drops and fu follows it down by 2%, slowly enough for an attainable fill."""
    one = closes(zn=[100, 97, 97, 97, 100], fu=[50, 50, 49.5, 48.5, 50])
    times = np.concatenate([one.times + number * DAY for number in range(first, stop)])
    return closes(
        times=list(pd.to_datetime(times, utc=True)),
        **dict(zip(one.symbols, np.tile(one.close.T, stop - first), strict=True)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("earlier", "label"), [({"fee_bps": 1}, "EDGE"), ({}, "UNPROVEN"), ({"fee_bps": 1, **CLOSE}, "UNPROVEN")]
)
def test_paper_verdict_outlasts_restarts_and_pruning_and_ends_with_its_account(site, cli, earlier, label):
    def run(bars, **sections):
        site.configure(live=PROMPT, refit={"train": 1}, verdict={"level": 0.2}, **sections)
        site.setup = replace(site.setup, evidence=Evidence("edge", ""))
        with site.service(CRASH):
            site.publish(bars)
        return cli("trades", site.state.root).stderr

    assert "TOO LITTLE DATA" in run(winning_days(0, 4), execution=earlier)
    assert "Deleted" in cli("prune", site.path, "--keep", "1d").stdout
    said = run(winning_days(4, 18), execution={"fee_bps": 1})
    assert f"Paper record: {label}." in said
    assert "in 17 finished days, 17 of them traded" in said
    assert "Replayed days are no new evidence" in said
    assert "+0.00% after costs in 0 finished days" in run(winning_days(18, 19), strategy={"hold": 2})
