"""From rules to groups that fire on the same events and bet on the same move, each in a plain sentence."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from tailedge.core.bars import Floats
from tailedge.core.jobs.progress import Progress, reported
from tailedge.research.effects.causes import Tracer
from tailedge.research.effects.moves import Bet, Moves
from tailedge.research.kernel.threads import thread_map
from tailedge.research.rules.rule_set import Rule

Kind = Literal["market", "own", "lead", "scattered"]

_MOST_LEADERS = 12  # Tried as causes for one target. Time grows with the square of their number.
_ALIKE = 0.5
_ALIKE_WITH_ONE_END_SHARED = 0.25
_MOST_NAMED = 4
_MOVES = {1: "rise", -1: "fall"}
_WAYS = {1: ("follow", "follows"), -1: ("go against", "goes against")}


@dataclass(frozen=True)
class Group:
    kind: Kind
    causes: dict[Bet, Bet]
    """For each rule, the bet that accounts for its gain. That may be the rule itself."""
    hold: int
    """The median of its rules'."""

    @property
    def links(self) -> list[Bet]:
        """The distinct causes."""
        return list(dict.fromkeys(self.causes.values()))


def strongest_leaders(rules: Iterable[Bet]) -> dict[int, list[int]]:
    """By target, the leaders of its first rules."""
    leaders: dict[int, dict[int, None]] = defaultdict(dict)
    for rule in rules:
        leaders[rule.target][rule.leader] = None
    return {target: list(own)[:_MOST_LEADERS] for target, own in leaders.items()}


def group_rules(
    moves: Moves, found: Mapping[Bet, Rule], shared: Mapping[Bet, Bet], level: float, progress: Progress
) -> list[Group]:
    """Each rule is in one group. `found` has the strongest first, and `level` is for one pair.

    `shared` gives the members of shared effects, each with the one bet that stands for its effect.
    """

    def hold_of(rules: Iterable[Bet]) -> int:
        return median_low(found[rule].hold or 1 for rule in rules)

    rules, causes = [rule for rule in found if rule not in shared], dict[Bet, Bet | None]()
    targets, tracer = sorted({rule.target for rule in rules}), Tracer(moves, level, hold_of(found))
    leaders = strongest_leaders(found)

    def causes_on(target: int) -> dict[Bet, Bet | None]:
        own = [rule for rule in rules if rule.target == target]
        return dict(zip(own, tracer.trace(own, leaders[target], hold_of(own)), strict=True))

    for some in reported(
        thread_map(causes_on, targets, moves.threads), len(targets), "Grouping rules", progress
    ):
        causes |= some
    p_values = {rule: found[rule].p_value or 0.0 for rule in rules}
    traced = {rule: shared.get(cause, cause) for rule in found if (cause := causes.get(rule, rule))}

    # The other rules face Benjamini-Hochberg again, with each effect as one finding. Hundreds of rules that
    # are one effect would otherwise lower the bar for chance.
    rest = sorted((rule for rule in rules if rule not in traced), key=p_values.__getitem__)
    effects = len(_join(moves, traced, shared))
    passed = [rank for rank, rule in enumerate(rest, 1) if p_values[rule] <= (effects + rank) * level]
    alone = max(passed, default=0)
    groups = _join(moves, traced | {rule: rule for rule in rest[:alone]}, shared)
    if alone < len(rest):
        groups.append(("scattered", {rule: rule for rule in rest[alone:]}))
    return [Group(kind, members, hold_of(members)) for kind, members in groups]


def _join(moves: Moves, causes: dict[Bet, Bet], shared: Collection[Bet]) -> list[tuple[Kind, dict[Bet, Bet]]]:
    """Group rules whose causes are alike.

    Bets on the market's move are one effect for each way: following it, and going against it. So are bets
    on the target's own move, unless they are part of a lead, as where a sector follows itself. The
    members of a `shared` effect stay together.
    """
    links = [link for link in dict.fromkeys(causes.values()) if link.leader != moves.market]
    links = [link for link in links if link not in shared]
    labels = dict(zip(links, _alike(moves, links), strict=True))
    leads = {label for link, label in labels.items() if link.leader != link.target}
    groups: dict[tuple[Kind, int], dict[Bet, Bet]] = {}
    for rule, link in causes.items():
        kind: Kind = (
            "market" if link.leader == moves.market else "lead" if labels.get(link) in leads else "own"
        )
        groups.setdefault((kind, labels[link] if kind == "lead" else link.way), {})[rule] = link
    return [(kind, members) for (kind, _), members in groups.items()]


def _alike(moves: Moves, links: list[Bet]) -> list[int]:
    """A label for each link, shared along any chain of links that are alike. Mirror images are alike.

    Likeness is the overlap of two leaders' triggers times the correlation of the two positions. In a
    tight market that is sizeable for any two links, so those with no asset in common need more of it.
    """
    if not links:
        return []
    leaders, sides, targets, directions = np.array(links).T
    events = _cosines(moves.fired, leaders)
    likeness = events * _cosines(moves.values, targets) * np.outer(sides * directions, sides * directions)
    shared = (leaders[:, None] == leaders) | (targets[:, None] == targets)
    alike = likeness >= np.where(shared, _ALIKE_WITH_ONE_END_SHARED, _ALIKE)
    return list(connected_components(alike, directed=False)[1].tolist())


def _cosines(series: np.ndarray, which: np.ndarray) -> Floats:
    distinct, place = np.unique(which, return_inverse=True)
    rows = np.nan_to_num(series[distinct].astype(float))
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    cosines: Floats = (rows @ rows.T)[np.ix_(place, place)]
    return cosines


def describe(group: Group, names: Sequence[str]) -> str:
    """Such as "B and C rise in the bar after a sharp fall of A"."""
    if group.kind == "scattered":
        return (
            "Scattered: rules that belong to no effect and are too weak to stand alone. They may be chance."
        )
    ways = [{rule: link for rule, link in group.causes.items() if link.way == way} for way in (1, -1)]
    return "; ".join(_clause(group, causes, names) for causes in ways if causes) + "."


def _clause(group: Group, causes: dict[Bet, Bet], names: Sequence[str]) -> str:
    targets, links = _distinct(names[rule.target] for rule in causes), list(causes.values())
    first, one, subject = links[0], len(targets) == 1, _named(targets, "and")
    if group.kind == "market":
        source = "the whole market"
    elif group.kind == "own":
        source = "its own" if one else "their own"
    else:
        source = _named(_distinct(names[link.leader] for link in links), "or")
    bars = "bar" if group.hold == 1 else f"{group.hold:,} bars"
    if any(link.side != first.side for link in links):
        return f"{subject} {_WAYS[first.way][one]} a sharp move of {source} in the next {bars}"
    response = _MOVES[first.direction] + "s" * one
    return f"{subject} {response} in the {bars} after a sharp {_MOVES[first.side]} of {source}"


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _named(names: list[str], conjunction: str) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1:,} others"]
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
