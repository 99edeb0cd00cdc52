"""Rule sets that releases fitted on a simulated market. The files are never regenerated."""

import json
from pathlib import Path

import pytest

from support.markets import closes
from tailedge.errors import DataError
from tailedge.research import RuleSet
from tailedge.signals import Engine
from tailedge.strategies import StrategySettings

RELEASED = Path(__file__).parents[1] / "fixtures" / "release-1.0"
WITH_GAINS = RELEASED.with_name("release-1.1") / "expected-gain.json"


@pytest.mark.parametrize("name", ["fitted.json", "fitted-scaled.json"])
def test_a_released_rule_set_opens_whole_and_trades(name):
    stored = json.loads((RELEASED / name).read_text(encoding="utf-8"))
    bars = closes(SIM01=[100, 99.99, 98, 98], SIM02=[50] * 4)

    rules = RuleSet.load(RELEASED / name)
    engine = Engine(bars.symbols, bars.bar, bars.calendar)
    engine.set_rules(rules)

    kept = json.loads(rules.to_json())
    assert all(kept[key] == value for key, value in stored.items() if key != "format")
    assert [(s.time, s.target, s.direction) for step in engine.run(bars) for s in step.signals] == [
        (bars.times[2], "SIM02", -1)
    ]


def test_a_released_rule_set_with_gains_opens_whole_and_trades_under_either_strategy():
    stored, rules = json.loads(WITH_GAINS.read_text(encoding="utf-8")), RuleSet.load(WITH_GAINS)
    bars = closes(SIM01=[100, 99.99, 98, 98], SIM02=[50] * 4)

    def signals(name):
        engine = Engine(bars.symbols, bars.bar, bars.calendar, StrategySettings(name=name))
        engine.set_rules(rules)
        return [(s.target, s.direction, s.expected_bps) for step in engine.run(bars) for s in step.signals]

    assert json.loads(rules.to_json()) == stored | {"format": 3}
    assert rules.with_rules(rules.rules).id == stored["id"]
    assert signals("tail_pairs") == [("SIM02", -1, None)]
    assert signals("expected_gain") == [("SIM02", -1, pytest.approx(20, abs=3))]


@pytest.mark.parametrize("name", ["expected-gain", "resting-orders", "linear"])
def test_a_rule_set_of_2_0_opens_whole(name):
    path = RELEASED.with_name("release-2.0") / name / "state" / "rules" / "test.json"

    assert json.loads(RuleSet.load(path).to_json()) == json.loads(path.read_text(encoding="utf-8"))


def test_every_rule_set_is_written_in_the_newest_format():
    formats = [
        json.loads(RuleSet.load(path).to_json())["format"] for path in (RELEASED / "fitted.json", WITH_GAINS)
    ]

    assert formats == [3, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bps": []}, "one entry for each ramp"),
        ({"ramps": [[["count", ""], 2, 1]], "bps": [1], "covariance": [[1]]}, "must rise"),
        ({"cost_bps": -1}, "cost_bps"),
        ({"later_key": 1}, "later_key"),
    ],
)
def test_damaged_gains_are_refused_with_their_place(change, message):
    stored = json.loads(WITH_GAINS.read_text(encoding="utf-8"))
    stored["gains"]["targets"]["SIM02"] |= change

    with pytest.raises(DataError, match=f"gains, targets, SIM02.*{message}"):
        RuleSet.from_json(json.dumps(stored))
