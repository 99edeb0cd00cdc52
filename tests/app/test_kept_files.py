"""No command or `save` loses a file of the user's, or another run's result."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from support.markets import rule_set
from tailedge import InputError, fit_rules, load_bars, run_backtest
from tailedge.research import Rule, RuleSet

pytestmark = pytest.mark.slow

BARS = "time,zn,fu\n" + "".join(
    f"2024-03-01T01:0{minute}:00Z,{zn},{50 - minute}\n" for minute, zn in enumerate([100, 100, 97, 97, 97])
)
CRASH = Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1)
SIMULATED = "data: {simulate: {assets: 2, days: 3, pairs: 1}}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bars").mkdir()
    Path("bars/prices.csv").write_text(BARS)
    Path("c.yaml").write_text("data: {path: bars, stamp: close, calendar: 24x7}")
    Path("mine.json").write_text(rule_set(CRASH).to_json())


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "command", "cause"),
    [
        ("trades.csv", "backtest trades.csv --out .", "one of the files to read"),
        ("trades.csv", "backtest c.yaml --set data.path=bars/../trades.csv --out .", "files to read"),
        ("report.html", "fit bars --out .", "is yours"),
        ("best.yaml", "sweep c.yaml --set sweep.grid.strategy.hold=[1,2] --out .", "is yours"),
        ("study.csv", "study --out .", "is yours"),
    ],
)
def test_a_file_in_the_way_is_refused_before_the_work_and_all_is_left_as_it_was(cli, name, command, cause):
    Path(name).write_text(BARS)
    before = files()

    done = cli(*command.split())

    assert (done.returncode, done.stdout, files()) == (2, "", before)
    assert name in done.stderr
    assert cause in done.stderr


def test_a_backtest_of_a_fits_rules_leaves_the_fit_whole_in_the_same_folder(cli):
    Path("c.yaml").write_text(SIMULATED)
    cli("fit", "c.yaml")
    fitted = {path.name: path.read_bytes() for path in Path("results").glob("[!.]*.*")}

    done = cli("backtest", "c.yaml", "--rules", "results/rules.json")

    assert f"The fit's report is now {Path('results/fit-report.html')}" in done.stdout
    for name, content in fitted.items():
        kept = name if name in ("rules.json", "pairs.csv") else f"fit-{name}"
        assert Path("results", kept).read_bytes() == content
    assert "verdict" in json.loads(Path("results/summary.json").read_text())


@pytest.mark.parametrize("out", ["bars", "bars/more", "bars/results"])
def test_results_and_copies_among_the_data_are_not_read_as_prices_and_hide_none(cli, out):
    Path("bars/more").mkdir()
    Path("bars/more/prices.csv").write_text(BARS.replace("zn,fu", "cu,al"))
    before = load_bars("c.yaml")

    run_backtest("c.yaml", rules="mine.json").save(out)
    for _ in range(2):
        assert cli("data", "c.yaml", "--bar", "2m", "--out", "bars/coarse.csv").returncode == 0

    after = load_bars("c.yaml")
    assert after.equals(before)
    assert after.attrs["warnings"] == before.attrs["warnings"]


def test_a_run_may_read_its_own_saved_config_and_rules_unless_it_would_change_them(cli):
    cli("backtest", "c.yaml", "--rules", "mine.json")
    again = ("backtest", "results/resolved-config.yaml", "--rules", "results/rules/test.json")

    assert cli(*again).returncode == 0
    assert "resolved-config.yaml is one of the files" in cli(*again, "--set", "strategy.hold=2").stderr


def test_python_saves_over_no_file_of_the_users():
    result = run_backtest("c.yaml", rules="mine.json")
    Path("trades.csv").write_text("mine")
    Path("mine.json").write_text(json.dumps({"format": 1, "rules": []}))
    before = files()

    for save in (
        lambda: result.save("."),
        lambda: result.rule_sets[0].save("mine.json"),
        lambda: fit_rules("c.yaml", pairs_file="bars/prices.csv"),
    ):
        with pytest.raises(InputError, match="hoose another"):
            save()

    assert files() == before


@pytest.mark.parametrize("name", ["release-1.0/fitted.json", "release-1.1/expected-gain.json"])
def test_a_fitted_rule_file_of_any_release_is_replaced_until_it_is_edited(name):
    path = Path("rules.json")
    path.write_bytes((Path(__file__).parents[1] / "fixtures" / name).read_bytes())

    rule_set(CRASH).save(path)
    rule_set(replace(CRASH, threshold=-0.03)).save(path)
    path.write_text(path.read_text().replace("-0.03", "-0.04"))
    with pytest.raises(InputError, match="has been changed since"):
        rule_set(CRASH).save(path)

    assert RuleSet.load(path).rules[0].threshold == -0.04


def test_init_leaves_the_users_schema(cli):
    Path("tailedge.schema.json").write_text("mine")

    assert (cli("init").returncode, Path("tailedge.schema.json").read_text()) == (0, "mine")


def test_prices_that_take_the_name_of_an_old_result_are_read():
    run_backtest("c.yaml", rules="mine.json").save("bars")
    Path("bars/trades.csv").write_text(BARS.replace("zn,fu", "cu,al"))

    assert set(load_bars("c.yaml")["symbol"]) == {"zn", "fu", "cu", "al"}
