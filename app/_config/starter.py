"""The configs that are written for the user to edit."""

import json
import os
import re
from contextlib import suppress
from importlib.resources import files
from itertools import count
from pathlib import Path

from tailedge._config.choose import ASSUMED, seen_from
from tailedge._config.load import bundled_configs
from tailedge._config.schema import config_schema
from tailedge.core.settings import suggest
from tailedge.core.storage.outputs import single_file
from tailedge.errors import InputError

CONFIG_NAME = "tailedge.yaml"
_SCHEMA_NAME = "tailedge.schema.json"
_SCHEMA_LINE = f"# yaml-language-server: $schema={_SCHEMA_NAME}\n"
_ROUND_COSTS = ("china-futures", "crypto")
_FOR_NEW_USERS = """strategy:
  name: expected_gain       # trades only what is expected to pay; tail_pairs trades every rule
"""


def refuse_existing(folder: Path) -> None:
    if os.path.lexists(path := folder / CONFIG_NAME):
        raise InputError(f"{path} exists already. Edit it, or name another folder.")


def write_starter(folder: Path, text: str) -> Path:
    """Write a config, and the schema that editors check it against. An existing config is never replaced."""
    refuse_existing(folder)
    path = folder / CONFIG_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text if _SCHEMA_LINE in text else _SCHEMA_LINE + text, encoding="utf-8")
        # Only editors need the schema, so a file of the user's by that name stays and stops nothing.
        with suppress(InputError), single_file(folder / _SCHEMA_NAME, "schema") as scratch:
            scratch.write_text(config_schema(), encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write a config into {folder}: {error.strerror}. Name another folder."
        ) from None
    return path


def save_choices(text: str) -> Path:
    """Save a config in the working directory, under the first name that is free or holds this very text."""
    for number in count(1):
        path = Path(CONFIG_NAME if number == 1 else f"tailedge-{number}.yaml")
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            held = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
            if held.removeprefix(_SCHEMA_LINE) != text:
                continue
        break
    return path


def template(like: str | None) -> str:
    """The commented template, or a copy of a bundled config."""
    if like is None:
        return files("tailedge._config").joinpath("starter.yaml").read_text(encoding="utf-8")
    bundled = bundled_configs()
    if like not in bundled:
        hint = suggest(like, bundled) or f" The choices are {', '.join(bundled)}."
        raise InputError(f"--like {like}: there is no such bundled config.{hint}")
    text = bundled[like].read_text(encoding="utf-8")
    # The bundled configs themselves must keep their signals, and `paper` is a recipe with its own strategy.
    if not re.search(r"(?m)^strategy:", text):
        text += _FOR_NEW_USERS
    if like in _ROUND_COSTS:
        text += f"verdict: {{assumed_costs: true}}   # {ASSUMED}\n"
    return text


def with_path(text: str, data: str, folder: Path) -> str:
    """Point data.path at `data`, which is relative to the working directory."""
    quoted = json.dumps(seen_from(folder, data), ensure_ascii=False)
    text, found = re.subn(r"(?m)^  path: bars/", lambda _: f"  path: {quoted}", text)
    if not found:
        raise InputError("--data does not go with a config of simulated data. Leave out --like.")
    return text
