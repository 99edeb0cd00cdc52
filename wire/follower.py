"""The target that a consumer should hold now, and flat whenever that is in doubt."""

import os
import threading
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple, get_args

import msgspec

from tailedge.core.closing import Closable
from tailedge.core.settings import suggest
from tailedge.errors import InputError
from tailedge.wire.counters import log
from tailedge.wire.messages import Cursor, Label, PositionsMessage, read_time
from tailedge.wire.order import Message
from tailedge.wire.receiver import Receiver
from tailedge.wire.security import listener_keys

_TURN_SECONDS = 0.05
_REFETCH_SECONDS = 0.5  # Fetching a missed message is usually quicker, and then nothing is sold in between.

_UNHEARD = "The service has not been heard yet."
_SILENT = "The service is silent, or its messages come too slowly."
_GAP = "The newest target has not arrived."
_EXPIRED = "The target has expired."
_NO_EXPIRY = "The service does not say when its targets expire. Upgrade it."
_OLD_NEWS = "A position is left out, because the news that opened it was old."
_CLOSED = "The follower is closed."
_REPLAY = "The service is replaying old bars. To follow them, give Follower replay=True."


@dataclass(frozen=True)
class Target:
    """What to hold now."""

    weights: dict[str, float]
    """Each symbol's signed share of capital. A symbol that is left out is flat."""
    valid_until: datetime | None = None
    """When the weights lapse, by the service's clock; None if flat or in a replay."""
    reason: str = ""
    """Why this may be less than the service has published; empty if it is not."""


class _Published(NamedTuple):
    cursor: Cursor | None = None
    time: int = 0
    valid_until: int | None = None
    weights: Mapping[str, float] = {}
    evidence: str = ""


class Follower(Closable):
    """Follows the service's `positions` on a thread of its own. `target` says what to hold now.

    The target is flat once it has expired, while the service is silent, recovering or stopped, and while
    its newest message is missing. A `late` message can reduce a position, but never open or add to one.
    Times are judged by the service's clock, so this machine's may be wrong.

    Parameters
    ----------
    address
        The config's `live.signals`.
    accept
        The verdict, or verdicts, that the backtest of the service's settings may have. On any other the
        target is flat. `untested` stands for settings that have no backtest.
    patience
        Seconds without a fresh heartbeat, after which the target is flat.
    max_age
        Open or add to a position only within this many seconds of its bar's close. By default a target is
        taken up for as long as it is valid, also on joining and after an outage.
    replay
        Follow a service that replays old bars too, without expiry. For rehearsals, never for real orders.
    key, server_key
        This machine's `.key_secret` file, and the service's `.key` file if that is another pair.

    Examples
    --------
    >>> with Follower("tcp://127.0.0.1:5556") as follower:  # doctest: +SKIP
    ...     while True:
    ...         print(follower.target(wait=1).weights)
    """

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:5556",
        *,
        accept: str | Collection[str] = ("edge", "untested"),
        patience: float = 5.0,
        max_age: float | None = None,
        replay: bool = False,
        key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self._patience = _seconds("patience", patience, above=1) * 1e9
        self._max_age = None if max_age is None else _seconds("max_age", max_age) * 1e9
        self._accept, self._replay = _labels(accept), replay
        keys = listener_keys(key, server_key)
        self._receiver = Receiver(address, "positions", keys=keys, start="newest", timed=True)
        self._changed, self._stop = threading.Condition(), threading.Event()
        self._published = _Published()
        self._allowed: Mapping[str, float] = {}  # The published weights, less those that were old news.
        self._given = Target({})
        self._state: str | None = None
        self._current, self._alive_at = False, 0
        self._thread = threading.Thread(target=self._listen, name="tailedge-follower", daemon=True)
        self._thread.start()

    def target(self, wait: float = 0.0) -> Target:
        """The target at this moment. Ask again at least as often as you can act: it lapses by the clock.

        Parameters
        ----------
        wait
            Wait up to this many seconds for the weights to differ from those last returned.
        """
        end = time.monotonic() + wait
        with self._changed:
            while (target := self._decide()).weights == self._given.weights and not self._stop.is_set():
                if (left := end - time.monotonic()) <= 0:
                    break
                self._changed.wait(min(left, _TURN_SECONDS))
            if target.reason not in ("", _CLOSED, self._given.reason) and self._published.weights:
                log.warning("%s", target.reason, extra={"event": "follower"})
            self._given = target
        return replace(target, weights=dict(target.weights))  # The caller may change its copy.

    def close(self) -> None:
        """Stop following. Leaving a `with` block does so too."""
        self._stop.set()
        self._thread.join()

    def _decide(self) -> Target:
        published, now = self._published, self._receiver.clock.now()
        if self._max_age is not None and now - published.time > self._max_age:
            self._allowed = _no_more_than(self._allowed, self._given.weights)
        if doubt := self._doubt(now):
            return Target({}, reason=doubt)
        if self._state == "replay" or not published.weights:
            return Target(dict(published.weights))
        if published.valid_until is None or now >= published.valid_until:
            return Target({}, reason=_NO_EXPIRY if published.valid_until is None else _EXPIRED)
        until = datetime.fromtimestamp(published.valid_until / 1e9, UTC) if self._allowed else None
        return Target(dict(self._allowed), until, "" if self._allowed == published.weights else _OLD_NEWS)

    def _doubt(self, now: int) -> str:
        """Why nothing that was published can be relied on; empty if it can."""
        state = self._state
        if self._stop.is_set():
            return _CLOSED
        if state is None:
            return _UNHEARD
        if state not in ("", "live", "replay"):
            return f"The service is {state}."
        if state == "replay" and not self._replay:
            return _REPLAY
        if not self._current:
            return _GAP
        if now - self._alive_at > self._patience:
            return _SILENT
        if (label := self._published.evidence) and label not in self._accept:
            return (
                f"The evidence for the service's settings is `{label}`. To trade them all the same, give "
                f"Follower accept={[*self._accept, label]}."
            )
        return ""

    def _listen(self) -> None:
        with self._receiver as receiver:
            level_at = 0.0
            while not self._stop.is_set():
                item = receiver.receive(_TURN_SECONDS)
                # Under one lock, so that a target with a newer one queued behind it is never handed out.
                with self._changed:
                    end = time.monotonic() + _REFETCH_SECONDS
                    while item is not None:
                        if isinstance(item, Message):
                            self._take(item)
                        item = receiver.receive(0) if time.monotonic() < end else None
                    stream = receiver.stream
                    newest = (stream.stream, stream.next - 1) if stream.next > 1 else None
                    if not receiver.behind:
                        level_at, self._alive_at = time.monotonic(), receiver.alive_at
                    waited = time.monotonic() - level_at
                    self._current = self._published.cursor == newest and waited < _REFETCH_SECONDS
                    self._state = receiver.state
                    self._changed.notify_all()

    def _take(self, item: Message) -> None:
        try:
            message = msgspec.json.decode(item.payload, type=PositionsMessage)
            closed = read_time(message.time)
            until = read_time(message.valid_until) if message.valid_until else None
        except (ValueError, RecursionError) as error:
            self._receiver.counters.drop("malformed", f"a positions message: {error}")
            return
        before, weights = self._published, {name: w for name, w in message.weights.items() if w}
        if message.late:
            self._allowed = _no_more_than(weights, self._given.weights)
        elif weights == before.weights and (until or 0) > (before.valid_until or 0):
            self._allowed = weights  # The strategy has asked for the same again.
        else:
            # What was left out as old news stays out until the strategy wants more of it.
            carried = _no_more_than(weights, before.weights)
            grown = {name: w for name, w in weights.items() if carried.get(name) != w}
            self._allowed = _no_more_than(weights, self._allowed) | grown
        cursor = Cursor(item.envelope.stream, item.envelope.seq or 0)
        self._published = _Published(cursor, closed, until, weights, message.evidence or "untested")


def _no_more_than(weights: Mapping[str, float], limits: Mapping[str, float]) -> dict[str, float]:
    """Each weight cut to its limit, and left out unless the limit is on the same side."""
    return {name: min(w, limits[name], key=abs) for name, w in weights.items() if w * limits.get(name, 0) > 0}


def _labels(accept: object) -> list[str]:
    given = list(accept) if isinstance(accept, Collection) and not isinstance(accept, str) else [accept]
    for label in given or ["nothing"]:
        if label not in (known := get_args(Label)):
            raise InputError(
                f"accept has {label!r}.{suggest(str(label), known)} Give one or more of: {', '.join(known)}."
            )
    return list(map(str, given))


def _seconds(name: str, value: object, above: float = 0) -> float:
    if not isinstance(value, int | float) or not above < value < 1e9:
        raise InputError(f"{name} is {value!r}. Give a number of seconds above {above}.")
    return value
