"""An effect in one plain sentence."""

from collections.abc import Iterable, Sequence

from tailedge.research.effects.groups import Group
from tailedge.research.effects.moves import Bet

_MOST_NAMED = 4
_MOVES = {1: "rise", -1: "fall"}
_WAYS = {1: ("follow", "follows"), -1: ("go against", "goes against")}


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
