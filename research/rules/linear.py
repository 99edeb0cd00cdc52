"""What a rule set stores for the strategy `linear`: each target's slopes on the leaders' last returns."""

from typing import Self

from pydantic import Field, JsonValue, NonNegativeFloat, model_validator

from tailedge.research.rules.basket import Stored


class Forecast(Stored):
    slopes: tuple[float, ...]
    """For each leader's last return, then for each one's return before that, and so on."""
    hurdle_bps: NonNegativeFloat
    """A smaller forecast is not traded."""


class Linear(Stored):
    """The regressions of one training window. A target that is left out has no forecast."""

    leaders: tuple[str, ...]
    lags: int = Field(ge=1, le=1000)
    hold: int = Field(ge=1)
    targets: dict[str, Forecast]
    settings: dict[str, JsonValue] = Field(default_factory=dict)
    """Those that the hurdles rest on, by their dotted names, where they are not the defaults."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(len(one.slopes) != self.lags * len(self.leaders) for one in self.targets.values()):
            raise ValueError("each target needs one slope for each leader and lag. Fit again")
        return self
