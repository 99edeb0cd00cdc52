"""Settings as they may be saved or shown. A field is secret if its type is `SecretStr`."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from pydantic import BaseModel, SecretStr

from tailedge._config.document import Key, dotted
from tailedge._config.model import Config, fields_of, types_in
from tailedge.errors import MASK, ConfigError, without_credentials

SERVICE_SECTIONS = ("live", "alerts", "feed")
"""Only `live` and `feed` need their secrets, so other commands run on a config that lacks them."""


def may_be_secret(key: Key) -> bool:
    """Whether a value written here is secret, or stands in for a section with one, as a webhook's URL may."""
    names = tuple(part for part in key if isinstance(part, str))
    return any(all(map(str.__eq__, names, secret)) for secret in _secret_keys())


def masked(value: Any, key: Key = ()) -> Any:
    """Plain values for the setting `key`, with asterisks for each secret and for credentials in any URL."""
    if isinstance(value, dict):
        return {name: masked(item, (*key, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [masked(item, key) for item in value]
    if value not in (None, "") and may_be_secret(key):
        return MASK
    return without_credentials(value) if isinstance(value, str) else value


def require_secrets(config: Config, sections: Sequence[str]) -> None:
    """Refuse asterisks that a saved config has in these sections, lest they be used as the secret."""
    for key in _masks({name: getattr(config, name) for name in sections}, ()):
        place = config._document.place(key) if config._document else "config"
        raise ConfigError(
            f"{place}: {dotted(key)} has asterisks where a secret was left out, since tailedge saves and "
            "prints none. Write the secret in their place, or remove the setting."
        )


def _masks(value: Any, key: Key) -> Iterator[Key]:
    if isinstance(value, SecretStr):
        value = value.get_secret_value()
    if isinstance(value, str):
        yield from [key] * (MASK in value)
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value):
            yield from _masks(item, (*key, number))
    elif isinstance(value, dict | BaseModel):
        for name, item in dict(value).items():
            yield from _masks(item, (*key, name))


@cache
def _secret_keys() -> list[tuple[str, ...]]:
    return [key for key, field in fields_of(Config) if SecretStr in types_in(field.annotation)]
