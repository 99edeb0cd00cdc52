"""The base of every layer's settings model, and the field types they share.

The config loader hands every YAML scalar over as text, so the field's type alone decides what a value
means: `000300` stays a symbol and `21:00` a time of day.
"""

import difflib
import os
import re
from collections.abc import Iterable
from datetime import date, timedelta
from functools import cache, reduce
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
)

from tailedge.core.dates import written_date
from tailedge.core.time import format_duration, parse_duration, zone_names
from tailedge.errors import without_credentials


class Settings(BaseModel):
    """Frozen, and strict about unknown keys. A field's docstring is its entry in the JSON Schema.

    Give a secret field the type `SecretStr`. It then stays out of every saved config, report and message.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
        hide_input_in_errors=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_usually_spelled(cls, value: Any, info: ValidationInfo) -> Any:
        return _respelled(value, cls.model_fields[info.field_name or ""].annotation)

    def __repr__(self) -> str:
        return without_credentials(super().__repr__())

    def __str__(self) -> str:
        return without_credentials(super().__str__())


def _respelled(value: Any, annotation: Any) -> Any:
    """A choice in any letter case, or a date in any usual spelling, as the annotation wants it."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (tuple, list) and isinstance(value, list | tuple):
        return [_respelled(item, parts[0]) for item in value]
    if origin is Literal and isinstance(value, str):
        return next((choice for choice in parts if choice == value.strip().lower()), value)
    if annotation is date and isinstance(value, str | int):
        return written_date(str(value)) or value
    return value if origin is dict else reduce(_respelled, parts, value)


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest valid choice, with a leading space; empty if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.6)
    return f" Did you mean {by_lower[nearest[0]]}?" if nearest else ""


def _duration(value: Any) -> timedelta:
    return value if isinstance(value, timedelta) else parse_duration(str(value))


def _trading_days(value: Any) -> int:
    match = re.fullmatch(r"(\d{1,9})\s*(?:d|days?)?", str(value).strip().lower())
    if not match or int(match[1]) < 1:
        raise ValueError(f"{value!r} is not a count of trading days. Write one or more, such as 40d")
    return int(match[1])


def expand_home(path: str | os.PathLike[str]) -> Path:
    """`Path.expanduser` fails on a name that merely starts with a tilde, such as `~old.csv`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder") or Path.cwd()
    return folder / expand_home(path)


@cache
def _zones() -> dict[str, str]:
    return {zone.lower(): zone for zone in sorted(zone_names())}


def _zone(name: str) -> str:
    if known := _zones().get(name.strip().lower()):
        return known
    # Only the city is compared: by whole names, Asia/Beijing is nearest to Asia/Beirut.
    cities = {lower.rpartition("/")[2]: zone for lower, zone in _zones().items()}
    cities |= {"beijing": "Asia/Shanghai", "utc": "UTC"}
    near = difflib.get_close_matches(name.rpartition("/")[2].lower(), cities, n=1, cutoff=0.8)
    hint = f"Did you mean {cities[near[0]]}?" if near else "Use an IANA name such as Asia/Shanghai or UTC."
    raise ValueError(f"{name!r} is not a time zone. {hint}")


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | Path | int | date) else value


Duration = Annotated[
    timedelta,
    BeforeValidator(_duration),
    PlainSerializer(format_duration, when_used="json"),
    WithJsonSchema({"type": "string", "examples": ["30s", "1m", "1h"]}),
]
TradingDays = Annotated[
    int,
    BeforeValidator(_trading_days),
    PlainSerializer(lambda days: f"{days}d", when_used="json"),
    WithJsonSchema({"type": ["string", "integer"], "examples": ["40d"]}),
]
Probability = Annotated[float, Field(gt=0, lt=1)]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""Absolute once validated: relative to the config file, or to the working directory without one."""
Zone = Annotated[str, AfterValidator(_zone)]
OneOrMany = BeforeValidator(_listed)
"""Annotates a tuple field that may be written as a single value."""
