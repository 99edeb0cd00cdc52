"""The last trading days, which are kept from every fit and backtest until a final test."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from tailedge.core.dates import written_date
from tailedge.core.phrases import counted
from tailedge.errors import DataError


class Holdout(NamedTuple):
    """Whichever is most: `days`, a `share` of all, or those from `first`."""

    days: int = 0
    share: float = 0.0
    first: date = date.max
    needs: int = 0
    """Data of fewer days are left whole."""

    def start(self, days: Sequence[date]) -> int:
        """How many of these trading days may be seen."""
        if len(days) < self.needs:
            return len(days)
        seen = min(len(days) - max(self.days, round(self.share * len(days))), bisect_left(days, self.first))
        if seen < 1:
            raise DataError(
                f"walk_forward.holdout leaves no day to work on: the data hold "
                f"{counted(len(days), 'trading day')}, {days[0]} to {days[-1]}. Hold out fewer, or give more."
            )
        return seen


def holdout_of(text: str) -> Holdout:
    if text.endswith("%"):
        return Holdout(share=float(text[:-1]) / 100)
    return Holdout(int(text[:-1])) if text.endswith("d") else Holdout(first=date.fromisoformat(text))


def share_or_date(value: Any, advice: str) -> str:
    """`70%` or `2024-03-01`, however it was written."""
    text = (value.isoformat()[:10] if isinstance(value, date) else str(value)).strip()
    if (share := re.fullmatch(r"(\d{1,2}(?:\.\d+)?) ?%", text)) and float(share[1]) > 0:
        return f"{share[1]}%"
    if day := written_date(text):
        return day.isoformat()
    raise ValueError(f"{text!r} is neither a date nor a share. {advice}")
