"""A fit in one screen of text."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tailedge._reports.fit import effects
from tailedge._reports.fit.run import FitRun, bootstrap_finding, scope
from tailedge._reports.planted import planted_lines
from tailedge._reports.screen import BLANK, Line, Screen
from tailedge._terminal import TONE_STYLES
from tailedge.core.notices import Notice, Severity
from tailedge.core.phrases import counted
from tailedge.research.fitting import wording
from tailedge.research.rules.rule_set import Rule
from tailedge.signals.training.withholding import KINDS

_RULES, _VERBOSE_RULES = 3, 10
_EFFECTS, _VERBOSE_EFFECTS = 2, 8


def print_summary(run: FitRun, screen: Screen) -> None:
    answer = wording.answer(run.summary)
    priority = None if screen.introduced else 2  # The choices have named the data.
    lines = [
        Line(f"{'SIMULATED data: ' * run.bars.simulated}{scope(run)}", 0 if run.bars.simulated else priority),
        Line(f"{answer.headline}. {answer.meaning}", style=TONE_STYLES[answer.tone]),
    ]
    for text in map(Notice.of, wording.findings(run.summary, run.fit.pairs)):
        lines.append(Line(text, 4 if text.severity is Severity.NOTE else 0, text.brief, mark="  - "))
    if run.bootstrap is not None:
        lines.append(Line(bootstrap_finding(run.bootstrap.summary), mark="  - "))
    details = [BLANK, *_effects(run.summary["effects"]), *_planted(run), *_rules(run, verbose=screen.verbose)]
    screen.show(lines, run.fit.warnings, details, _next_step(run, screen))


def _effects(found: list[effects.Effect]) -> Iterator[Line]:
    for at, effect in enumerate(found[:_VERBOSE_EFFECTS]):
        text = f"{effects.share(effect)} of the gain: {effect['description']} {effects.size(effect)}"
        yield Line(text, 2 + 2 * at if at < _EFFECTS else None, mark="Effect, ")
        yield Line(" ".join(effects.outcomes(effect, brief=True)), None, style="dim", mark=" " * 6)
    if len(found) > _VERBOSE_EFFECTS:
        yield Line(f"{counted(len(found) - _VERBOSE_EFFECTS, 'more effect')} in the report", None)


def _planted(run: FitRun) -> Iterator[Line]:
    for text, missed in planted_lines(run.summary):
        yield Line(text, 2 if missed else None, mark="Planted: ")


def _rules(run: FitRun, *, verbose: bool) -> Iterator[Line | pd.DataFrame]:
    rules = sorted(run.fit.rules.rules, key=lambda rule: (rule.p_value, -abs(rule.lambda_ or 0)))
    scaled = run.summary["settings"]["scaling"] == "triggers"
    rows = [_row(rule, scaled=scaled) for rule in rules[:_VERBOSE_RULES]]
    if verbose and rows:
        yield BLANK
        yield Line(
            f"The strongest {len(rows)} of {len(rules):,} rules" if len(rules) > len(rows) else "Rules"
        )
        yield pd.DataFrame(rows)
        return
    for row in rows[:_RULES]:
        gain = "" if pd.isna(row["gain_bps"]) else f", {row['gain_bps']:+.1f} bp each before costs"
        yield Line(
            f"{row['when']}  {row['then']}  ({counted(row['triggers'], 'trigger')}{gain})", 3, mark="Rule: "
        )


def _row(rule: Rule, *, scaled: bool) -> dict[str, Any]:
    threshold = f"{rule.threshold:+.2f} scaled" if scaled else f"{rule.threshold:+.2%}"
    threshold = rule.threshold_text if rule.reads_market else threshold
    hold = f" for {rule.hold:,} bars" if rule.hold and rule.hold > 1 else ""
    return {
        "when": f"{rule.leader} {'>' if rule.side == 'up' else '<'} {threshold}",
        "then": f"{'buy' if rule.direction > 0 else 'sell'} {rule.target}{hold}",
        "Lambda": rule.lambda_,
        "p_value": rule.p_value,
        "triggers": rule.triggers,
        "gain_bps": rule.gain_bps,
    }


def _next_step(run: FitRun, screen: Screen) -> str:
    summary, gains = run.summary, run.fit.rules.gains
    if not summary["pairs"]:
        return f"Add days or finer bars: {counted(len(run.bars), 'bar')} hold too few extreme moves to test."
    if not summary["selected"] and any(Notice.of(text).kind in KINDS for text in run.fit.warnings):
        return "Every rule was withheld. Settle the doubt as the warning says, and rerun."
    if sum(found["share"] for found in summary["artefacts"]) > 0.5:
        return f"Do not trade these rules. Rule out {summary['artefacts'][0]['kind']} as said above."
    if not (summary["selected"] or summary.get("linear_targets")):
        wider = "related symbols, since one can only lead itself" if run.assets == 1 else "days or symbols"
        return f"No further run to suggest. Conclusion: these bars give no rule to trade. Add {wider}."
    doubt = "Significant is not profitable: this test is in sample and ignores costs."
    if not summary["rejected_by_max"]:
        doubt = "These rules may all be chance."
    elif gains is not None and gains.usual_stake is None:
        doubt = "None of these signals is expected to cover its costs."
    lacking = run.config.verdict.min_days + 1 - (len(run.bars.day_starts) - 1)
    if lacking > 0:
        return f"{doubt} Add {counted(lacking, 'day')} or more, then backtest."
    if command := screen.backtest_command(run.config, {}):
        return f"{doubt} Backtest them:\n{command}"
    return f"{doubt} Conclusion: go by their backtest, which `tailedge runs` lists."
