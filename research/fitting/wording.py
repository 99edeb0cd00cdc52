"""A fit's findings in plain words. The terminal, the report and a notebook say the same."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tailedge.core.notices import Note
from tailedge.core.phrases import counted, listed
from tailedge.research.figures.card import Answer, card

Summary = dict[str, Any]

NOT_PROFIT = (
    "Significant is not profitable: this test is in sample and ignores costs. Run tailedge backtest next."
)
_UNCHECKED = (
    "Artefacts such as bid-ask bounce and stale prices were not looked for. tailedge.fit_rules does that."
)
_CORRECTIONS = {
    "none": "a raw p-value under {}",
    "bonferroni": "a family-wise error rate of {} (Bonferroni)",
    "holm": "a family-wise error rate of {} (Holm)",
    "bh": "a false discovery rate of {}",
    "by": "a false discovery rate of {} (Benjamini-Yekutieli)",
}


def answer(summary: Summary) -> Answer:
    """The headline. "Not efficient" needs a rejection, a clean placebo and a significant pair."""
    if not summary["pairs"]:
        return Answer("Nothing could be tested", "neutral", "These data say nothing about the market.")
    if summary["lag"] == 0:
        meaning = "Moves within one bar cannot be traded, so this says nothing about efficiency."
        return Answer("A test of co-movement", "neutral", meaning)
    if (summary["rejected"] or summary["rejected_by_max"]) and (summary["placebo"] or {}).get("warned"):
        meaning = (
            "The test rejects, but it also finds too much in shifted data where there is nothing to find."
        )
        return Answer("Inconclusive", "mixed", meaning)
    if summary["rejected"] and summary["rejected_by_max"]:
        if not (summary["significant"] or summary.get("shared")):
            meaning = "The market test rejects, but no pair is significant by itself."
            return Answer("Weak evidence of tail inefficiency", "mixed", meaning)
        when = "in the next bar" if summary["lag"] == 1 else f"{summary['lag']} bars later"
        when = "next" if "horizons" in summary.get("settings", ()) else when
        meaning = f"Some extreme moves tell which way a price goes {when}."
        if kinds := " and ".join(found["kind"] for found in summary.get("artefacts", ())):
            share = min(1, sum(found["share"] for found in summary["artefacts"]))
            doubt = f"{share:.0%} of the training gain looks like {kinds}."
            if share > 0.5:
                return Answer(
                    "The dependence looks like an artefact", "mixed", f"The test rejects, but {doubt}"
                )
            return Answer("The tails are not efficient", "mixed", f"{meaning} But {doubt}")
        return Answer("The tails are not efficient", "good", meaning)
    if summary["rejected"] or summary["rejected_by_max"]:
        return Answer("Inconclusive", "mixed", "One of the two market tests rejects, and the other does not.")
    meaning = "The market's strongest pair is within what chance gives. That does not prove it efficient."
    return Answer("No tail inefficiency shown", "neutral", meaning)


def market_card(summary: Summary, pairs: pd.DataFrame, warnings: Sequence[str]) -> str:
    """A fit or a market test, for a notebook."""
    found = bool((summary["significant"] or summary.get("shared")) and summary["lag"])
    return card(
        answer(summary),
        simulated=summary.get("simulated", False),
        scope=f"{counted(summary['assets'], 'asset')}, {counted(summary['rows'], 'row')}, "
        f"{summary['settings']['preset']} preset",
        caveats=[NOT_PROFIT] * found + [_UNCHECKED] * (found and "artefacts" not in summary),
        lines=findings(summary, pairs),
        warnings=warnings,
    )


def findings(summary: Summary, pairs: pd.DataFrame) -> list[str]:
    """One sentence for each result. A count of pairs never stands without what chance would give."""
    if not summary["pairs"]:
        return []
    lines = [
        *(found["text"] for found in summary.get("artefacts", ())),
        _market(summary) if summary["lag"] else "",
        _significant(summary),
        Note("raw count", "{text}")(text=raw_count(summary)),
        _rules(summary, pairs) if "selected" in summary else "",
        detectable_text(summary.get("detectable_bps", {})),
        planted_text(summary),
    ]
    return [line for line in lines if line]


def detectable_text(detectable: dict[str, float | None]) -> str:
    """At the shortest and the longest horizon; empty if no gain would have been found."""
    sizes = [
        f"{bps:,.{int(bps < 100)}f} bp over {counted(int(horizon), 'bar')}"
        for horizon, bps in detectable.items()
        if bps
    ]
    ends = ", or ".join(dict.fromkeys(sizes[:1] + sizes[-1:]))
    return f"Four times in five it would have found a gain a signal of {ends}." * bool(sizes)


def chance(expected: float) -> str:
    return f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"


def p_value(value: float) -> str:
    return f"{value:.2g}"


def _market(summary: Summary) -> str:
    def outcome(rejected: bool) -> str:
        return f"{'rejected' if rejected else 'not rejected'} at {100 * summary['market_level']:g}%"

    valid = f"{outcome(summary['rejected_by_max'])} (p = {p_value(summary['market_p_value'])})"
    if summary["market_test"] == "max":
        return f"The Efficient Tail Hypothesis is {valid}."
    return (
        f"By the paper's Benjamini-Yekutieli test the Efficient Tail Hypothesis is "
        f"{outcome(summary['rejected'])}. By the test on shared flips, which holds its size, it is {valid}."
    )


def _significant(summary: Summary) -> str:
    settings = summary["settings"]
    bar = _CORRECTIONS[settings["correction"]].format(f"{100 * settings['level']:g}%")
    shared = len(summary.get("shared", ()))
    return (
        f"Significant at {bar}: {summary['significant']:,} of {counted(summary['pairs'], 'pair')}, "
        f"against {chance(summary['expected_by_chance'])} expected by chance"
        f"{f', and {shared:,} of the shared hypotheses' * bool(shared)}."
    )


def raw_count(summary: Summary) -> str:
    settings, placebo = summary["settings"], summary["placebo"]
    shifted = ""
    if placebo:
        fewer = f" of {placebo['pairs']:,}" * (placebo["pairs"] != summary["pairs"])
        shifted = f" With targets shifted by whole {placebo['shift']} (the placebo): "
        shifted += f"{placebo['below_1_percent']:,}{fewer}."
    if (settings["correction"], settings["level"]) == ("none", 0.01):
        return shifted.strip()
    return (
        f"Under a raw p-value of 1%: {summary['below_1_percent']:,}, "
        f"against {chance(summary['below_1_percent_by_chance'])} by chance.{shifted}"
    )


def _rules(summary: Summary, pairs: pd.DataFrame) -> str:
    if "linear_targets" in summary:
        return f"No rules are kept: the set holds linear forecasts of {summary['linear_targets']:,} targets."
    rules = summary["selected"]
    reasons = pairs.loc[pairs["significant"] & ~pairs["selected"], "dropped"].value_counts()
    kept = f"Rules: {rules:,}{_grouped(summary)}." if rules else "No rules: there is nothing to trade."
    dropped = "; ".join(f"{number:,} ({reason})" for reason, number in reasons.items())
    return f"{kept} Significant but dropped: {dropped}." if dropped else kept


def _grouped(summary: Summary) -> str:
    if "effects" not in summary:
        return ""
    effects = sum(effect["kind"] != "scattered" for effect in summary["effects"])
    scattered = sum(len(effect["rules"]) for effect in summary["effects"] if effect["kind"] == "scattered")
    if not effects:
        return ", all scattered"
    return (
        f", which come to {counted(effects, 'effect')}"
        + f" and {counted(scattered, 'scattered rule')}" * bool(scattered)
    )


def planted_text(summary: dict[str, Any]) -> str:
    """What to say about simulated data; nothing about real data."""
    if not summary.get("simulated"):
        return ""
    text = "The data are simulated, and say nothing about any real market."
    if not (planted := summary.get("planted")):
        return text
    pairs, others = planted["pairs"], planted["other_rules"]
    if planted["market_effect"]:
        text += " A market-wide effect was planted."
    if untested := planted.get("untested"):
        text += f" The chosen leaders and targets left {counted(untested, 'planted pair')} untested."
    if not pairs and (untested or planted["market_effect"]):
        return text
    if not pairs:
        return f"{text} No pair was planted" + (", so no rule that was found is real." if others else ".")
    rest = (
        counted(others, "other rule")
        if planted["market_effect"]
        else f"{counted(others, 'rule')} that nobody planted"
    )
    missed = [
        f"{pair['leader']} {pair['side']} -> {pair['target']}" for pair in pairs if not pair["recovered"]
    ]
    return (
        f"{text} Recovered {planted['recovered']} of {counted(len(pairs), 'planted pair')}"
        + (f" (missed: {listed(missed)})" if missed else "")
        + f", and {rest if others else 'no other rule'}."
    )
