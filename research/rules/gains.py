"""What a rule set stores for the strategy `expected_gain`: each target's expected move, risk and costs."""

from collections.abc import Mapping
from math import sqrt
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, JsonValue, NonNegativeFloat, PositiveFloat, model_validator

from tailedge.research.rules.basket import Stored

Input = tuple[Literal["count", "depth", "gain", "market", "market again", "up", "down", "shared"], str]
"""A kind of evidence, with its leader if it is one rule's firing, or the name of a shared effect."""
Evidence = Mapping[Input, float]
"""What one bar says about one target. An input that is left out is zero."""

COUNT: Input = ("count", "")
"""The rules that fired to buy the target, less those that fired to sell it."""
DEPTH: Input = ("depth", "")
"""If several fired: the same sum, with each rule counted as log(its leader's move / its threshold)."""
GAIN: Input = ("gain", "")
"""The mean training gain of a purchase by the rules that fired, in the target's usual sizes."""
MARKET: Input = ("market", "")
"""The mean return of all the assets, each in units of its usual size."""
MARKET_AGAIN: Input = ("market again", "")
"""Takes the place of MARKET if the bar before was a jump the same way. A jump's sequel is no new jump."""


def market_size(evidence: Evidence) -> float:
    return abs(evidence.get(MARKET, 0.0) + evidence.get(MARKET_AGAIN, 0.0))


class Ramp(NamedTuple):
    """Rises from 0 to 1 as its input's size goes from `low` to `high`, and has the input's sign.

    It stays level beyond `high`, so a move larger than any in training is not extrapolated.
    """

    input: Input
    low: float
    high: float

    def level(self, value: Any) -> Any:
        """At one value of its input, or at an array of them."""
        share = (abs(value) - self.low) / (self.high - self.low)
        return (share * (share > 0) * (share < 1) + (share >= 1)) * (2 * (value > 0) - 1)


class TargetGain(Stored):
    """One target's expected move over its hold, as a sum of ramps, and what a trade in it costs."""

    hold: int = Field(ge=1)
    ramps: tuple[Ramp, ...]
    bps: tuple[float, ...]
    """The move at the top of each ramp."""
    covariance: tuple[tuple[float, ...], ...]
    """Of the errors in `bps`."""
    risk_bps: tuple[PositiveFloat, NonNegativeFloat]
    """The usual size of the surprise: the first figure, plus the second times the market's move."""
    cost_bps: NonNegativeFloat
    """A round trip, apart from any quoted spread."""
    spread_bps: NonNegativeFloat | None = None
    """The usual quoted spread, for a bar that shows none. None where training had no quotes."""
    long_only: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(len(row) != len(self.ramps) for row in (self.bps, self.covariance, *self.covariance)):
            raise ValueError("bps and covariance need one entry for each ramp. Fit again")
        if not all(0 <= ramp.low < ramp.high for ramp in self.ramps):
            raise ValueError("a ramp must rise from zero or more to a larger number. Fit again")
        return self

    def estimate(self, evidence: Evidence) -> tuple[float, float]:
        """The expected move and its standard error, in basis points.

        The move is shrunk by the share of its square that is noise, as James and Stein's is: an estimate
        of one standard error counts as nothing, and one of three as eight ninths of itself.
        """
        levels = [
            (at, ramp.level(value))
            for at, ramp in enumerate(self.ramps)
            if abs(value := evidence.get(ramp.input, 0.0)) > ramp.low
        ]
        move = variance = 0.0
        for at, level in levels:
            move += level * self.bps[at]
            row = self.covariance[at]
            for other, other_level in levels:
                variance += level * other_level * row[other]
        variance = max(variance, 0.0)  # The stored figures are rounded.
        return (move - variance / move if move * move > variance else 0.0), sqrt(variance)

    def risk(self, evidence: Evidence) -> float:
        return self.risk_bps[0] + self.risk_bps[1] * market_size(evidence)


class MarketScale(Stored):
    """What the market's move is measured by."""

    sizes: dict[str, PositiveFloat]
    """Each asset's mean absolute return in training."""
    jump: NonNegativeFloat
    """A larger move of the market is a jump."""


class Gains(Stored):
    """The estimates of one training window. A target that is left out is expected to earn nothing."""

    targets: dict[str, TargetGain | Annotated[tuple[TargetGain, ...], Field(min_length=1)]]
    """Several, where a target's rules have several holds."""
    market: MarketScale
    usual_stake: PositiveFloat | None = None
    """The mean of net gain over squared risk, among the training signals that would have been traded. None
    if there were no such signals."""
    settings: dict[str, JsonValue] = Field(default_factory=dict)
    """Those that the estimates and costs rest on, by their dotted names, where they are not the defaults."""

    def of(self, target: str) -> tuple[TargetGain, ...]:
        found = self.targets.get(target, ())
        return found if isinstance(found, tuple) else (found,)
