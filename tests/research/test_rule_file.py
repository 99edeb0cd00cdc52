import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from tailedge.errors import DataError, InputError
from tailedge.research import Rule, RuleSet

RULE = {"leader": "螺纹", "side": "down", "threshold": -0.02, "target": "000300", "direction": -1}


def document(**changes):
    return json.dumps({"format": 1, "id": "mine", "rules": [{**RULE, **changes}]}, ensure_ascii=False)


def test_a_rule_set_survives_its_file(tmp_path):
    rule = Rule(**RULE, lambda_=-0.1, p_value=1e-7, triggers=np.int64(40), gain_bps=0.1 + 0.2)
    start = 1_709_254_830_000_000_000
    rules = RuleSet(
        "", (), timedelta(seconds=30), start, start + 10**12, {"seed": 1}, "ab", True, "Asia/Shanghai"
    )
    rules = rules.with_rules([rule])

    rules.save(tmp_path / "new" / "rules.json")

    assert RuleSet.load(tmp_path / "new" / "rules.json") == rules
    assert json.loads(rules.to_json())["train_start"] == "2024-03-01T09:00:30+08:00"
    assert rules.to_frame().loc[0, "lambda"] == -0.1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_hand_written_file_needs_only_the_rule_and_may_hold_notes(tmp_path, encoding):
    (tmp_path / "rules.json").write_text(document(note="mine"), encoding=encoding)
    assert RuleSet.load(tmp_path / "rules.json") == RuleSet("mine", (Rule(**RULE),))


def test_a_time_without_an_offset_is_in_the_files_zone_and_null_is_absent():
    text = '{"rules": [], "timezone": "Asia/Shanghai", "train_end": "1970-01-01 08:00:01", "settings": null}'
    assert RuleSet.from_json(text).train_end == 10**9


def test_the_id_follows_the_content():
    rules = RuleSet("any", ()).with_rules([Rule(**RULE)])
    assert rules.id == RuleSet.from_json(json.dumps({"rules": [RULE]})).id
    assert rules.id != rules.with_rules([replace(rules.rules[0], threshold=-0.03)]).id
    assert rules.id != replace(rules, train_end=0).with_rules(rules.rules).id


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: not valid JSON"),
        (document()[:-9], "not valid JSON"),
        ("[]", "not a rule set"),
        ('{"format": 1, "rules": "r12"}', "not a rule set"),
        ('{"format": 4, "rules": []}', "format 4 is newer"),
        ('{"format": 4, "laws": {}}', "format 4 is newer"),
        ('{"format": "new", "rules": []}', "not a format number"),
        ('{"rules": [], "rules": []}', "appears twice"),
        ('{"rules": [{"leader": "a"}]}', "rule 1, side: this key is missing"),
        ('{"rules": [], "train_end": "last week"}', "train_end: 'last week'"),
        ('{"rules": [], "settings": {"a": NaN}}', "NaN"),
        (document(side="left"), "rule 1, side: 'left'.*'up' or 'down'"),
        (document(direction=0), "rule 1, direction: 0"),
        (document(direction=True), "rule 1, direction: True"),
        (document(target=300), "rule 1, target: 300"),
        (document(threshold=float("nan")), "NaN"),
        (document(threshold=0.02), "would fire on most bars. Write -0.02"),
        (json.dumps({"rules": [RULE, RULE]}), "rule 2 repeats rule 1"),
    ],
)
def test_a_faulty_file_is_refused_with_place_and_cause(text, message):
    with pytest.raises(DataError, match=f"^rules.json.*{message}"):
        RuleSet.from_json(text, "rules.json")


def test_a_missing_file_a_folder_and_another_encoding_are_refused(tmp_path):
    (tmp_path / "gbk.json").write_text(document(), encoding="gbk")
    for name, message in (("none.json", "cannot read"), ("", "it is a folder"), ("gbk.json", "UTF-8")):
        with pytest.raises(DataError, match=message):
            RuleSet.load(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"side": "DOWN"}, "side is 'DOWN'"),
        ({"direction": 2}, "direction is 2"),
        ({"threshold": np.nan}, "threshold is nan"),
        ({"threshold": 0.02}, "would fire on most bars. Write -0.02"),
    ],
)
def test_a_rule_made_in_python_is_checked_as_one_from_a_file_is(change, message):
    with pytest.raises(InputError, match=message):
        Rule(**RULE | change)


def test_a_training_window_in_anything_but_nanoseconds_is_refused():
    with pytest.raises(InputError, match=r"train_end is '2024-03-01'.*nanoseconds"):
        RuleSet("mine", (), train_end="2024-03-01")
