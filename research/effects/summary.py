"""The `effects` of a fit: each group of rules, with what it adds to simpler accounts of the same bars."""

from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.bars import Floats
from tailedge.core.jobs.progress import Progress
from tailedge.research.effects.conditional import conclude, excesses
from tailedge.research.effects.groups import Group, group_rules, strongest_leaders
from tailedge.research.effects.moves import Bet, Moves
from tailedge.research.effects.sentences import describe

LEVEL = 0.05
"""The chance that a conditional test wrongly says "adds" of any effect in a fit."""
_SIDES = {"up": 1, "down": -1}


def find_effects(
    pairs: pd.DataFrame, summary: dict[str, Any], moves: Moves, progress: Progress
) -> list[dict[str, Any]]:
    """The `effects` of a fit with these pairs: the largest share of the gain first, scattered rules last."""
    chosen = pairs[pairs["selected"]].sort_values("z", key=np.abs, ascending=False, kind="stable")
    chosen = chosen.assign(
        direction=np.where(chosen["lambda"] > 0, 1, -1),
        gain=(chosen["triggers"] * chosen["gain_bps"]).fillna(0),
    )
    place = {name: at for at, name in enumerate(moves.names)}
    rules = {
        Bet(place[row["leader"]], _SIDES[row["side"]], place[row["target"]], row["direction"]): row
        for row in chosen.to_dict("records")
    }
    p_values = {rule: row["p_value"] for rule, row in rules.items()}
    groups = group_rules(moves, p_values, LEVEL / summary["pairs"], progress)
    gains = [sum(rules[rule]["gain"] for rule in group.causes) for group in groups]
    effects = []
    for group, gain, tests in zip(groups, gains, _tests(moves, groups, list(rules), summary), strict=True):
        signals = sum(rules[rule]["triggers"] for rule in group.causes)
        effects.append(
            {
                "description": describe(group, moves.names),
                "kind": group.kind,
                # Without `require_gain` some gains are losses, and their plain sum could be near zero.
                "share": gain / (sum(map(abs, gains)) or 1.0),
                "signals": signals,
                "trigger_bars": len(np.unique(np.concatenate([moves.triggers(r) for r in group.causes]))),
                "gain_bps": gain / signals if signals else None,
                **tests,
                "rules": [{key: rules[rule][key] for key in Bet._fields} for rule in group.causes],
            }
        )
    return sorted(effects, key=lambda effect: (effect["kind"] == "scattered", -effect["share"]))


def _tests(
    moves: Moves, groups: list[Group], rules: list[Bet], summary: dict[str, Any]
) -> list[dict[str, Any]]:
    """For each group, `beyond_market` and `beyond_linear`."""
    market, market_curve = moves.market, moves.curve(moves.market)

    def leads(group: Group) -> list[Bet]:
        bets = list(group.causes) if group.kind == "market" else group.links
        return [bet for bet in bets if bet.leader != bet.target]

    def tails(group: Group) -> list[Bet]:
        # The market's own next move pools what may be too faint to see in any one target.
        pooled = {link._replace(target=market) for link in group.links if group.kind == "market"}
        return group.links + sorted(pooled)

    def lines(target: int) -> list[Floats]:
        causes = {link.leader for group in groups for link in group.links if link.target == target}
        series = sorted({market, target, *causes, *strongest_leaders(rules, target)})
        return [term for one in series for term in moves.line(one)]

    # Besides the pairs, the market's tails and a target's own could have been picked, for each target.
    pairs, others = summary["pairs"], 4 * summary["targets"] + 2
    questions = {
        "beyond_market": (leads, lambda target: market_curve + moves.curve(target), pairs),
        "beyond_linear": (tails, lines, pairs + others),
    }
    answers: list[dict[str, Any]] = [{} for _ in groups]
    for key, (bets_of, controls, family) in questions.items():
        found = excesses(moves, [bet for group in groups for bet in bets_of(group)], controls)
        for group, answer in zip(groups, answers, strict=True):
            answer[key] = conclude([found[bet] for bet in bets_of(group) if bet in found], family, LEVEL)
    return answers
