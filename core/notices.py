"""A warning as a record with a code, a severity and fields. Code reads the record, and never its sentence."""

from collections.abc import Iterable
from enum import IntEnum
from string import Formatter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from tailedge.core.phrases import listed


class Severity(IntEnum):
    FAULT = -1
    """The data have returns that nobody could have earned, so no result on them is an `edge`."""
    DOUBT = 0
    """The data may be misread, or the result may look better than it is. It is always shown."""
    LIMIT = 1
    """The run could show less than it might have."""
    NOTE = 2
    """It was dealt with, or the verdict says it too."""

    def kind(self, code: str, template: str, brief: str = "") -> "Kind":
        return Kind(self, code, template, brief)


Fault, Doubt, Limit, Note = (severity.kind for severity in Severity)


class Kind(NamedTuple):
    """Call it with its fields. `{symbols:4}` lists four of them, and a place leads unless `{place}` is used.

    Examples
    --------
    >>> late = Note("late ticks", "{count:,} ticks came late. Sort them.", "{count:,} late ticks.")
    >>> [one.brief for one in merged([late(count=3).at("a.csv"), "Check the zone.", late(count=5)])]
    ['Check the zone.', 'a.csv: 3 late ticks. (And 1 more like it.)']
    """

    severity: Severity
    code: str
    template: str
    brief: str = ""

    def __call__(self, place: str = "", **fields: Any) -> "Notice":
        fields = msgspec.to_builtins(
            fields, enc_hook=lambda v: v.item() if isinstance(v, np.generic) else str(v)
        )
        lead = "{place}: " * (bool(place) and "{place}" not in self.template)
        text, brief = (
            _Wording().format(lead + own, place=place, **fields)
            for own in (self.template, self.brief or self.template)
        )
        notice = Notice(text)
        notice.kind, notice.severity, notice.code = self, self.severity, self.code
        notice.fields, notice.place, notice.brief = fields, place, brief
        return notice


class _Wording(Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        return listed(value, int(spec or 6)) if isinstance(value, list | tuple) else format(value, spec)


class Notice(str):
    """The record, which is also its sentence, since users' programs take warnings for strings."""

    kind: Kind
    severity: Severity
    code: str
    fields: dict[str, Any]
    place: str
    brief: str

    def at(self, place: str) -> "Notice":
        return self.kind(place, **self.fields)

    def to_json(self) -> list[Any]:
        return [*self.kind, self.place, self.fields]

    @staticmethod
    def of(given: str | list[Any], code: str = "") -> "Notice":
        """From a notice or its JSON. Any other text is a doubt, so that nothing unknown is hidden."""
        if isinstance(given, str):
            return given if isinstance(given, Notice) else Doubt(code, "{text}")(text=given)
        severity, code, template, brief, place, fields = given
        return Kind(Severity(severity), code, template, brief)(place, **fields)


class Merged(NamedTuple):
    """The first of `total` notices of one code."""

    severity: Severity
    code: str
    text: str
    brief: str
    total: int


def merged(warnings: Iterable[str]) -> list[Merged]:
    """One for each code, the weightiest first."""
    alike: dict[str, list[Notice]] = {}
    for notice in map(Notice.of, dict.fromkeys(warnings)):
        alike.setdefault(notice.code or notice, []).append(notice)
    found = []
    for first, *others in alike.values():
        more = f" (And {len(others):,} more like it.)" if others else ""
        found.append(Merged(first.severity, first.code, first + more, first.brief + more, len(others) + 1))
    return sorted(found, key=lambda one: one.severity)
