"""Counts of what came down the wire, and a log of what was wrong that a flood cannot swamp."""

import logging

log = logging.getLogger("tailedge.feed")

FAULTS = (
    "malformed",
    "oversized",
    "unknown_version",
    "repeated",
    "corrected",
    "late",
    "future",
    "off_grid",
    "bad_price",
)
"""Reasons for dropping a message, or one symbol's part of it."""
_OTHERS = ("messages", "replayed", "out_of_order", "gaps", "lost", "deadlines", "redials")


class Counters:
    def __init__(self) -> None:
        # The keys never change, so another thread may read.
        self.counts: dict[str, int] = dict.fromkeys((*_OTHERS, *FAULTS), 0)

    def drop(self, kind: str, reason: str, count: int = 1) -> None:
        """Count a fault. The 1st, 10th, 100th and so on of each kind are logged."""
        before = self.counts[kind]
        self.counts[kind] = total = before + count
        if count and (not before or len(str(total)) > len(str(before))):
            log.warning(
                "Dropped input (%s, %d so far): %.300s", kind, total, reason, extra={"event": "dropped"}
            )
