"""A warning keeps its record wherever it goes, and only the record decides what is done with it."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from support.verdicts import FOLLOW, judge, market, planted, quoted, traded
from tailedge.backtest.sweep.store import StoredFit, SweepStore
from tailedge.core.notices import Doubt, Fault, Note, Notice, Severity, merged
from tailedge.core.storage.tables import json_text
from tailedge.feeds.cache._codec import decode, encode

LATE = Note("late ticks", "{count:,} ticks of {symbols:2} came late. Sort them.", "{count:,} late ticks.")


def late(count=1200):
    return LATE(count=np.int64(count), symbols=["a", "{b}", "c"])


def through_sweep_store(notice, folder):
    SweepStore(folder).put("key", StoredFit(rules="", summary={}, warnings=[notice]))
    return SweepStore(folder).get(StoredFit, "key").warnings[0]


@pytest.mark.parametrize(
    "carry",
    [
        lambda notice, _: pickle.loads(pickle.dumps(notice)),
        lambda notice, _: copy.deepcopy(notice),
        lambda notice, _: decode(json.loads(json.dumps(encode((notice,), []))), [], [])[0],
        through_sweep_store,
    ],
    ids=["pickle", "deepcopy", "bar cache", "sweep store"],
)
def test_a_placed_notice_keeps_its_record(carry, tmp_path):
    notice = carry(late().at("x.csv"), tmp_path)

    assert notice == "x.csv: 1,200 ticks of a, {b} and 1 more came late. Sort them."
    assert (notice.code, notice.severity, notice.place) == ("late ticks", Severity.NOTE, "x.csv")
    assert notice.fields == {"count": 1200, "symbols": ["a", "{b}", "c"]}
    assert notice.brief == "x.csv: 1,200 late ticks."


def test_json_holds_the_sentence():
    assert json.loads(json_text([late()])) == json.loads(json.dumps([late()])) == [str(late())]


def test_a_stored_fit_with_plain_sentences_opens_with_doubts(tmp_path):
    (tmp_path / ".sweep").mkdir()
    (tmp_path / ".sweep/fit-key.json").write_text(
        '{"format": 1, "rules": "", "summary": {}, "warnings": ["Odd."]}'
    )

    [notice] = SweepStore(tmp_path).get(StoredFit, "key").warnings

    assert (notice, notice.severity) == ("Odd.", Severity.DOUBT)


def test_notices_merge_by_code_and_plain_strings_are_doubts_of_their_own():
    other = Doubt("other", LATE.template)(count=1, symbols=["a"])

    found = merged([late(1), str(late(2)), str(late(3)), late(4).at("y.csv"), other])

    assert [(one.code, one.severity.name, one.total) for one in found] == [
        ("", "DOUBT", 1),
        ("", "DOUBT", 1),
        ("other", "DOUBT", 1),
        ("late ticks", "NOTE", 2),
    ]
    assert Notice.of("A {brace}.").brief == "A {brace}."


@pytest.mark.parametrize(("faulty", "barred"), [("", False), ("a", True), ("c", True)])
def test_a_fault_in_any_symbol_bars_an_edge(faulty, barred):
    faults = tuple(Fault("false returns", "{symbols}: false returns.")(symbols=[name]) for name in faulty)

    verdict = judge(traded(replace(quoted(market(planted(bars=2))), warnings=faults), FOLLOW, fee_bps=1))

    assert (verdict.label, verdict.cause.name) == (
        ("unproven", "DATA_FAULT") if barred else ("edge", "PROFIT")
    )
