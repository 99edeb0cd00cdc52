"""What a checkpoint holds, and its bytes. A change to any struct in it is a new format."""

import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import msgspec
import numpy as np

from tailedge.execution.book import BookState
from tailedge.execution.guards.price_guard import GuardState
from tailedge.execution.tape import TapeState
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.engine import EngineState
from tailedge.signals.live.service._paper import PaperState
from tailedge.strategies.protocol import Intent
from tailedge.strategies.tail_pairs import TailPairs

FORMAT = 2

_Struct = TypeVar("_Struct")
_PLAIN = (type(None), bool, float, str, bytes)
_SEQUENCES: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


class CheckpointError(Exception):
    """A state cannot be saved, or saved bytes cannot be used."""


class NewerFormatError(CheckpointError):
    """A later release wrote the bytes."""


class Published(msgspec.Struct):
    """A target as consumers heard it."""

    weights: dict[str, float] = msgspec.field(default_factory=dict)
    valid_until: int | None = None
    late: bool = False


class State(msgspec.Struct):
    """All that the bars have changed. Settings, symbols, rules and halts come from the journal's events."""

    guard: GuardState
    engine: EngineState
    strategy: Any
    """What its `on_save` gave, as `as_tree` spells it."""
    tape: TapeState
    book: BookState
    paper: PaperState
    published: Published
    ready: bool
    resting: bool
    ruined: bool
    halted_after: int | None
    expired_at: int


def pack(state: msgspec.Struct) -> bytes:
    return b"%d:%b" % (FORMAT, zlib.compress(msgspec.msgpack.encode(state, enc_hook=_encoded), 1))


def unpack(data: bytes, kind: type[_Struct]) -> _Struct:
    return msgspec.msgpack.decode(content_of(data)[1], type=kind, dec_hook=lambda _, node: Tree().value(node))


def content_of(data: bytes) -> tuple[int, bytes]:
    """The format's number, and the MessagePack."""
    number, _, content = data.partition(b":")
    if not (number.isdigit() and len(number) < 9 and (found := int(number))):
        raise CheckpointError("it has no format number")
    if found > FORMAT:
        raise NewerFormatError(f"it has format {found}, and this tailedge reads up to {FORMAT}")
    return found, zlib.decompress(content)


def saves_itself(strategy: object) -> bool:
    """The methods that a user's class inherits from one of ours know nothing of its own attributes."""
    parts = type(strategy), getattr(strategy, "on_save", None), getattr(strategy, "on_load", None)
    ours = {str(getattr(part, "__module__", "")).startswith("tailedge.") for part in parts}
    return all(map(callable, parts)) and len(ours) == 1


@contextmanager
def any_error() -> Iterator[None]:
    """A user's `on_save` and `on_load` may raise anything, and a replay can always stand in for them."""
    try:
        yield
    except CheckpointError:
        raise
    except Exception as error:
        raise CheckpointError(f"{type(error).__name__}: {error}") from error


def as_tree(value: Any) -> Any:
    """A strategy's state in plain values. Anything else is a list that begins with a tag."""
    kind = type(value)
    if kind in _PLAIN or (kind is int and abs(value) < 2**63):
        return value
    if kind is int:
        return ["int", str(value)]
    if kind in _SEQUENCES.values():
        return [kind.__name__, list(map(as_tree, value))]
    if kind is dict:
        return ["dict", list(map(as_tree, value)), list(map(as_tree, value.values()))]
    if kind is deque:
        return ["deque", list(map(as_tree, value)), value.maxlen]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind not in "OV":
        return ["array" if kind is np.ndarray else "scalar", value.dtype.str, value.shape, value.tobytes()]
    if kind is timedelta:
        return ["timedelta", value.days, value.seconds, value.microseconds]
    if kind is Intent:
        return ["intent", as_tree(tuple(value))]
    if kind is RuleSet:
        return ["rules", value.to_json()]
    if kind is TailPairs:
        return ["tail_pairs", value.sizing, as_tree(value.rules), as_tree(value.on_save())]
    raise CheckpointError(
        f"What on_save returned holds a {kind.__name__}, which cannot be saved. Use numbers, text, NumPy "
        "arrays, and lists, tuples, sets, deques and dicts of those"
    )


class Tree:
    """Reads what `as_tree` wrote. Unlike pickle, it runs no code that the bytes name."""

    def value(self, node: Any) -> Any:
        match node:
            case ["int", digits]:
                return int(digits)
            case [tag, items] if tag in _SEQUENCES:
                return _SEQUENCES[tag](map(self.value, items))
            case ["dict", keys, values]:
                return dict(zip(list(map(self.value, keys)), list(map(self.value, values)), strict=True))
            case ["deque", items, longest]:
                return deque(map(self.value, items), longest)
            case ["array" | "scalar" as tag, dtype, shape, content]:
                array = np.frombuffer(content, dtype).reshape(shape).copy()
                return array if tag == "array" else array[()]
            case ["timedelta", *parts]:
                return timedelta(*parts)
            case ["intent", parts]:
                return Intent(*self.value(parts))
            case ["rules", text]:
                return RuleSet.from_json(text.encode(), "A checkpoint's rule set")
            case ["tail_pairs", sizing, rules, levels]:
                return tail_pairs(sizing, self.value(rules), self.value(levels))
            case list():
                raise CheckpointError(f"it holds a {node[0]!r} that has no counterpart here")
        return node


def tail_pairs(sizing: Any, rules: RuleSet | None, levels: Any) -> TailPairs:
    pairs = TailPairs(sizing)
    pairs.on_rules(rules)
    pairs.on_load(levels)
    return pairs


def _encoded(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else as_tree(value)
