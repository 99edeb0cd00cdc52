"""Which times lie in the future, and what time it is on a publisher's clock, whatever ours says."""

import time
from typing import NamedTuple

from tailedge.wire.messages import read_time

SKEW = 5 * 10**9
"""The nanoseconds by which two clocks may differ."""
_KEPT, _KEPT_NS = 3, 30 * 10**9


def is_future(stamp: int, now: int) -> bool:
    """Nothing can have happened later than now. Either the stamp is wrong or our clock is."""
    return stamp > now + SKEW


def has_leapt(then: tuple[float, int] | None, seconds: float, wall: int) -> bool:
    """Whether our clock was set forward between two readings, each of monotonic seconds and wall time."""
    return then is not None and is_future(wall, then[1] + round((seconds - then[0]) * 1e9))


class _Reading(NamedTuple):
    """The publisher's clock and both of ours at one moment, in nanoseconds."""

    theirs: int
    monotonic: int
    wall: int

    def now(self) -> int:
        # The monotonic clock stands while the machine sleeps, and the other may be set back.
        return self.theirs + max(time.monotonic_ns() - self.monotonic, time.time_ns() - self.wall)


class RemoteClock:
    """Estimates a publisher's clock. One thread gives it readings, and any may ask.

    A heartbeat cannot tell a slow link from a slow clock. An answer to our own question can: the publisher
    read its clock after we asked, so counting from the question errs only toward later.
    """

    def __init__(self) -> None:
        self._answers: tuple[_Reading, ...] = ()
        self._beat: _Reading | None = None

    def note_heartbeat(self, theirs: str | None) -> None:
        self._beat = _Reading(read_time(theirs), time.monotonic_ns(), time.time_ns()) if theirs else None

    def note_answer(self, theirs: str, asked_at: int) -> None:
        """`asked_at` is by `time.monotonic_ns`."""
        wall = time.time_ns() - (time.monotonic_ns() - asked_at)
        self._answers = (*self._answers, _Reading(read_time(theirs), asked_at, wall))[-_KEPT:]

    def now(self) -> int:
        """Nanoseconds since the epoch. Without answers, the later of our own clock and the heartbeats'."""
        measured, beat = self._measured(), self._beat
        return max(time.time_ns() if measured is None else measured, beat.now() if beat else 0)

    @property
    def skew(self) -> float | None:
        """Seconds by which the publisher's clock is ahead of ours; None if it has not said."""
        measured = self._measured()
        return None if measured is None else (measured - time.time_ns()) / 1e9

    @property
    def last_beat(self) -> int | None:
        """When the last heartbeat was sent; None if it did not say."""
        return self._beat.theirs if self._beat else None

    def _measured(self) -> int | None:
        oldest = time.monotonic_ns() - _KEPT_NS
        return min((answer.now() for answer in self._answers if answer.monotonic > oldest), default=None)
