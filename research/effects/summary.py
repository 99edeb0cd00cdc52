"""The `effects` of a fit: each group of rules, with what it adds to simpler accounts of the same bars."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from tailedge.core.bars import Bars, Floats
from tailedge.core.jobs.progress import Progress
from tailedge.research.effects.conditional import conclude, excesses
from tailedge.research.effects.groups import Group, describe, group_rules, strongest_leaders
from tailedge.research.effects.moves import Bet, Moves
from tailedge.research.effects.tables import Tabulator
from tailedge.research.fitting.fit_job import returns_of
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.rules.watched import fired_rows
from tailedge.research.search.entries import entries_of
from tailedge.research.stats.scaling import scale_window

LEVEL = 0.05
"""The chance that a conditional test wrongly says "adds" of any effect in a fit."""
_SIDES = {"up": 1, "down": -1}
_MOST_TESTED = 60  # An effect's targets: those of its strongest rules.
_MOST_TABULATED = 2000  # An effect's rules.


def find_effects(
    rules: RuleSet, bars: Bars, summary: dict[str, Any], threads: int | None, progress: Progress
) -> list[dict[str, Any]]:
    """The `effects` of a fit of these bars: the largest share of the gain first, scattered rules last."""
    returns, timeline = returns_of(bars)
    watched, half_life = returns.values, rules.settings["scaling_half_life"]
    if rules.scaling is not None:
        watched = scale_window(watched, timeline.clock, half_life)[0]
    moves = replace(Moves.of(returns, watched, timeline, rules.settings["trigger_quantile"]), threads=threads)
    place = {name: at for at, name in enumerate(moves.names)}
    ranked = tuple(sorted(rules.rules, key=lambda rule: (rule.p_value, -abs(rule.lambda_ or 0))))

    def bet_of(rule: Rule) -> Bet:
        leader = moves.market if rule.shared == "market" else place[rule.leader]
        return Bet(leader, _SIDES[rule.side], place[rule.target], rule.direction)

    found = {bet_of(rule): rule for rule in ranked}
    rows = fired_rows(replace(rules, rules=ranked), moves.names, returns.values.T, watched.T)
    fired, targets = dict(zip(found, rows, strict=True)), sorted(rules.targets)
    own = [returns.values[place[name]] for name in targets]
    entries = entries_of(bars, bars.times.searchsorted(timeline.ids), own, targets, half_life)
    tabulator = Tabulator(entries, targets, timeline, rules.settings.get("horizons", [1]))

    shared = dict(_members(summary["shared"], place, moves.market))
    groups = group_rules(moves, found, shared, LEVEL / summary["pairs"], progress)
    gains = [sum((found[bet].triggers or 0) * (found[bet].gain_bps or 0) for bet in g.causes) for g in groups]
    effects = []
    for group, gain, tests in zip(groups, gains, _tests(moves, groups, list(found), summary), strict=True):
        signals, some = sum(found[bet].triggers or 0 for bet in group.causes), list(group.causes)
        some = some[:: len(some) // _MOST_TABULATED + 1]
        effects.append(
            {
                "description": describe(group, moves.names),
                "kind": group.kind,
                "shared": not shared.keys().isdisjoint(group.causes),
                "hold": group.hold,
                # Some gains may be losses, and their plain sum could be near zero.
                "share": gain / (sum(map(abs, gains)) or 1.0),
                "signals": signals,
                "trigger_bars": len(np.unique(np.concatenate([fired[bet] for bet in group.causes]))),
                "gain_bps": gain / signals if signals else None,
                **tests,
                **tabulator.tables(
                    [found[b] for b in some], [fired[b] for b in some], moves.spells(group.hold)
                ),
                "rules": [_named(found[bet]) for bet in group.causes],
            }
        )
    return sorted(effects, key=lambda effect: (effect["kind"] == "scattered", -effect["share"]))


def _named(rule: Rule) -> dict[str, Any]:
    return {key: getattr(rule, key) for key in Bet._fields}


def _members(findings: list[dict[str, Any]], place: dict[str, int], market: int) -> Iterator[tuple[Bet, Bet]]:
    """Each member of a shared effect, with the bet that stands for the effect."""
    for finding in findings:
        kind, side, direction = finding["kind"], _SIDES[finding["side"]], finding["direction"]
        for target in map(place.__getitem__, finding["targets"]):
            leader = target if kind == "own" else market if kind == "market" else place[finding["leader"]]
            member = Bet(leader, side, target, direction)
            yield member, member if kind == "own" else member._replace(target=market)


def _tests(
    moves: Moves, groups: list[Group], rules: list[Bet], summary: dict[str, Any]
) -> list[dict[str, Any]]:
    """For each group, `beyond_market` and `beyond_linear`."""
    market, market_curve, strongest = moves.market, moves.curve(moves.market), strongest_leaders(rules)

    def leads(group: Group) -> list[Bet]:
        bets = list(group.causes) if group.kind == "market" else group.links
        return [bet for bet in bets if bet.leader not in (bet.target, market)]

    def tails(group: Group) -> list[Bet]:
        # The market's own next move pools what may be too faint to see in any one target.
        pooled = {link._replace(target=market) for link in group.links if group.kind == "market"}
        return list(dict.fromkeys([*sorted(pooled), *group.links]))

    def lines(target: int) -> list[Floats]:
        causes = {link.leader for group in groups for link in group.links if link.target == target}
        series = sorted({market, target, *causes, *strongest.get(target, ())})
        return [term for one in series for term in moves.line(one)]

    # Besides the pairs, the market's tails and a target's own could have been picked, for each target.
    holds = len(summary["settings"].get("horizons", [1]))
    pairs, others = holds * summary["pairs"], holds * (4 * summary["targets"] + 2)
    questions = {
        "beyond_market": (leads, lambda target: market_curve + moves.curve(target), pairs),
        "beyond_linear": (tails, lines, pairs + others),
    }
    answers: list[dict[str, Any]] = [{} for _ in groups]
    for key, (bets_of, controls, family) in questions.items():
        asked = [[(bet, group.hold) for bet in _on_first_targets(bets_of(group))] for group in groups]
        found = excesses(moves, chain.from_iterable(asked), controls)
        for own, answer in zip(asked, answers, strict=True):
            answer[key] = conclude([found[bet] for bet in own if bet in found], family, LEVEL)
    return answers


def _on_first_targets(bets: list[Bet]) -> list[Bet]:
    targets = list(dict.fromkeys(bet.target for bet in bets))[:_MOST_TESTED]
    return [bet for bet in bets if bet.target in targets]
