"""What travels on the wire. `docs/protocol.md` describes the same fields for other languages."""

import json
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, NamedTuple

import msgspec

VERSION = 1
MAX_PAYLOAD = 4 << 20
"""A larger message is counted and dropped."""

Channel = Literal["market", "signal", "positions"]
State = Literal["recovering", "live", "replay", "stopped"]
"""What the live service is doing. Only while it is `live` are its targets meant to be held."""
Label = Literal["edge", "unproven", "gross only", "no edge", "too little data", "untested"]
"""A verdict, or the lack of one."""
CHANNEL_OF: dict[str, Channel] = {
    "bars": "market",
    "ticks": "market",
    "signal": "signal",
    "positions": "positions",
}
"""Each channel numbers its own messages, so a listener to one topic can tell when it has missed some."""

Seq = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
Stream = Annotated[str, msgspec.Meta(max_length=128)]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


class Cursor(NamedTuple):
    """A place in a stream: everything up to and including `seq` has been dealt with."""

    stream: str
    seq: int


class Gap(NamedTuple):
    """Messages `first` to `last` of a stream, which were lost for good."""

    stream: str
    first: int
    last: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.last - self.first + 1


class Envelope(msgspec.Struct, gc=False):
    """The fields that all topics share, and those of a heartbeat."""

    v: int
    stream: Stream = ""
    seq: Seq | None = None
    replay: Port | None = None
    historic: bool = False
    simulated: bool = False
    channel: str | None = None
    ended: bool = False
    resent: bool = False


class Heartbeat(msgspec.Struct):
    """What a heartbeat adds to its envelope. Release 1.0 and plain publishers add nothing."""

    time: str | None = None
    state: str = ""


class Replay(msgspec.Struct, omit_defaults=True):
    """A request for `count` messages from `seq` on, and the first frame of its answer."""

    v: Literal[1]
    stream: Stream
    channel: str
    seq: Seq
    count: Seq
    time: str | None = None
    """In an answer, the publisher's clock."""


class SignalMessage(msgspec.Struct, kw_only=True, gc=False, omit_defaults=True):
    id: str
    time: str
    leader: str
    side: str
    target: str
    direction: int
    hold: int
    rules: str
    late: bool
    weight: float
    valid_until: str | None = None
    """When its hold ends. None only in what release 1.0 wrote."""
    expected_bps: float | None = None
    stop: float | None = None
    take_profit: float | None = None
    beta: float | None = None
    limit_price: float | None = None
    limit_until: str | None = None
    """When an entry at `limit_price` that has not filled is given up."""


class PositionsMessage(msgspec.Struct, kw_only=True, omit_defaults=True):
    time: str
    weights: dict[str, float]
    late: bool
    valid_until: str | None = None
    """After this the whole target counts as flat. None only in what release 1.0 wrote."""
    evidence: str | None = None
    """The `Label` of the backtest of the service's settings. None in what releases 1.0 and 1.1 wrote."""


class UnusableError(ValueError):
    """A message that is dropped. `kind` names the counter that it goes to."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind


_envelopes = msgspec.json.Decoder(Envelope)


def open_envelope(payload: bytes) -> tuple[Envelope, bytes]:
    """The envelope, and the payload as strict JSON."""
    if len(payload) > MAX_PAYLOAD:
        raise UnusableError("oversized", f"it has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD:,}")
    try:
        envelope = _envelopes.decode(payload)
    except (ValueError, RecursionError):
        envelope, payload = _open_loosely(payload)
    if envelope.v != VERSION:
        raise _other_version(envelope.v)
    return envelope, payload


def _open_loosely(payload: bytes) -> tuple[Envelope, bytes]:
    # Python's json module writes NaN for a missing quote, and JavaScript has no integers.
    try:
        fields = json.loads(payload)
        if not (isinstance(fields, dict) and fields.get("v", VERSION) not in (VERSION, str(VERSION))):
            return msgspec.convert(fields, Envelope, strict=False), msgspec.json.encode(fields)
    except (ValueError, RecursionError, OverflowError) as error:
        raise UnusableError("malformed", str(error)) from None
    raise _other_version(fields["v"])


def _other_version(version: object) -> UnusableError:
    return UnusableError(
        "unknown_version", f"its version is {version!s:.20}, and this tailedge speaks {VERSION}"
    )


def wire_time(time: int) -> str:
    """ISO 8601 in UTC, from nanoseconds since the epoch."""
    return (_EPOCH + time // 1000 * _MICROSECOND).isoformat()[:-6] + "Z"


def read_time(text: str) -> int:
    """Nanoseconds since the epoch, from ISO 8601 with an offset."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UnusableError("malformed", f"{text[:40]!r} is not an ISO 8601 time") from None
    if moment.tzinfo is None:
        raise UnusableError("malformed", f"the time {text[:40]} has no offset. End it with Z or +08:00")
    if not 1900 <= moment.year < 2200:
        raise UnusableError("future" if moment.year > 1900 else "malformed", f"it is stamped {text[:40]}")
    return (moment - _EPOCH) // _MICROSECOND * 1000
