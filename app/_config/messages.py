"""A pydantic validation error as one message: place, key, cause and fix."""

import re
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tailedge._config.document import Document, Key, dotted
from tailedge._config.model import fields_of
from tailedge._config.secrets import may_be_secret
from tailedge.core.settings import suggest
from tailedge.errors import without_credentials

_MOST = 5
_EXPECTED = {
    "bool": "true or false",
    "date": "a date such as 2024-04-10",
    "datetime": "a time such as 2024-04-10T15:00:00",
    "dict": "a mapping of `key: value` lines, with a space after each colon",
    "finite": "a finite number",
    "float": "a number such as 0.5",
    "int": "a whole number",
    "list": "a list such as [a, b]",
    "model": "a mapping of `key: value` lines, with a space after each colon",
    "path": "a file path",
    "string": "a single value",
    "tuple": "a list such as [a, b]",
}


def describe(error: ValidationError, model: type[BaseModel], document: Document) -> str:
    # A union reports once for each of its branches. Keep the deepest report, then the most specific.
    problems = sorted(error.errors(), key=lambda p: (p["type"] == "missing", p["type"].endswith("_type")))
    found: dict[Key, ErrorDetails] = {}
    for problem in problems:
        found.setdefault(_written_key(problem, document.values), problem)
    keys = [
        key for key in found if not any(len(other) > len(key) and other[: len(key)] == key for other in found)
    ]
    if any(problem["type"] == "extra_forbidden" for problem in problems):
        keys = [key for key in keys if found[key]["type"] != "missing"]  # It is there, misspelt.
    lines = [f"{document.place(key)}: {_sentence(found[key], key, model)}" for key in keys[:_MOST]]
    return "\n".join(lines + [f"...and {len(keys) - _MOST} more."] * (len(keys) > _MOST))


def _written_key(problem: ErrorDetails, values: Any) -> Key:
    """The problem's location without the union branch names that pydantic adds."""
    key: list[str | int] = []
    for part in problem["loc"]:
        in_list = isinstance(values, list) and isinstance(part, int) and part < len(values)
        if in_list or (isinstance(values, dict) and part in values):
            key.append(part)
            values = values[part]
    if problem["type"] == "missing":
        key.append(problem["loc"][-1])
    return tuple(key) or problem["loc"][:1]


def _sentence(problem: ErrorDetails, key: Key, model: type[BaseModel]) -> str:
    name, kind, context = dotted(key), problem["type"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown(key, model)
    if kind == "missing":
        example = ", such as `data: {path: bars/*.csv}`" if key == ("data",) else ""
        return f"{name} is required. Add it{example}."
    if kind in ("value_error", "assertion_error"):
        cause = str(context["error"])
        return f"{name + ': ' if name else ''}{cause}{'' if cause.endswith(('.', '?')) else '.'}"
    value = problem["input"]
    shown = {dict: "a mapping", list: "a list", type(None): "empty"}.get(type(value))
    shown = shown or ("not shown here" if may_be_secret(key) else without_credentials(repr(value))[:80])
    if kind in ("literal_error", "enum"):
        hint = suggest(str(value), re.findall(r"'([^']*)'", context["expected"]))
        return f"{name} is {shown}, but must be {context['expected']}.{hint}"
    if expected := _EXPECTED.get(kind.split("_")[0]):
        return f"{name} is {shown}, but must be {expected}."
    return f"{name} is {shown}, but {problem['msg'].replace('Input should', 'must')}."


def _unknown(key: Key, model: type[BaseModel]) -> str:
    known = {other for other, _ in fields_of(model)}
    section, word = tuple(part for part in key[:-1] if isinstance(part, str)), str(key[-1])
    siblings = sorted(other[-1] for other in known if other[:-1] == section)
    homes = sorted(dotted(other) for other in known if other[-1] == word)
    hint = suggest(word, siblings)
    if ":" in word:
        hint = " Put a space after the colon."
    elif homes:
        hint = f" Did you mean {' or '.join(homes)}? Check the indentation."
    hint = hint or f" The choices here are {', '.join(siblings)}."
    if section and may_be_secret(section):
        # Without its space or its colon, a key runs on into the value.
        key = (*key[:-1], re.sub(r"(?s)[^\w-].*", "...", word))
    return f"{dotted(key)} is not a setting.{hint}"
