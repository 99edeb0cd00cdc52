"""A config for data that come without one.

The choices follow from the kind of market and the number of bars and days. No price or return plays a part.
"""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

import yaml

from tailedge._config.costs import Costs, Terms, typical_costs
from tailedge._config.document import Key, dotted, parse_document, read_document
from tailedge._config.load import bundled_configs, is_config, load_config, validated
from tailedge._config.model import Config
from tailedge._config.secrets import masked
from tailedge.core.bars import Bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.phrases import counted, listed
from tailedge.core.settings import expand_home
from tailedge.core.time import format_duration
from tailedge.errors import MASK, ConfigError
from tailedge.feeds.files.search import PACKED_SUFFIXES, TABLE_SUFFIXES, VenuesError, find_sources
from tailedge.feeds.holdout import Holdout
from tailedge.feeds.read import Reading, read_data
from tailedge.strategies.settings import EXPECTED_GAIN

ASSUMED = "remove this once the costs are your own"
_TRAINING_BARS = 15_000  # The default trigger then fires 75 times on each side of a leader.
_TRAINING_DAYS = 20
_MOST_FITS = 20
_HOLDOUT = Holdout(12, 0.2, needs=50)  # Enough for a verdict, even if a day or two lack bars.
_COST_KEY = re.compile(r"execution(\..*(fee|slippage|spread|duty|products).*)?")
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Choice:
    """The config, its commented text, and the data that it reads."""

    config: Config
    text: str
    bars: Bars
    costs: Costs
    venues: tuple[str, ...]
    own_costs: bool
    """Whether an override changed the costs."""
    held_out: int
    """The trading days that follow those of `bars`."""

    @property
    def days(self) -> int:
        return len(self.bars.day_starts) - 1

    def lines(self, *, windows: bool = True) -> list[str]:
        """What was recognised and chosen."""
        bars, walk = self.bars, self.config.walk_forward
        venues = f" at {listed(self.venues, 3)}" if self.venues else ""
        found = (
            f"Read as {self.costs.market}{venues}: {counted(len(bars.symbols), 'symbol')}, "
            f"{counted(self.days, 'trading day')} of {format_duration(bars.bar)} bars."
        )
        if self.held_out:
            found += f" {self.held_out:,} more are held out for --final."
        if windows and walk.split is None:
            found += f" Fit on {counted(walk.train, 'day')}, trade {walk.test}, repeat."
        own = f"Costs: those that --set gives{', and typical ones for the rest' * bool(self.costs.terms)}."
        return [found, own if self.own_costs else self.costs.text]


def names_data(source: object) -> TypeGuard[_PathLike]:
    """Whether `source` is a folder, a glob or a data file. A config's own name need not end in .yaml."""
    if not isinstance(source, str | os.PathLike) or str(source) in bundled_configs():
        return False
    path = expand_home(source)
    if path.is_dir():
        return True
    if is_config(source):
        return False
    if path.suffix.lower() in TABLE_SUFFIXES | PACKED_SUFFIXES:
        return not _holds_config(path)
    return not path.exists() and bool(re.search(r"[*?\[]", str(path)))


def choose(
    paths: Sequence[_PathLike],
    overrides: Sequence[str] = (),
    *,
    folder: Path = Path(),
    progress: Progress = silent,
) -> Choice:
    """Read the data and choose the rest. `overrides` win, and the text is for a file in `folder`."""
    stated, reading, venues = read_venues(paths, overrides, progress, _HOLDOUT)
    entries = [{"path": seen_from(folder, venue), "prefix": f"{venue.name}."} for venue in venues]
    written: Sequence[Any] = entries or [seen_from(folder, path) for path in paths]
    choice = _chosen(stated, reading, written[0] if len(written) == 1 else written, overrides, folder)
    return replace(choice, venues=tuple(venue.name for venue in venues))


def choose_for(read: Callable[[Config, Holdout], Reading]) -> Choice:
    """For data that are in no file."""
    defaults = load_config({"data": {}})
    return _chosen(defaults, read(defaults, _HOLDOUT), [], (), Path())


def _chosen(stated: Config, reading: Reading, path: Any, overrides: Sequence[str], folder: Path) -> Choice:
    costs, held = typical_costs(reading.bars), reading.held_out
    train, test = choose_windows(len(reading.bars), len(reading.bars.day_starts) - 1, stated.verdict.min_days)
    sections: dict[str, Terms] = {
        "data": {"path": (path, "")},
        "walk_forward": {
            "train": (f"{train}d", "trading days that each rule set is fitted on"),
            "test": (f"{test}d", "trading days that it is then traded"),
            **({"holdout": (f"{held}d", "the last days, unseen until backtest --final")} if held else {}),
        },
        "strategy": {"name": (EXPECTED_GAIN, "trades only what should pay; tail_pairs trades every rule")},
        "execution": costs.terms or {"fee_bps": (0, "put in yours"), "slippage_bps": (0, "")},
        "verdict": {"assumed_costs": (True, ASSUMED)} if costs.terms else {},
    }
    chosen = {name: {key: value for key, (value, _) in terms.items()} for name, terms in sections.items()}
    document = load_config(chosen, overrides)._document
    assert document is not None
    changed = {key for key, place in document.places.items() if place.startswith("--set")}
    text = _render(costs.market, document.values, sections, changed)
    # From the text, so that the saved file differs from the run only in its secrets.
    config = validated(parse_document(text, "the chosen config"), folder.absolute())
    text = _render(costs.market, masked(document.values), sections, changed)
    own_costs = any(_COST_KEY.fullmatch(dotted(key)) for key in changed)
    return Choice(config, text, reading.bars, costs, (), own_costs, held)


def choose_windows(bars: int, days: int, least_traded: int) -> tuple[int, int]:
    """The days to train on and to trade. Half the days at least are traded, and enough for a verdict.

    Examples
    --------
    >>> choose_windows(60 * 1440, 60, 10), choose_windows(14 * 1440, 14, 10)
    ((20, 5), (4, 1))
    """
    enough = max(_TRAINING_DAYS, 10 * math.ceil(_TRAINING_BARS * days / bars / 10))
    train = max(1, min(enough, days // 2, days - least_traded if days > least_traded else days))
    test = max(math.ceil(train / 4), math.ceil((days - train) / _MOST_FITS))
    return train, test if test < 5 else 5 * math.ceil(test / 5)


def seen_from(folder: Path, path: _PathLike) -> str:
    """A path that is relative to the working directory, as a config in `folder` must write it."""
    own = expand_home(path)
    if not own.is_absolute() and folder.resolve() != Path.cwd().resolve():
        own = Path(os.path.relpath(own.resolve(), folder.resolve()))
    return own.as_posix()


def _holds_config(path: Path) -> bool:
    try:
        values = read_document(path).values if path.suffix.lower() in (".json", ".txt") else None
    except ConfigError:
        return False
    return (
        isinstance(values, dict)
        and bool(values)
        and values.keys() <= Config.model_fields.keys()
        and all(isinstance(section, dict | None) for section in values.values())
    )


def read_venues(
    paths: Sequence[_PathLike], overrides: Sequence[str], progress: Progress, holdout: Holdout | None = None
) -> tuple[Config, Reading, list[Path]]:
    """The overrides as a config, the data, and the folders that had to be told apart as venues.

    `holdout` applies unless the overrides state their own.
    """

    def read(entries: Sequence[Any]) -> tuple[Config, Reading]:
        stated = load_config({"data": {"path": list(entries)}}, overrides)
        walk, latency = stated.walk_forward, stated.execution.judged_latency_ms
        held = walk.held_out if "holdout" in walk.model_fields_set else holdout
        return stated, read_data(stated.data, latency_ms=latency, holdout=held, progress=progress)

    try:
        return *read(paths), []
    except VenuesError as error:
        root = expand_home(paths[0])
        if len(paths) > 1 or error.parent != root.absolute():
            raise
        places = [source.path.relative_to(root).parts for source in find_sources([root])]
        if any(len(parts) < 2 for parts in places):
            raise
        venues = sorted({root / parts[0] for parts in places})
    return *read([{"path": venue, "prefix": f"{venue.name}."} for venue in venues]), venues


def _render(market: str, values: dict[str, Any], chosen: dict[str, Terms], changed: set[Key]) -> str:
    lines = [f"# Chosen by tailedge for {market}, from the kind and length of the data. Edit it freely."]
    for name, section in values.items():
        if section:
            lines.append(f"{name}:" + "   # costs are for each side" * (name == "execution"))
        for key, value in (section or {}).items():
            comment = chosen.get(name, {}).get(key, (None, ""))[1]
            if {(name,), (name, key)} & changed:
                comment = "from --set" + "; put the secret in place of the asterisks" * (MASK in str(value))
            first, *rest = _yaml_lines(key, value)
            lines += [
                f"  {first:<26} # {comment}" if comment else f"  {first}",
                *(f"  {line}" for line in rest),
            ]
    return "\n".join(lines) + "\n"


class _Dumper(yaml.SafeDumper):
    """Every scalar stays on its line, so that a comment can follow it."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if data.isprintable() else '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def _yaml_lines(key: str, value: Any) -> list[str]:
    flow = None if isinstance(value, dict | list) else False
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": math.inf}
    text: str = yaml.dump({key: value}, Dumper=_Dumper, default_flow_style=flow, **options)
    return text.rstrip("\n").split("\n")
