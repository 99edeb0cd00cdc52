import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tailedge.errors import DataError, InputError
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.rules.store import RuleStore

HALF_MINUTE = timedelta(seconds=30)
DAY = 86_400 * 10**9


def fitted(name, day, bar=HALF_MINUTE, threshold=-0.02):
    return RuleSet(name, (Rule("zn", "down", threshold, "fu", -1),), bar, 0, day * DAY)


@pytest.fixture
def store(tmp_path):
    store = RuleStore(tmp_path / "rules")
    store.add(fitted("aa1", 1))
    store.add(fitted("ab2", 2))
    return store


def test_stored_set_loads_back_and_is_the_newest(store):
    assert store.load("ab2") == fitted("ab2", 2)
    assert store.index().current().id == "ab2"


def test_set_that_has_seen_a_bar_is_not_chosen_for_it(store):
    assert store.index().current(before=2 * DAY).id == "aa1"
    assert store.index().current(before=2 * DAY + 1).id == "ab2"
    assert store.index().current(before=DAY) is None


def test_set_for_another_bar_size_is_passed_over(store):
    store.add(fitted("minutes", 3, timedelta(minutes=1)))
    assert store.index().current(HALF_MINUTE).id == "ab2"


def test_pin_outlasts_later_fits_until_it_is_lifted(store):
    store.pin("aa")
    store.add(fitted("c3", 3))
    assert store.index().current().id == "aa1"
    store.pin(None)
    assert store.index().current().id == "c3"


def test_set_brought_in_as_a_file_is_used_only_while_pinned(store):
    store.add(fitted("mine", 3), fitted=False)
    assert store.index().current().id == "ab2"


def test_file_cannot_replace_other_rules_of_the_same_id(store):
    with pytest.raises(InputError, match="already stored as aa1"):
        store.add(fitted("aa1", 1, threshold=-0.5), fitted=False)
    assert store.load("aa1") == fitted("aa1", 1)


def test_same_fit_again_is_listed_once_and_changes_the_revision(store):
    before = store.revision()
    store.add(fitted("aa1", 1))
    assert [stored.id for stored in store.index().sets] == ["ab2", "aa1"]
    assert store.revision() != before


@pytest.mark.parametrize(("name", "cause"), [("a", "start of 2"), ("ab3", "Did you mean ab2")])
def test_unclear_name_is_refused(store, name, cause):
    with pytest.raises(InputError, match=cause):
        store.pin(name)


@pytest.mark.parametrize("name", ["../outside", "_index", "a/b", ".lock"])
def test_id_that_is_no_plain_file_name_is_refused(store, name):
    with pytest.raises(InputError, match="cannot name a file"):
        store.add(fitted(name, 3), fitted=False)


def test_writers_at_once_lose_nothing(store):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: RuleStore(store.folder).add(fitted(f"n{n}", n)), range(8)))
    assert len(store.index().sets) == 10


@pytest.mark.parametrize(
    ("text", "cause"), [(json.dumps({"format": 2, "sets": 7}), "Upgrade tailedge"), ("{", "damaged")]
)
def test_newer_or_damaged_index_is_refused_and_left_alone(store, text, cause):
    (store.folder / "_index.json").write_text(text)
    with pytest.raises(DataError, match=cause):
        store.add(fitted("c3", 3))
    assert (store.folder / "_index.json").read_text() == text
