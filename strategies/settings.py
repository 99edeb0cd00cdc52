"""The `strategy` section of a config."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, JsonValue, PrivateAttr, field_validator

from tailedge.core.settings import ConfigPath, Settings, suggest

Sizing = Literal["equal", "lambda", "inverse_volatility"]
TAIL_PAIRS, EXPECTED_GAIN, LINEAR = BUILT_IN = ("tail_pairs", "expected_gain", "linear")


class StrategySettings(Settings):
    """Which strategy runs, and how its signals become target weights."""

    name: str = TAIL_PAIRS
    """`tail_pairs` trades every rule that fires, and `expected_gain` only what is expected to cover its
    costs. `linear` trades ordinary lead-lag instead of rules. Or name your own class as `module:Class`."""
    folder: ConfigPath = Field(Path(), validate_default=True)
    """Where to look for your module if it is not installed. Default: beside the config."""
    params: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments for your own class."""
    trigger_quantile: float = Field(0.995, gt=0.5, lt=1)
    """A rule's threshold is this quantile of its leader's training returns, or one minus it for losses."""
    hold: int | None = Field(None, ge=1, le=1_000_000)
    """How many bars a signal is held, whatever its rule says. Default: its rule's own hold, or else 1."""
    lags: int = Field(5, ge=1, le=1000)
    """How many of each leader's last returns `linear` regresses on."""
    sizing: Sizing = "equal"
    """How `tail_pairs` weights its rules: `equal`, by |λ| (`lambda`), or by one over the target's training
    volatility (`inverse_volatility`)."""
    weight: float = Field(0.1, gt=0)
    """The share of capital behind a signal of average size."""
    max_weight: float = Field(0.25, gt=0)
    """The largest share of capital in one asset, after its signals are added up."""
    max_gross: float = Field(1.0, gt=0)
    """The largest sum of absolute weights. Above it, all weights shrink by one factor."""
    hedge: str | None = None
    """A symbol in which to offset each position's exposure to the market, by a beta from training."""
    cost_aware: bool = False
    """Keep a rule only if it earned more in training than it would have cost. `expected_gain` ignores it."""
    caution: float = Field(1.0, ge=0, le=10)
    """`expected_gain` and `linear` trade only if the estimated gain, less this many standard errors, exceeds
    the cost of entry and exit."""

    _given: Any = PrivateAttr(None)
    """A class or an object from Python, which `name` then only describes."""

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        if name.lower() in BUILT_IN:
            return name.lower()
        module, _, attribute = name.partition(":")
        if not all(part.isidentifier() for part in [*module.split("."), attribute]):
            hint = suggest(name, BUILT_IN) or f" Use {', '.join(BUILT_IN)}, or your class as module:Class."
            raise ValueError(f"{name!r} is not a strategy.{hint}")
        return name
