"""Values as JSON beside plain arrays, so that opening an entry can run no code."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from tailedge.core.calendars.base import Calendar
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.core.notices import Notice

Kinds = Iterable[Any]
"""The dataclasses, named tuples and functions that a value may hold."""


def encode(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """A scalar, or a list of a tag and its parts. Arrays are appended to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Notice):
        return ["notice", value.to_json()]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", len(arrays) - 1]
    if isinstance(value, Calendar):
        return ["calendar", value.to_json()]
    tag, parts = _taken_apart(value)
    return [tag, *(encode(part, arrays) for part in parts)]


def _taken_apart(value: Any) -> tuple[str, Iterable[Any]]:
    if isinstance(value, list | tuple):
        return type(value).__name__, value
    if is_dataclass(value):
        return type(value).__name__, (getattr(value, field.name) for field in fields(value))
    if isinstance(value, dict):
        return "dict", value.items()
    if isinstance(value, frozenset):
        return "frozenset", sorted(value)
    if isinstance(value, range):
        return "range", (value.start, value.stop, value.step)
    if isinstance(value, timedelta):
        return "timedelta", (value.days, value.seconds, value.microseconds)
    if callable(value):
        return "function", (value.__name__,)
    raise TypeError(f"A {type(value).__name__} cannot be cached.")


def decode(encoded: Any, arrays: Sequence[NDArray[Any]], kinds: Kinds) -> Any:
    """Undo `encode`."""
    known: dict[str, Any] = {kind.__name__: kind for kind in [*kinds, range, timedelta]}
    containers: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, dict, frozenset)}
    leaves: dict[str, Any] = {"array": arrays.__getitem__, "calendar": calendar_from_json}
    leaves |= {"function": known.__getitem__, "notice": Notice.of}

    def build(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        tag, *parts = item
        if tag in leaves:
            return leaves[tag](*parts)
        return containers[tag](map(build, parts)) if tag in containers else known[tag](*map(build, parts))

    return build(encoded)


def digest(value: Any) -> str:
    arrays: list[NDArray[Any]] = []
    found = xxhash.xxh3_128(json.dumps(encode(value, arrays)).encode())
    for array in arrays:
        found.update(f"{array.dtype}{array.shape}".encode())
        found.update(array.tobytes())
    return found.hexdigest()
