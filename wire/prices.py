"""Decodes and validates `bars` and `ticks` messages. A bar's fields come from `core.fields`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from math import nan
from operator import attrgetter
from types import GenericAlias
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import asdict

from tailedge.core.bars import MarketBar
from tailedge.core.fields import FIELDS, STORED, SYMBOL_CHARACTERS
from tailedge.wire.counters import Counters
from tailedge.wire.messages import (
    MAX_PAYLOAD,
    VERSION,
    Envelope,
    UnusableError,
    open_envelope,
    read_time,
)

# Brokers write 0 or the largest double for "no price". Within these bounds every return is finite.
_SMALLEST, _LARGEST = 1e-30, 1e30
Symbol = Annotated[str, msgspec.Meta(min_length=1, max_length=SYMBOL_CHARACTERS)]
_VALID = {
    "price": Annotated[float, msgspec.Meta(gt=_SMALLEST, lt=_LARGEST)],
    "ratio": Annotated[float, msgspec.Meta(gt=_SMALLEST, lt=_LARGEST)],
    "size": Annotated[float, msgspec.Meta(ge=0, lt=_LARGEST)],
    "rate": Annotated[float, msgspec.Meta(gt=-_LARGEST, lt=_LARGEST)],
    "flag": bool,
}
_UNKNOWN = {name: False if FIELDS[name].kind == "flag" else nan for name in STORED}
_TYPES = {name: np.dtype(type(unknown)) for name, unknown in _UNKNOWN.items()}
_GET = {name: attrgetter(name) for name in ("symbol", *STORED)}

# One symbol's bar as a publisher may write it: any field may be null or out of range.
BarEntry: Any = msgspec.defstruct(
    "BarEntry",
    [("symbol", Symbol), *((name, type(unknown) | None, None) for name, unknown in _UNKNOWN.items())],
    gc=False,
    omit_defaults=True,
)


@lru_cache
def _valid_entry(fields: tuple[str, ...]) -> Any:
    """The same with a close, and with every value in range or else unknown.

    One for only some of the fields refuses any other key, so it never loses a value.
    """
    defaults = _UNKNOWN | {"close": msgspec.NODEFAULT}
    known = [(name, _VALID[FIELDS[name].kind], defaults[name]) for name in fields]
    return msgspec.defstruct(
        "_ValidEntry", [("symbol", Symbol), *known], gc=False, forbid_unknown_fields=fields != STORED
    )


class Tick(msgspec.Struct, gc=False, omit_defaults=True):
    symbol: Symbol
    time: str | None = None
    last: float | None = None
    bid: float | None = None
    ask: float | None = None
    volume: float | None = None
    size: float | None = None
    contract: Symbol | None = None
    bid_size: float | None = None
    ask_size: float | None = None
    upper_limit: float | None = None
    lower_limit: float | None = None
    suspended: bool | None = None


class _ValidBars(Envelope, kw_only=True, gc=False):
    time: str
    bars: list[Any]
    complete: bool = False


class _LooseBars(msgspec.Struct):
    time: str
    bars: list[Any]
    complete: bool = False


class _BarKeys(msgspec.Struct):
    bars: list[dict[str, msgspec.Raw]]


class _Ticks(msgspec.Struct):
    ticks: list[Any]
    time: str | None = None


@lru_cache
def _valid_bars(fields: tuple[str, ...]) -> msgspec.json.Decoder[Any]:
    entries = GenericAlias(list, _valid_entry(fields))
    return msgspec.json.Decoder(
        msgspec.defstruct("_Bars", [("bars", entries)], bases=(_ValidBars,), kw_only=True, gc=False)
    )


class MessageOpener:
    """Opens one feed's messages. It learns which fields the feed sends, so that the others cost nothing."""

    def __init__(self) -> None:
        self._fields: tuple[str, ...] = ("close",)
        self._decoders = [_valid_bars(self._fields), _valid_bars(STORED)]

    def open(self, topic: str, payload: bytes) -> tuple[Envelope, bytes]:
        """Like `open_envelope`, but a valid `bars` message is decoded whole, so that it is parsed once."""
        if topic == "bars" and len(payload) <= MAX_PAYLOAD:
            for decoder in self._decoders:
                try:
                    if (whole := decoder.decode(payload)).v == VERSION:
                        if decoder is not self._decoders[0]:
                            self._learn(payload)
                        return whole, payload
                except (ValueError, RecursionError):
                    pass
        return open_envelope(payload)

    def _learn(self, payload: bytes) -> None:
        entries = msgspec.json.decode(payload, type=_BarKeys).bars
        keys = set(self._fields).union(*entries)
        # A feed with keys of its own needs the decoder that passes over them.
        self._fields = tuple(name for name in STORED if name in keys or not keys <= _GET.keys())
        self._decoders = [_valid_bars(fields) for fields in dict.fromkeys((self._fields, STORED))]


def bar_time(envelope: Envelope) -> int | None:
    """The close that a valid `bars` message is for; None for any other message."""
    with suppress(UnusableError):
        return read_time(envelope.time) if isinstance(envelope, _ValidBars) else None
    return None


def read_bars(envelope: Envelope, payload: bytes, counters: Counters) -> tuple[MarketBar, bool]:
    """The message's bar and its `complete` mark. A bad entry drops that symbol only."""
    if isinstance(envelope, _ValidBars):
        time, entries, complete = envelope.time, envelope.bars, envelope.complete
    else:
        loose = _decode(payload, _LooseBars)
        repaired = [_repair(entry, counters) for entry in _entries(loose.bars, BarEntry, counters)]
        time, entries, complete = loose.time, [entry for entry in repaired if entry], loose.complete
    if not entries:
        return MarketBar(read_time(time), (), {"close": np.empty(0)}), complete
    fields, count, values = entries[0].__struct_fields__, len(entries), {}
    if envelope.historic or "bid" not in fields or "ask" not in fields:
        columns = {"close": [one.close for one in entries]}
    else:
        # After an idle spell, four NumPy calls on a row this short cost more than the loop.
        mids = [(one.bid + one.ask) * 0.5 if one.bid <= one.ask else one.close for one in entries]
        columns = {"close": mids, "bid": [one.bid for one in entries], "ask": [one.ask for one in entries]}
    for name in fields[1:]:
        column, unknown = columns.get(name) or list(map(_GET[name], entries)), _UNKNOWN[name]
        # Every missing number is the one object `nan`, which a list counts by identity.
        if column[0] is not unknown or column.count(unknown) < count:
            values[name] = np.fromiter(column, _TYPES[name], count)
    return MarketBar(read_time(time), tuple([one.symbol for one in entries]), values), complete


def read_ticks(payload: bytes, counters: Counters) -> list[tuple[int, Tick]]:
    body = _decode(payload, _Ticks)
    timed = []
    for tick in _entries(body.ticks, Tick, counters):
        try:
            timed.append((read_time(tick.time or body.time or ""), tick))
        except UnusableError as error:
            counters.drop(error.kind, f"a tick of {tick.symbol!r}: {error}")
    return timed


def _decode(payload: bytes, shape: type[Any]) -> Any:
    try:
        return msgspec.json.decode(payload, type=shape, strict=False)
    except (ValueError, RecursionError) as error:
        raise UnusableError("malformed", str(error)) from None


def _entries(entries: Sequence[Any], shape: type[Any], counters: Counters) -> list[Any]:
    read = []
    for entry in entries:
        try:
            read.append(msgspec.convert(entry, shape, strict=False))
        except (ValueError, OverflowError) as error:
            counters.drop("malformed", f"one entry of a message: {error}")
    return read


def _in_range(name: str, value: float | None) -> bool:
    if value is None:
        return False
    kind = FIELDS[name].kind
    return (kind == "rate" or (value >= 0 if kind == "size" else value > _SMALLEST)) and abs(value) < _LARGEST


def _repair(entry: Any, counters: Counters) -> Any:
    """The entry without its bad values; None if that leaves neither a close nor quotes to take one from."""
    given = asdict(entry)
    values = {name: given[name] for name in STORED if _in_range(name, given[name])}
    if (bid := values.get("bid", nan)) <= (ask := values.get("ask", nan)):
        values.setdefault("close", (bid + ask) / 2)
    if "close" not in values:
        counters.drop("bad_price", f"{entry.symbol!r} has the close {entry.close} and no quotes")
        return None
    return _valid_entry(STORED)(entry.symbol, **values)
