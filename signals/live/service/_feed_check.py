"""Warns of a feed that has lost messages, or whose bars are of another size than the service's."""

import numpy as np

from tailedge.core.bars import MarketBar
from tailedge.core.notices import Doubt
from tailedge.core.time import format_duration, nanoseconds
from tailedge.signals.live.observer import Report, Status
from tailedge.wire.messages import Gap

_BARS = 30


class FeedCheck:
    """Looks at a run's first bars."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._times: list[int] = []
        self.done = False

    def add(self, bar: MarketBar) -> list[str]:
        """Returns warnings, once it has seen enough."""
        self._times.append(bar.time)
        self.done = len(self._times) >= _BARS
        return self._spacing() if self.done else []

    def _spacing(self) -> list[str]:
        step, bar = int(np.diff(self._times).min()), nanoseconds(self._status.bar)
        calendar = self._status.calendar
        if (calendar.is_mixed or bar // 2 < step) and step <= calendar.longest_step(bar):
            return []
        return [
            Doubt(
                "bars of another size",
                "The feed's bars are {step} apart, and the service runs on {bar} bars. Rules cannot work on "
                "them. Make data.bar and the feed agree.",
            )(step=format_duration(step), bar=format_duration(bar))
        ]


def gap_notice(gap: Gap) -> Report:
    message = (
        f"{gap.count:,} of the feed's messages are lost for good (stream {gap.stream}, seq {gap.first} "
        f"to {gap.last}). No return spans the gap."
    )
    return Report("gap", message, gap._asdict())
