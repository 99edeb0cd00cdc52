"""Rules and rule sets: what a fit hands to the engine."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from datetime import timedelta
from math import isfinite
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from tailedge.core.arguments import choice, count
from tailedge.core.storage.outputs import single_file
from tailedge.errors import DataError, InputError
from tailedge.research.rules import _rule_file
from tailedge.research.rules.basket import Basket, Hedge
from tailedge.research.rules.gains import Gains
from tailedge.research.rules.linear import Linear
from tailedge.research.settings import Shared
from tailedge.research.stats.scaling import ScalingState

Side = Literal["up", "down"]


@dataclass(frozen=True)
class Rule:
    """When `leader`'s return is strictly beyond `threshold`, hold `target` in `direction`.

    Examples
    --------
    >>> Rule(leader="zn", side="down", threshold=-0.02, target="fu", direction=-1).direction
    -1
    """

    leader: str
    side: Side
    threshold: float
    target: str
    direction: int
    lambda_: float | None = None
    p_value: float | None = None
    q_value: float | None = None
    triggers: int | None = None
    """Training triggers that were followed by a return of the target."""
    gain_bps: float | None = None
    """The mean gain of a training trigger over `hold`. Without a hold, that of the target's next return."""
    target_volatility: float | None = None
    """Standard deviation of the target's training returns."""
    hold: int | None = None
    """In bars. A stated `strategy.hold` overrides it, and with neither it is 1."""
    shared: Shared | None = None
    """The kind of shared effect that it belongs to. For `own` the threshold applies to the leader's return
    net of the market, and for `market` to the market's move."""

    @property
    def symbols(self) -> tuple[str, ...]:
        """Those that it cannot fire without."""
        return (self.target,) if self.shared == "market" else (self.leader, self.target)

    @property
    def reads_market(self) -> bool:
        """Whether any symbol's move may set it off."""
        return self.shared in ("own", "market")

    @property
    def threshold_text(self) -> str:
        if self.shared == "market":
            return f"{self.threshold:+.2f} usual moves"
        return f"{self.threshold:+.4%}" + " net" * (self.shared == "own")

    def __post_init__(self) -> None:
        if self.hold is not None:
            count("hold", self.hold, 1)
        choice("side", self.side, ("up", "down"))
        choice("direction", self.direction, (1, -1))
        if not isinstance(self.threshold, Real) or not isfinite(self.threshold):
            raise InputError(f"threshold is {self.threshold!r}. Give a simple return, such as 0.002.")
        _rule_file.check_threshold(self.side, self.threshold)


@dataclass(frozen=True)
class RuleSet:
    """The rules from one training window, with what is needed to trace and reproduce them.

    Attributes
    ----------
    id
        A fit makes this a digest of the content, so the same window and settings give the same id.
    train_start, train_end
        Closes of the first and last training bars, in nanoseconds since the epoch.
    scaling
        Present only if thresholds apply to scaled returns.
    gains
        What the strategy `expected_gain` expects each target to earn. Present only if fitted for it.
    basket
        What the market's move is measured by. Present only if a rule reads it.
    linear
        The forecasts of the strategy `linear`, which take the place of rules.
    hedge
        The betas for `strategy.hedge`. Present only if fitted for it.

    Examples
    --------
    >>> rules = RuleSet("mine", (Rule("zn", "down", -0.02, "fu", -1),))
    >>> RuleSet.from_json(rules.to_json()) == rules
    True
    """

    id: str
    rules: tuple[Rule, ...]
    bar: timedelta | None = None
    train_start: int | None = None
    train_end: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str | None = None
    simulated: bool = False
    timezone: str = "UTC"
    scaling: ScalingState | None = None
    gains: Gains | None = None
    basket: Basket | None = None
    linear: Linear | None = None
    hedge: Hedge | None = None

    def __post_init__(self) -> None:
        for name in ("train_start", "train_end"):
            if not isinstance(time := getattr(self, name), Integral | None):
                raise InputError(
                    f"{name} is {time!r}. Give nanoseconds since the epoch, such as a Timestamp's .value."
                )

    @property
    def size(self) -> int:
        """The number of rules. Each target of a linear model counts as one."""
        return len(self.rules) + len(self.linear.targets if self.linear else ())

    @property
    def targets(self) -> set[str]:
        """The symbols that it may trade."""
        return {*(rule.target for rule in self.rules), *(self.linear.targets if self.linear else ())}

    @property
    def symbols(self) -> set[str]:
        """Its targets, and the leaders that its rules name."""
        return self.targets.union(*(rule.symbols for rule in self.rules))

    def with_hold(self, hold: int | None) -> "RuleSet":
        """As it is traded under a stated `strategy.hold`. A gain over another hold no longer applies."""
        if hold is None or all(rule.hold in (None, hold) for rule in self.rules):
            return self
        held = (r if r.hold in (None, hold) else replace(r, hold=hold, gain_bps=None) for r in self.rules)
        return replace(self, rules=tuple(held))

    def with_rules(self, rules: Iterable[Rule]) -> "RuleSet":
        """The same window and settings with other rules, under the id of that content."""
        changed = replace(self, rules=tuple(rules))
        # How times are spelled, and whether the source knew its bars were simulated, change no signal.
        content = replace(changed, id="", timezone="UTC", simulated=False).to_json()
        # Nor does a later format, so the id is that of the earliest one which holds this content.
        later = self.linear or self.hedge or any(rule.hold or rule.shared for rule in changed.rules)
        earliest = 3 if later else 2 if self.gains else 1
        content = content.replace(f'"format": {_rule_file.FORMAT}', f'"format": {earliest}', 1)
        # The letter keeps a spreadsheet or a CSV reader from taking an id such as 12e345 for a number.
        return replace(changed, id="r" + hashlib.sha256(content.encode()).hexdigest()[:12])

    def to_frame(self) -> pd.DataFrame:
        """One row for each rule, in the keys of `rules.json`."""
        return pd.DataFrame(map(astuple, self.rules), columns=[key.name.rstrip("_") for key in fields(Rule)])

    def to_json(self) -> str:
        """The text of `rules.json`."""
        return _rule_file.encode(vars(self), map(vars, self.rules))

    @classmethod
    def from_json(cls, text: str | bytes, source: str = "The rule set") -> "RuleSet":
        """Read the text of a `rules.json`. Errors begin with `source`."""
        header, rules = _rule_file.decode(text, source)
        found = cls(rules=tuple(Rule(**rule) for rule in rules), **header)
        return found if found.id else found.with_rules(found.rules)

    def save(self, path: str | PathLike[str]) -> None:
        """Write `rules.json`. A reader finds the old file or the new one, never a part.

        It replaces a saved rule set, but no file that you wrote or changed by hand.
        """
        with single_file(Path(path), "rules", ours=self._is_saved(Path(path))) as scratch:
            scratch.write_bytes(self.to_json().encode())

    def _is_saved(self, path: Path) -> bool:
        """A fitted set's id follows from its content, so its file proves by itself that it is unchanged."""
        try:
            found = self.load(path)
        except InputError:
            return False
        texts = path.read_bytes(), *(own.to_json().encode() for own in (self, found.with_rules(found.rules)))
        # An earlier release wrote a lower format number.
        written, *saved = (re.sub(rb'"format": \d+', b"", text, count=1).splitlines() for text in texts)
        return written in saved

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "RuleSet":
        """Read a `rules.json`, fitted or written by hand."""
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            cause = "it is a folder" if Path(path).is_dir() else error.strerror
            raise DataError(
                f"{path}: cannot read this rule set ({cause}). Name a rules.json, as `tailedge fit` writes."
            ) from None
        return cls.from_json(content, str(path))
