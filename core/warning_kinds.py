"""How much a warning matters, and how to say it briefly.

A warning is a plain string, since it passes through caches, JSON and users' code. So a `WarningKind` is
declared beside the code that warns: it writes the text, and later knows that text again. A warning of no
declared kind ranks as a `DOUBT`, so forgetting to declare one hides nothing.
"""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from string import Formatter


class Rank(IntEnum):
    FAULT = -1
    """The data hold returns that nobody could have earned, and they cannot be picked out. It bars `edge`."""
    DOUBT = 0
    """The data may be misread, or the result may look better than it is. It is always shown."""
    LIMIT = 1
    """The run could show less than it might have."""
    NOTE = 2
    """It was dealt with, or the verdict says it too."""


class WarningKind:
    """A format string with a rank. `brief` is a shorter one, with any of the same fields.

    Examples
    --------
    >>> late = WarningKind(Rank.NOTE, "ticks", "{count} ticks came late. Sort them.", "{count} late ticks.")
    >>> [one.brief for one in ranked([late(count=3), "Check the zone.", late(count=5)])]
    ['Check the zone.', '3 late ticks. (And 1 more like it.)']
    """

    def __init__(self, rank: Rank, topic: str, text: str, brief: str = "") -> None:
        self.rank, self.topic, self.text, self._brief = rank, topic, text, brief or text
        parts = [
            re.escape(literal) + (f"(?P<{name}>.*?)" if name else "")
            for literal, name, _, _ in Formatter().parse(text)
        ]
        # A file's name or a training window may have been put before it.
        self._pattern = re.compile(f"(?P<_place>|.*?: ){''.join(parts)}", re.DOTALL)
        self._mark = max((literal for literal, *_ in Formatter().parse(text)), key=len)
        _KINDS.append(self)

    def __call__(self, **fields: object) -> str:
        return self.text.format(**fields)

    def shorten(self, warning: str) -> str | None:
        """None if the warning is of another kind."""
        match = self._mark in warning and self._pattern.fullmatch(warning)
        return match["_place"] + self._brief.format(**match.groupdict()) if match else None


_KINDS: list[WarningKind] = []


@dataclass(frozen=True)
class Ranked:
    """The first of `count` warnings that say the same of different files, symbols or days."""

    rank: Rank
    topic: str
    text: str
    brief: str
    count: int = 1


def ranked(warnings: Iterable[str]) -> list[Ranked]:
    """Merge the warnings that are alike, and put the weightiest first."""
    alike: dict[Hashable, list[Ranked]] = {}
    for text in dict.fromkeys(warnings):
        for kind in _KINDS:
            if (brief := kind.shorten(text)) is not None:
                alike.setdefault(kind, []).append(Ranked(kind.rank, kind.topic, text, brief))
                break
        else:
            wording = re.sub(r"\S*(?:\d|\w[./]\w)\S*", "", text)  # Without its numbers and files' names.
            alike.setdefault(wording, []).append(Ranked(Rank.DOUBT, "", text, text))
    merged = []
    for first, *others in alike.values():
        more = f" (And {len(others):,} more like it.)" if others else ""
        merged.append(replace(first, text=first.text + more, brief=first.brief + more, count=len(others) + 1))
    return sorted(merged, key=lambda warning: warning.rank)
