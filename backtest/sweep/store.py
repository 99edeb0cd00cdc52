"""Finished fits and trials, one JSON file each, so that a sweep goes on where it was stopped."""

from pathlib import Path
from typing import Any, TypeVar

import msgspec

from tailedge.backtest.verdict._evidence import Label
from tailedge.core.notices import Notice
from tailedge.core.storage.atomic import replacing
from tailedge.errors import DataError, InputError

FORMAT = 1


class _Versioned(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT


class StoredFit(_Versioned, frozen=True, kw_only=True):
    """The parts of a fit that a trial needs: the rules, the summary and the warnings."""

    rules: str
    """The text of `rules.json`."""
    summary: dict[str, Any]
    warnings: list[Notice]
    set_aside: dict[str, Notice] = {}
    folds: list[str] = []
    """For `expected_gain`, the rules that were fitted without each run of days."""


class Outcome(_Versioned, frozen=True, kw_only=True):
    """One trial's result, before it is ranked."""

    identity: str
    """Equal for two runs that count as one trial: the same settings, whatever the days."""
    label: Label
    figures: dict[str, int | float | None]
    days: list[str]
    net: list[float]
    gross: list[float]
    """Each day's profit as a share of the capital."""
    days_per_year: int
    caveats: list[str]
    warnings: list[Notice]


Record = TypeVar("Record", StoredFit, Outcome)


class SweepStore:
    """Reads and writes a sweep's finished work. With no folder, nothing is stored."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def get(self, kind: type[Record], key: str) -> Record | None:
        return None if self._folder is None else _read(kind, self._folder / _name(kind, key))

    def put(self, key: str, record: StoredFit | Outcome) -> None:
        if self._folder is None:
            return
        try:
            with replacing(self._folder / _name(type(record), key)) as scratch:
                scratch.write_bytes(msgspec.json.encode(record, enc_hook=Notice.to_json))
        except OSError as error:
            raise InputError(
                f"Cannot write results into {self._folder}: {error.strerror}. Choose another folder."
            ) from None

    def tried(self) -> set[str]:
        """The identity of every trial that ever finished here."""
        paths = self._folder.glob(_name(Outcome, "*")) if self._folder else ()
        return {outcome.identity for path in paths if (outcome := _read(Outcome, path))}


def _name(kind: type, key: str) -> str:
    return f"{'fit' if kind is StoredFit else 'trial'}-{key}.json"


def _read(kind: type[Record], path: Path) -> Record | None:
    """None for a file that is missing or damaged: its work is simply done again."""
    try:
        content = path.read_bytes()
        if (found := msgspec.json.decode(content, type=_Versioned).format) > FORMAT:
            raise DataError(
                f"{path} has format {found}, and this version of tailedge reads up to {FORMAT}. Upgrade "
                "tailedge, or sweep into another folder."
            )
        return msgspec.json.decode(content, type=kind, dec_hook=lambda _, given: Notice.of(given))
    except (OSError, msgspec.DecodeError, UnicodeDecodeError):
        return None
