"""A results folder's fits and trials, one JSON file each: a sweep resumes from them, and every try counts.

A file is named by a digest of everything that it depends on, so that a stale one is never found.
"""

import hashlib
import json
import secrets
import sys
import sysconfig
import time
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import pandas as pd
import psutil
import xxhash

from tailedge.backtest.verdict.tries import Judged
from tailedge.core.bars import Bars
from tailedge.core.notices import Notice
from tailedge.core.storage.atomic import replacing
from tailedge.core.version import installed_version
from tailedge.errors import DataError, InputError
from tailedge.feeds.settings import DataSettings
from tailedge.strategies.build import build_strategy
from tailedge.strategies.settings import BUILT_IN, StrategySettings

FOLDER = ".sweep"
FORMAT = 1
_MOST_MARKS = 8192
_CLOCK_SLACK = 2.0  # Seconds by which a process's start time may be off.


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


class Outcome(Judged, frozen=True, kw_only=True):
    """One trial's result, before the others are allowed for."""

    format: int = FORMAT
    identity: str
    """Equal for two runs that count as one trial: the same settings, whatever the days."""
    settings: str = ""
    trading: str = ""
    """The trial's `identity` and `trading`."""
    final: bool = False
    earlier: int = 0
    """The trials that its settings say were made elsewhere."""
    bars: str = ""
    """The fingerprint of those that it could learn from. Release 1.1 kept none."""
    market: str = ""
    code: str = ""
    figures: dict[str, int | float | None]
    days: list[str]
    days_per_year: int
    caveats: list[str]
    warnings: list[Notice]


class Marks(_Versioned, frozen=True, kw_only=True):
    """Digests that bars share with any longer, shorter, narrower or resampled copy of them."""

    values: list[int]


Record = TypeVar("Record", StoredFit, Outcome, Marks)
_PREFIXES: dict[type, str] = {StoredFit: "fit", Outcome: "trial", Marks: "bars"}


class SweepStore:
    """Reads and writes the finished work of a results folder. With none, nothing is stored."""

    def __init__(self, results: Path | None) -> None:
        self.results, self._folder = results, results and results / FOLDER

    def get(self, kind: type[Record], key: str) -> Record | None:
        return None if self._folder is None else _read(kind, self._folder / f"{_PREFIXES[kind]}-{key}.json")

    def put(self, key: str, record: StoredFit | Outcome | Marks) -> None:
        if self._folder is None:
            return
        try:
            with replacing(self._folder / f"{_PREFIXES[type(record)]}-{key}.json") as scratch:
                scratch.write_bytes(msgspec.json.encode(record, enc_hook=Notice.to_json))
        except OSError as error:
            raise InputError(
                f"Cannot write results into {self._folder}: {error.strerror}. Choose another folder."
            ) from None

    def note_bars(self, bars: Bars) -> str:
        """Keep what will tell whether other bars overlap these, and return their fingerprint."""
        key = bars.fingerprint()
        if self._folder and not self.get(Marks, key):
            self.put(key, Marks(values=_marks(bars)))
        return key

    def add(self, key: str, outcome: Outcome, data: DataSettings, **origin: str) -> Outcome:
        """Store a trial's outcome, with the `bars` and the `code` that it came from."""
        outcome = msgspec.structs.replace(outcome, market=self.market(data), **origin)
        self.put(key, outcome)
        return outcome

    def market(self, data: DataSettings) -> str:
        """A digest of the files and how they are read. It survives moving them along with the results."""
        text = json.dumps(data.model_dump(mode="json", exclude_defaults=True, exclude={"start", "end"}))
        project = self._folder.absolute().parent.parent if self._folder else Path.cwd()
        return digest(text.replace(json.dumps(str(project))[:-1], '"'))

    @cached_property
    def outcomes(self) -> dict[Path, Outcome]:
        """Those that had finished here when they were first asked for."""
        paths = self._folder.glob("trial-*.json") if self._folder else ()
        return {path: outcome for path in paths if (outcome := _read(Outcome, path))}

    def has(self, settings: str, data: DataSettings) -> bool:
        """Whether a trial of this identity was made on these files."""
        wanted = settings, self.market(data)
        return any((one.settings, one.market) == wanted for one in self.outcomes.values())

    def count(self, own: Sequence[Outcome]) -> int:
        """How many distinct trials were made on any of the bars of these, themselves included."""

        def marks(key: str) -> set[int] | None:
            found = self.get(Marks, key)
            return set(found.values) if found else None

        keys = {one.bars for one in own}
        ours = set[int]().union(*(marks(key) or () for key in keys))
        others = ((key, marks(key)) for key in {one.bars for one in self.outcomes.values()} - keys)
        # Bars that are not known may be the same.
        keys |= {key for key, theirs in others if theirs is None or theirs & ours}
        return len({one.identity for one in (*own, *self.outcomes.values()) if one.bars in keys})


def _marks(bars: Bars) -> list[int]:
    """The smallest digests of a day with a symbol's last three daily closes, where those differ."""
    closes = pd.DataFrame(bars.close).groupby(bars.days).last()
    runs = pd.DataFrame({lag: closes.shift(lag).stack() for lag in range(3)}).droplevel(1)
    moving = runs[(runs.diff(axis=1).abs() > 0).sum(axis=1) == 2]
    marks: list[int] = np.unique(pd.util.hash_pandas_object(moving))[:_MOST_MARKS].tolist()
    return marks


def _read(kind: type[Record], path: Path) -> Record | None:
    """None for a file that is missing or damaged: its work is simply done again."""
    try:
        content = path.read_bytes()
        if (found := msgspec.json.decode(content, type=_Versioned).format) > FORMAT:
            raise DataError(
                f"{path} has format {found}, and this version of tailedge reads up to {FORMAT}. Upgrade "
                "tailedge, or choose another folder."
            )
        return msgspec.json.decode(content, type=kind, dec_hook=lambda _, given: Notice.of(given))
    except (OSError, msgspec.DecodeError, UnicodeDecodeError):
        return None


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def data_digest(bars: Bars) -> str:
    """A digest of every field of the bars, their calendar and the version of tailedge."""
    header = [installed_version(), bars.symbols, bars.bar_ns, bars.calendar.to_json(), bars.simulated]
    hashed = xxhash.xxh3_128(json.dumps([*header, bars.warnings, bars.terms], sort_keys=True).encode())
    for field in fields(bars):
        if isinstance(values := getattr(bars, field.name), np.ndarray):
            hashed.update(field.name.encode())
            hashed.update(np.ascontiguousarray(values).data)
    # The same calendar may give other hours once its library knows of more holidays.
    hashed.update(np.ascontiguousarray(bars.day_starts).data)
    for columns in bars.calendar.group(bars.symbols):
        hashed.update(np.ascontiguousarray(bars.session_closes(columns[0])).data)
    return hashed.hexdigest()


def code_digest(strategy: StrategySettings) -> str:
    """A digest of a custom strategy's source, and of the modules beside it that it may import."""
    if strategy.name in BUILT_IN:
        return ""
    if strategy._given is not None:
        return secrets.token_hex()  # An object may hold anything.
    kind = type(build_strategy(strategy))
    top = sys.modules[strategy.name.partition(":")[0].partition(".")[0]]
    homes = [Path(folder) for folder in getattr(top, "__path__", [])]
    homes = homes or [Path(file) for file in [getattr(top, "__file__", None)] if file]
    sources = {path for home in homes for path in ([home] if home.is_file() else home.rglob("*.py"))}
    installed = {Path(sysconfig.get_path(name)) for name in ("purelib", "platlib")}
    for folder in {home.parent for home in homes} - installed:
        sources.update(folder.glob("*.py"))
        sources.update(path for mark in folder.glob("*/__init__.py") for path in mark.parent.rglob("*.py"))
    files = sorted(path for path in sources if path.is_file())
    contents = [(path.name, hashlib.sha256(path.read_bytes()).hexdigest()) for path in files]
    # A notebook may still run what it imported before an edit. Such results must serve nobody else.
    started = psutil.Process().create_time()
    edited = any(started + _CLOCK_SLACK < path.stat().st_mtime <= time.time() for path in files)
    return digest(contents, [started, id(kind)] if edited else None)
