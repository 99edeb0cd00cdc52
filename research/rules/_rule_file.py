"""The `rules.json` format."""

import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from tailedge.core.settings import Duration, Zone
from tailedge.core.time import format_duration, format_time, nanoseconds
from tailedge.errors import DataError, InputError
from tailedge.research.rules.basket import Basket, Hedge
from tailedge.research.rules.gains import Gains
from tailedge.research.rules.linear import Linear
from tailedge.research.settings import Shared
from tailedge.research.stats.scaling import ScalingState

FORMAT = 3
_SINCE_FORMAT_3 = ("hold", "shared", "basket", "linear", "hedge")
"""In an earlier file these keys are the user's own, and mean nothing."""


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a number")
    return value


_Number = Annotated[float, BeforeValidator(_not_a_flag)]
_Share = Annotated[_Number, Field(ge=0, le=1)]


class _Stored(BaseModel):
    # Unknown keys are ignored, so that users and later versions can add their own.
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _StoredRule(_Stored):
    leader: str = Field(min_length=1)
    side: Literal["up", "down"]
    threshold: _Number
    target: str = Field(min_length=1)
    direction: Annotated[Literal[1, -1], BeforeValidator(_not_a_flag)]
    lambda_: _Number | None = Field(None, alias="lambda")
    p_value: _Share | None = None
    q_value: _Share | None = None
    triggers: int | None = Field(None, ge=0)
    gain_bps: _Number | None = None
    target_volatility: _Number | None = Field(None, ge=0)
    hold: Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, le=1_000_000)] | None = None
    shared: Shared | None = None

    @model_validator(mode="after")
    def _threshold_is_on_its_side(self) -> Self:
        check_threshold(self.side, self.threshold)
        return self


class _StoredSet(_Stored):
    id: Annotated[str, Field(coerce_numbers_to_str=True)] = ""
    rules: list[_StoredRule]
    bar: Duration | None = None
    train_start: datetime | None = None
    train_end: datetime | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    fingerprint: str | None = None
    simulated: bool = False
    timezone: Zone = "UTC"
    scaling: ScalingState | None = None
    gains: Gains | None = None
    basket: Basket | None = None
    linear: Linear | None = None
    hedge: Hedge | None = None


def check_threshold(side: str, threshold: float) -> None:
    if threshold < 0 if side == "up" else threshold > 0:
        raise InputError(
            f"a threshold of {threshold} for side {side} would fire on most bars. "
            f"Write {-threshold}, or change the side"
        )


def encode(header: Mapping[str, Any], rules: Iterable[Mapping[str, Any]]) -> str:
    """The file's text, from the fields of a RuleSet and those of each of its rules."""

    def time(key: str) -> str | None:
        return None if header[key] is None else format_time(header[key], header["timezone"])

    document = {
        "format": FORMAT,
        "id": header["id"],
        "bar": None if header["bar"] is None else format_duration(header["bar"]),
        "timezone": header["timezone"],
        "train_start": time("train_start"),
        "train_end": time("train_end"),
        "fingerprint": header["fingerprint"],
        "simulated": header["simulated"],
        "settings": dict(sorted(header["settings"].items())),
        "rules": [
            {key.rstrip("_"): value for key, value in rule.items() if value or key not in _SINCE_FORMAT_3}
            for rule in rules
        ],
    }
    for key in ("scaling", "gains", "basket", "linear", "hedge"):
        if header[key] is not None:
            document[key] = header[key].model_dump(mode="json")
    # A rule built from a DataFrame holds NumPy scalars.
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False, default=lambda v: v.item())
    return text + "\n"


def decode(text: str | bytes, source: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The arguments of a RuleSet, and those of each of its rules."""
    document = _parse(text, source)
    version = _format(document.get("format", FORMAT), source) if isinstance(document, dict) else FORMAT
    if not isinstance(document, dict) or not isinstance(document.get("rules"), list):
        raise DataError(
            f'{source}: not a rule set. Name a rules.json: an object with "format", "id" and a list "rules".'
        )
    for part in (document, *document["rules"]) if version < 3 else ():
        for key in _SINCE_FORMAT_3 if isinstance(part, dict) else ():
            part.pop(key, None)
    try:
        stored = _StoredSet.model_validate({k: v for k, v in document.items() if v is not None})
    except ValidationError as error:
        raise DataError(_explain(error, source)) from None
    _refuse_repeats(stored.rules, source)
    _require_basket(stored, source)
    header = {name: value for name, value in stored if name != "rules"}
    for key in ("train_start", "train_end"):
        header[key] = _nanoseconds(header[key], stored.timezone)
    return header, [dict(rule) for rule in stored.rules]


def _parse(text: str | bytes, source: str) -> Any:
    def unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in items:
            if key in found:
                raise DataError(f"{source}: the key {key!r} appears twice in one object. Remove one.")
            found[key] = value
        return found

    def refuse(constant: str) -> None:
        raise DataError(
            f"{source}: {constant} is not a JSON number. Write a number, or null for an optional key."
        )

    content = text.removeprefix("\ufeff") if isinstance(text, str) else text
    try:
        return json.loads(content, object_pairs_hook=unique, parse_constant=refuse)
    except json.JSONDecodeError as error:
        raise DataError(
            f"{source}, line {error.lineno}: not valid JSON ({error.msg}). Correct it, or fit again."
        ) from None
    except (UnicodeDecodeError, RecursionError):
        raise DataError(f"{source}: not JSON in UTF-8. Save it as UTF-8, or fit again.") from None


def _format(version: Any, source: str) -> int:
    number = str(version).removesuffix(".0")
    if not number.isdecimal() or int(number) < 1:
        raise DataError(f'{source}: {version!r} is not a format number. Write "format": {FORMAT}.')
    if int(number) > FORMAT:
        raise DataError(
            f"{source}: format {version} is newer than this tailedge reads ({FORMAT}). Upgrade tailedge."
        )
    return int(number)


def _explain(error: ValidationError, source: str) -> str:
    first = error.errors()[0]
    path = list(first["loc"])
    if path[0] == "rules" and len(path) > 1:
        path[:2] = [f"rule {int(path[1]) + 1}"]
    place = ", ".join([source, *map(str, path)])
    if first["type"] == "missing":
        return f"{place}: this key is missing. Add it."
    cause = first["msg"].removeprefix("Value error, ").rstrip(".")
    if first["type"] == "value_error" and ". " in cause:
        return f"{place}: {cause}."
    return f"{place}: {first['input']!r:.60} cannot be used. {cause}."


def _refuse_repeats(rules: list[_StoredRule], source: str) -> None:
    seen: dict[tuple[object, ...], int] = {}
    for number, rule in enumerate(rules, 1):
        first = seen.setdefault((rule.leader, rule.side, rule.threshold, rule.target, rule.direction), number)
        if first != number:
            raise DataError(
                f"{source}: rule {number} repeats rule {first}, which would double its position. Remove one."
            )


def _require_basket(stored: _StoredSet, source: str) -> None:
    assets = stored.basket.sizes if stored.basket else {}
    for number, rule in enumerate(stored.rules, 1):
        if (rule.shared == "market" and not assets) or (rule.shared == "own" and rule.leader not in assets):
            raise DataError(
                f'{source}: rule {number} reads the market, and "basket" does not say how. Fit again, or '
                'remove its key "shared".'
            )


def _nanoseconds(time: datetime | None, timezone: str) -> int | None:
    """A time without an offset is in the file's own zone."""
    if time is None:
        return None
    return nanoseconds(
        time.replace(tzinfo=time.tzinfo or ZoneInfo(timezone)) - datetime.fromtimestamp(0, UTC)
    )
