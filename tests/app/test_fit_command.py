import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml

import tailedge
from support.pages import layout_faults
from tailedge.backtest.verdict import fit_check
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import RuleSet
from tailedge.research.fitting import examine
from tailedge.research.fitting.wording import answer

pytestmark = pytest.mark.slow

PLANTED = {"assets": 4, "days": 15, "pairs": 2, "effect": 4}
HOSTILE = [
    "<img src=x onerror=window.hit=1>",
    "</script><script>window.hit=1</script>",
    "=1+1 %{x} $a$",
    '<a href="https://example.org">[red]螺纹&amp;</a>',
]


@pytest.fixture
def fit(cli, tmp_path):
    def run(data, *options, **sections):
        config = tmp_path / "config.yaml"
        config.write_text(yaml.safe_dump({"data": data, **sections}), encoding="utf-8")
        return cli("fit", config, "--out", tmp_path / "out", *options)

    return run


@pytest.fixture
def summary(tmp_path):
    return lambda: json.loads((tmp_path / "out/summary.json").read_text(encoding="utf-8"))


def write_bars(folder, names, closes):
    bars = simulate_market(SimulationSettings(**PLANTED)).bars
    frame = pd.DataFrame(closes(bars.close), bars.index, names)
    frame.rename_axis(columns="symbol").stack().rename("close").reset_index().to_parquet(
        folder / "bars.parquet"
    )
    return {"path": "bars.parquet"}


def open_report(page, folder):
    page.goto((folder / "out/report.html").as_uri(), timeout=180_000)
    page.wait_for_selector("body[data-ready]", timeout=180_000)
    page.evaluate("drawAll()")


def test_planted_pairs_reach_the_files_and_the_terminal(fit, summary, tmp_path):
    done = fit({"simulate": PLANTED})

    assert done.returncode == 0
    pairs = pd.read_csv(tmp_path / "out/pairs.csv", dtype={"selected": str})
    assert list(pairs)[:7] == ["leader", "side", "target", "lambda", "p_value", "q_value", "selected"]
    rules = RuleSet.load(tmp_path / "out/rules.json")
    selected = pairs.loc[pairs["selected"] == "true", ["leader", "side", "target"]].to_numpy().tolist()
    assert selected == [[rule.leader, rule.side, rule.target] for rule in rules.rules]
    assert (summary()["pairs"], summary()["rejected"], summary()["rules"]) == (32, True, rules.id)
    planted = summary()["planted"]
    assert (len(planted["pairs"]), planted["recovered"], planted["other_rules"]) == (2, 2, len(selected) - 2)
    for words in ("SIMULATED", "The tails are not efficient", "of 32 pairs, against", "2 of 2 planted"):
        assert words in done.stdout
    assert "...\n" in done.stderr
    assert len(summary()["effects"]) == 2
    assert done.stdout.index("SIM02 falls in the bar after a sharp fall of SIM01.") < done.stdout.index(
        "sell SIM02"
    )


def test_an_efficient_market_is_a_normal_result_with_no_rules(fit, tmp_path):
    done = fit({"simulate": {**PLANTED, "pairs": 0}})

    assert done.returncode == 0
    for words in ("No tail inefficiency shown", "0 of 32 pairs, against 0.05 expected by chance", "No rules"):
        assert words in done.stdout
    assert RuleSet.load(tmp_path / "out/rules.json").rules == ()
    assert "No significant pair" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_rules_that_do_not_pay_are_dropped_and_their_planted_pairs_reported_missed(fit):
    done = fit({"simulate": PLANTED}, strategy={"cost_aware": True}, execution={"fee_bps": 100})

    assert "No rules: there is nothing to trade. Significant but dropped" in done.stdout
    assert "SIM01 down -> sell SIM02: MISSED" in done.stdout


def test_the_paper_preset_shows_its_verdict_beside_the_valid_one(fit):
    done = fit({"simulate": PLANTED}, "--set", "research.preset=paper")

    for words in ("Benjamini-Yekutieli test", "test on shared flips", "against 0.32 expected by chance"):
        assert words in done.stdout


def test_a_market_that_never_moves_is_not_called_efficient(fit, summary, tmp_path):
    done = fit(write_bars(tmp_path, list("abcd"), np.ones_like))

    assert done.returncode == 0
    assert "Nothing could be tested" in done.stdout
    assert (summary()["pairs"], summary()["market_p_value"]) == (0, None)
    assert "constant: it never moves" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_single_asset_is_tested_against_itself(fit, summary):
    assert fit({"simulate": {"assets": 1, "days": 3, "pairs": 0}}).returncode == 0
    assert summary()["pairs"] == 2


def test_bootstrap_files_are_written_and_a_failed_run_leaves_them(fit, summary, tmp_path):
    done = fit({"simulate": PLANTED}, "--bootstrap", 3)

    assert "Of 3 bootstrap refits" in done.stdout
    profit = pd.read_csv(tmp_path / "out/bootstrap-profit.csv")
    last = profit.groupby("replicate")["net"].last()
    assert last.tolist() == pd.read_csv(tmp_path / "out/bootstrap-replicates.csv")["net"].tolist()
    assert len(pd.read_csv(tmp_path / "out/bootstrap-pairs.csv")) == 32

    failed = fit({"simulate": {**PLANTED, "days": 1}}, "--set", "research.preset=paper")

    assert failed.returncode == 2
    assert "Too little data" in failed.stderr
    assert summary()["bootstrap"]["replicates"] == 3


@pytest.mark.parametrize(
    ("changes", "headline"),
    [
        ({}, "The tails are not efficient"),
        ({"artefacts": [{"kind": "bid-ask bounce", "share": 0.9}]}, "The dependence looks like an artefact"),
        ({"significant": 0}, "Weak evidence of tail inefficiency"),
        ({"placebo": {"warned": True}}, "Inconclusive"),
        ({"rejected_by_max": False}, "Inconclusive"),
        ({"rejected": False}, "Inconclusive"),
        ({"rejected": False, "rejected_by_max": False}, "No tail inefficiency shown"),
    ],
)
def test_any_doubt_about_a_rejection_changes_the_headline(changes, headline):
    clear = {"pairs": 8, "significant": 1, "rejected": True, "rejected_by_max": True, "placebo": None}

    assert answer({**clear, "artefacts": [], "lag": 1, **changes}).headline == headline


def test_scaled_thresholds_are_not_printed_as_percentages(fit):
    done = fit({"simulate": PLANTED}, "--set", "research.scaling=triggers")

    assert re.search(r"SIM01 < -\d\.\d\d scaled +sell SIM02", done.stdout)


def test_the_report_draws_offline_sorts_and_shows_hostile_names_as_text(fit, page, tmp_path):
    done = fit(write_bars(tmp_path, HOSTILE, np.copy), "--bootstrap", 2)
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))

    open_report(page, tmp_path)

    assert done.returncode == 0
    assert [url for url in fetched if not url.startswith(("file:", "data:", "blob:"))] == []
    assert page.locator(".banner h2").inner_text() == "The tails are not efficient"
    assert page.locator(".plot:has(.main-svg)").count() == page.locator(".plot").count() == 12
    assert page.locator(".plot:has(.gl-container canvas)").count() == 2
    labels = page.locator(".plot .xtick text").all_text_contents()
    assert {"=1+1 %{x} $a$", "<img src=x oner…"} <= set(labels)

    effect = page.locator("details.fold", has_text=HOSTILE[0])
    assert not (rules := effect.locator("table").last).is_visible()
    effect.locator("summary").click()
    assert rules.locator("td").all_inner_texts()[:3] == [HOSTILE[0], "down", HOSTILE[1]]

    table = page.locator("main > figure table").first
    table.get_by_role("button", name="λ").click()
    assert table.locator("td").all_text_contents()[:3] == [HOSTILE[0], "down", HOSTILE[1]]
    network = page.locator("figure", has_text="Who leads whom").locator(".plot")
    network.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 9}])")
    assert f"{HOSTILE[2]} gains → <a href=" in page.locator(".hovertext").text_content()
    assert page.locator("main img, main a, main script:not([type])").count() == 0
    assert page.evaluate("window.hit") is None
    assert "tcp://" not in page.text_content("main")
    network.evaluate("plot => Plotly.Fx.unhover(plot)")
    assert layout_faults(page) == []
    assert "\n\"'=1+1" in (tmp_path / "out/pairs.csv").read_text(encoding="utf-8")


def test_the_report_of_a_large_market_stays_small_and_says_what_it_leaves_out(fit, tmp_path):
    research = {"permutations": 100, "adaptive": False, "placebo": False}

    done = fit({"simulate": {"assets": 100, "days": 2, "pairs": 0}}, research=research)

    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert done.returncode == 0
    assert len(report) < 9_000_000
    for words in (
        " of 20,000 pairs: the strongest, and a sample",
        "Only the first 8,000 of 20,000 rows",
        "60 assets of the strongest pairs",
    ):
        assert words in report


def test_chinese_futures_show_pta_leading_staple_fibre(fit, summary, real_data):
    done = fit({"path": str(real_data / "china_1m"), "start": "2023-12-01", "end": "2024-04-10"})

    assert summary()["rejected"]
    assert "planted" not in summary()
    assert "buy pf2405" in done.stdout.lower()


@pytest.mark.heavy
def test_study_prints_our_figures_beside_the_printed_ones(cli, tmp_path, request):
    done = cli("study", "--repetitions", 2, "--permutations", 50, "--out", tmp_path)

    cells = pd.read_csv(tmp_path / "study.csv")
    assert done.returncode == 0
    assert cells["table"].value_counts().to_dict() == {"size": 384, "power": 96}
    assert f"{cells['agrees'].sum()} of 480 cells" in done.stdout
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    [row] = [line for line in lines if line.startswith("gumbel 1.1 10000 0.99")][:1]
    assert [cell.partition("/")[2] for cell in row.split()[4:]] == ["18", "31", "18", "38", "57", "37"]
    page = request.getfixturevalue("page")  # Last, so that the rest is tested without a browser too.
    page.goto((tmp_path / "report.html").as_uri())
    assert layout_faults(page) == []


def test_the_pair_table_is_the_same_as_csv_as_parquet_and_in_python(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(examine, "_TASK_PAIRS", 8)
    costs = {"strategy": {"cost_aware": True}, "execution": {"fee_bps": 500}}
    config = {"data": {"simulate": PLANTED}, **costs}
    whole = tailedge.fit_rules(config).pairs

    few = tailedge.fit_rules(config, pairs_file=tmp_path / "pairs.csv").pairs
    fit(config["data"], "--pairs", "parquet", **costs)

    assert "training gain under its round trip" in set(whole["dropped"])
    pd.testing.assert_frame_equal(few, whole[whole["significant"]])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out/pairs.parquet"), whole)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "pairs.csv", keep_default_na=False), whole)
    assert not (tmp_path / "out/pairs.csv").exists()
    with pytest.raises(tailedge.errors.InputError, match=r"pairs\.xlsx must be a file that ends in"):
        tailedge.fit_rules(config, pairs_file=tmp_path / "pairs.xlsx")


def test_a_wide_markets_artefacts_are_judged_on_a_sample_of_its_pairs(monkeypatch):
    monkeypatch.setattr(fit_check, "_MOST_SYMBOLS", 5)
    monkeypatch.setattr(fit_check, "_SAMPLED_SYMBOLS", 3)
    market = {"assets": 6, "days": 15, "pairs": 0, "prices": "closes", "artefact": "bounce"}

    [found, *_] = tailedge.fit_rules({"data": {"simulate": market}}).summary["artefacts"]

    assert (found["kind"], found["share"] > 0.5) == ("bid-ask bounce", True)
    assert re.search(r"This is judged on \d of the \d+ pairs, drawn at random\.$", found["text"])
