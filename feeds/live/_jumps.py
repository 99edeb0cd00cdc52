"""Holds back bars whose time jumps ahead within the past, until later bars show whether it was right."""

from typing import Literal, NamedTuple

from tailedge.core.bars import MarketBar
from tailedge.core.time import DAY, SECOND
from tailedge.wire.messages import Cursor

_LONGEST_BREAK = 14 * DAY
_PROOF = 10  # bar times
_MAX_PARTS = 20_000


class Arrival(NamedTuple):
    """How one message's part of a bar arrived."""

    before: Cursor | None = None
    """Resuming from here brings it again."""
    late: bool = False
    source: Literal["feed", "files", "ticks"] = "feed"
    """A replay of files and the tick builder keep to the grid, and give old bars again after a restart."""
    complete: bool = False
    """No more symbols will come for its time."""


class TimeJumps:
    """A jump is believed once the feed has gone on from it for ten bar times, or for two and then rests.

    Parameters
    ----------
    near
        How far a time may lie from the one before and still go on from it.
    rest
        The seconds of that rest. After a jump that no holiday explains, or a leap of our clock, it is two
        bars longer, so that a feed in real time gets its turn to take the jump back.
    """

    def __init__(self, bar: int, near: int, rest: float) -> None:
        self._bar, self._near, self._rest = bar, near, rest
        self.held: list[tuple[MarketBar, Arrival]] = []
        self.deadline: float | None = None
        """When the held times are believed, if nothing more comes."""
        self.followed: int | None = None
        """The latest held time that went on from another."""
        self._times: set[int] = set()

    @property
    def is_full(self) -> bool:
        return len(self.held) >= _MAX_PARTS

    @property
    def is_proven(self) -> bool:
        return self.followed is not None and (self.is_full or len(self._times) >= _PROOF)

    def hold(self, part: MarketBar, arrival: Arrival, newest: int, now: float, *, leapt: bool) -> None:
        time = part.time
        self.held.append((part, arrival))
        if time in self._times:
            return
        earlier = [other for other in self._times if other < time]
        self._times.add(time)
        if len(earlier) >= 2 or (earlier and time - earlier[0] <= self._near):
            self.followed = max(time, self.followed or time)
            strange = leapt or time - newest > _LONGEST_BREAK
            self.deadline = now + self._rest + strange * 2 * self._bar / SECOND

    def reach(self, newest: int) -> int:
        """How far to believe a replay that has ended: past each jump that a holiday could explain."""
        newest = self.followed or newest
        for time in sorted(self._times):
            newest = time if 0 < time - newest <= _LONGEST_BREAK else newest
        return newest

    def release(self, until: int) -> tuple[list[tuple[MarketBar, Arrival]], list[MarketBar]]:
        """Everything held, as what to use and what to drop."""
        held, self.held, self.deadline, self._times, self.followed = self.held, [], None, set(), None
        return [one for one in held if one[0].time <= until], [part for part, _ in held if part.time > until]
