"""Find a config, apply overrides to it and validate it; and write one back out."""

import copy
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from importlib.resources import files
from operator import getitem
from pathlib import Path
from typing import Any, TypeGuard

import yaml
from pydantic import ValidationError

from tailedge._config.document import Document, parse_document, read_document
from tailedge._config.messages import describe
from tailedge._config.model import Config
from tailedge._config.secrets import SERVICE_SECTIONS, masked, may_be_secret, require_secrets
from tailedge.core.settings import expand_home, suggest
from tailedge.errors import ConfigError, DataError, InputError
from tailedge.feeds.files.search import find_sources

ConfigSource = Config | str | os.PathLike[str] | Mapping[str, Any]
Overrides = Iterable[str] | Mapping[str, Any]


def load_config(source: ConfigSource, overrides: Overrides = ()) -> Config:
    """Read and validate a config.

    Parameters
    ----------
    source
        A YAML file, the name of a bundled config, a mapping of sections, or a config to vary.
    overrides
        `{"strategy.hold": 2}`, or `["strategy.hold=2"]` as on the command line.

    Examples
    --------
    >>> load_config("demo", {"strategy.hold": 2}).strategy.hold
    2
    """
    if isinstance(source, Config) and not overrides:
        return source
    document, folder = open_document(source)
    if isinstance(overrides, Mapping):
        for name, value in overrides.items():
            assign(document, name, value, f"override {name}")
    else:
        for override in [overrides] if isinstance(overrides, str) else overrides:
            assign_text(document, override)
    return validated(document, folder)


def config_of_files(paths: list[str], overrides: Overrides) -> Config:
    """For data files that a command was given in place of a config."""
    if len(paths) > 1 and (configs := list(filter(is_config, paths))):
        raise InputError(f"{configs[0]} is a config. Give either one config or data files, not both.")
    return load_config({"data": {"path": paths}}, overrides)


def validated(document: Document, folder: Path) -> Config:
    """The config of a document whose paths are relative to `folder`."""
    # A section whose lines are all commented out is an empty section.
    values: dict[str, Any] = {
        name: {} if section is None else section for name, section in document.values.items()
    }
    try:
        config = Config.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        raise ConfigError(describe(error, Config, document)) from None
    config._document = document
    require_secrets(config, [name for name in Config.model_fields if name not in SERVICE_SECTIONS])
    return config


def is_config(source: object) -> TypeGuard[ConfigSource]:
    """Whether `source` names a config rather than data files."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Config | Mapping)
    return Path(source).suffix.lower() in (".yaml", ".yml") or (
        str(source) in bundled_configs() and not Path(source).exists()
    )


def dump_config(config: Config, **filters: Any) -> str:
    """The settings as YAML, with defaults and absolute paths but no secrets. `filters` go to `model_dump`."""
    values = config.model_dump(mode="json", by_alias=True, **filters)
    return yaml.safe_dump(masked(values), sort_keys=False, allow_unicode=True)


def shown_override(override: str) -> str:
    """A `--set` argument, as a command that is suggested may print it."""
    document = Document("", {})
    assign_text(document, override)
    name = override.partition("=")[0].strip()
    key = tuple(name.split("."))
    value = reduce(getitem, key, document.values)
    if (shown := masked(value, key)) == value:
        return override
    return f"{name}={shown if isinstance(shown, str) else json.dumps(shown, ensure_ascii=False)}"


def files_read(config: Config, *others: str | os.PathLike[str] | None) -> list[Path]:
    """The files that a run on this config reads, as far as they are on this machine, and `others`."""
    named = config._document and config._document.path, *others
    found = [Path(path).absolute() for path in named if path]
    for entry in (*config.data.path, *config.data.actions, *config.data.funding):
        with suppress(DataError, OSError):  # The reader says what is wrong with it.
            found += [source.path for source in find_sources([entry])]
    return found


def bundled_configs() -> dict[str, Path]:
    folder = Path(str(files("tailedge._configs").joinpath("demo.yaml"))).parent
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def open_document(source: ConfigSource) -> tuple[Document, Path]:
    """The document, and the folder that its paths are relative to."""
    if isinstance(source, Config):
        written = source._document or Document("config", source.model_dump(exclude_unset=True, by_alias=True))
        return copy.deepcopy(written), source._folder
    if isinstance(source, Mapping):
        return Document("config", copy.deepcopy(dict(source))), Path.cwd()

    path, bundled = expand_home(source), bundled_configs()
    if not path.is_file() and str(source) in bundled:
        document, folder = read_document(bundled[str(source)]), Path.cwd()
    elif path.is_dir():
        raise ConfigError(
            f"{path} is a folder. Name a YAML file, or write one with `tailedge init --data {path}`."
        )
    elif path.exists():
        document, folder = read_document(path), path.absolute().parent
    else:
        nearby = [str(other) for other in path.parent.glob("*.y*ml")]
        nearby += [str(other) for other in path.parent.glob("*/")]
        hint = suggest(str(source), [*bundled, *nearby]) or " Check the path, or run `tailedge init`."
        raise ConfigError(f"{source} is neither a file nor a bundled config ({', '.join(bundled)}).{hint}")
    if not isinstance(document.values, dict):
        found = "is empty" if document.values is None else "does not hold `section: ...` lines"
        raise ConfigError(f"{document.name} {found}. A config needs at least `data: {{path: bars/*.csv}}`.")
    return document, folder


def assign_text(document: Document, override: str) -> None:
    name, equals, text = (part.strip() for part in override.partition("="))
    # With its = left out, the name runs on into a value that may be secret.
    if (run_on := re.match(r"([\w.]+)[:\s]", name)) and may_be_secret(tuple(run_on[1].split("."))):
        name, equals = run_on[1], ""
    place = f"--set {name}"
    if not equals:
        raise ConfigError(f"{place} has no value. Write it as section.key=value, such as strategy.hold=2.")
    # A glob or a cron line may start with `*`, which the shell's quotes do not hide from YAML.
    value = (
        text
        if text.startswith("*")
        else parse_document(text, place, under=tuple(name.split(".")), lines=False).values
    )
    assign(document, name, value, place)


def assign(document: Document, name: str, value: Any, place: str) -> None:
    key = tuple(name.split("."))
    section = document.values
    for depth, part in enumerate(key[:-1], 1):
        if section.get(part) is None:
            section[part] = {}
            document.places[key[:depth]] = place
        section = section[part]
        if not isinstance(section, dict):
            raise ConfigError(f"{place}: {'.'.join(key[:depth])} has no keys of its own. Set it as a whole.")
    section[key[-1]] = value
    document.places = {other: at for other, at in document.places.items() if other[: len(key)] != key}
    document.places[key] = place
