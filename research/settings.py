"""The `research` section of a config, and the full set of choices that it resolves to."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from tailedge.core.settings import OneOrMany, Probability, Settings
from tailedge.errors import InputError

Preset = Literal["robust", "paper"]
Margins = Literal["rank", "tail_index"]
Correction = Literal["none", "bonferroni", "holm", "bh", "by"]
Scaling = Literal["none", "targets", "test", "triggers"]
MarketTest = Literal["max", "by"]
Shared = Literal["own", "market", "leader"]
"""What sets a shared effect off: each asset's own extreme, the market's, or one leader's."""
Family = Literal["lambda", "horizons"] | Shared

_LONGEST_HORIZON, _MOST_HORIZONS = 10_000, 64
_WEIGHTS: dict[Family, float] = {"lambda": 55, "horizons": 25, "own": 8, "market": 6, "leader": 6}


@dataclass(frozen=True)
class Method:
    """The research settings with every value filled in from the preset."""

    preset: Preset = "robust"
    seed: int = 0
    margins: Margins = "rank"
    hill_quantile: float = 0.99
    scaling: Scaling = "targets"
    scaling_half_life: float = 30.0
    thinning: int | Literal["auto"] = 1
    estimator: int = 2
    tail_quantile: float = 0.99
    permutations: int = 10_000
    adaptive: bool = True
    max_permutations: int = 10_000_000
    strict_p_values: bool = False
    market_test: MarketTest = "max"
    market_level: float = 0.05
    correction: Correction = "bh"
    level: float = 0.05
    min_triggers: int = 10
    require_gain: bool = True
    min_exceedances: int = 5
    max_zero_share: float = 0.9
    leaders: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    horizons: tuple[int, ...] = (1,)
    pooled: bool = False

    @property
    def is_wide(self) -> bool:
        """Whether the search goes beyond λ."""
        return self.pooled or self.horizons != (1,)

    def part(self, family: Family) -> float:
        """The share of each significance level that one family of tests may spend. They add up to 1."""
        tested = {"lambda": True, "horizons": self.horizons != (1,)}
        weights = {name: weight * tested.get(name, self.pooled) for name, weight in _WEIGHTS.items()}
        return weights[family] / sum(weights.values())

    def level_of(self, family: Family) -> float:
        return self.level * (1 if self.correction == "none" else self.part(family))

    def to_json(self) -> dict[str, Any]:
        """Limits and a wider search show only where there are any, since a rule set's id is their digest."""
        absent = () if self.is_wide else ("horizons", "pooled")
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in asdict(self).items()
            if value != () and key not in absent
        }


_PRESETS = {
    "robust": Method(horizons=(1, 2, 4, 8, 16, 32), pooled=True),
    "paper": Method(
        preset="paper",
        margins="tail_index",
        scaling="none",
        thinning=10,
        adaptive=False,
        strict_p_values=True,
        market_test="by",
        market_level=0.01,
        correction="none",
        level=0.01,
        min_triggers=0,
        require_gain=False,
    ),
}


class ResearchSettings(Settings):
    """How pairs are tested and which become rules. A key that is left out follows the preset."""

    preset: Preset = "robust"
    """`robust` limits the share of false findings. `paper` is the published recipe, which does not."""
    leaders: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols whose extremes are tested, as names or patterns such as `BTC*`. Default: all."""
    targets: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols whose next moves are tested. Only these are traded or held by a baseline, so only these
    need costs. Default: all."""
    horizons: Annotated[tuple[Annotated[int, Field(ge=1, le=_LONGEST_HORIZON)], ...], OneOrMany] | None = None
    """The holds to test, in bars from the first price on offer. Each rule gets one of them. Robust: 1, 2, 4,
    8, 16 and 32. Paper: 1, which leaves λ as the only test of a pair."""
    pooled: bool | None = None
    """Also test effects that many assets share. Robust: true. Paper: false."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds the random sign flips."""
    margins: Margins | None = None
    """How all assets' returns are put on one scale: by `rank` (robust), or by a power fitted to each tail
    (`tail_index`, paper)."""
    hill_quantile: float | None = Field(None, gt=0.5, lt=1)
    """The quantile at which each tail starts, for `tail_index` margins. Both presets: 0.99."""
    scaling: Scaling | None = None
    """Which returns are divided by their expected size, given recent volatility and the time of day.
    `targets` (robust) scales the targets in the test, and `test` the leaders too. `triggers` also applies the
    rules' thresholds to scaled returns. `none` (paper) scales nothing."""
    scaling_half_life: float | None = Field(None, ge=1, le=1e6)
    """The half-life of that recent volatility, in bars. Both presets: 30."""
    thinning: Annotated[int, Field(ge=1)] | Literal["auto"] | None = None
    """Test only every n-th bar, each with the bar that follows it. `auto` chooses n from the autocorrelation
    and the extremogram. Robust: 1. Paper: 10."""
    estimator: int | None = Field(None, ge=1, le=2)
    """Which of the paper's two estimators of λ is tested. Both presets: 2."""
    tail_quantile: float | None = Field(None, ge=0.5, lt=1)
    """λ is measured on the rows whose radius is above this quantile. Both presets: 0.99."""
    permutations: int | None = Field(None, ge=1, le=10_000_000)
    """The sign flips for each pair, unless `adaptive` changes that. Both presets: 10,000."""
    adaptive: bool | None = None
    """Use fewer flips for a weak pair, and more where selection depends on it. Robust: true. Paper: false."""
    max_permutations: int | None = Field(None, ge=1, le=1_000_000_000)
    """The most flips that an adaptive p-value may take. Both presets: 10,000,000."""
    strict_p_values: bool | None = None
    """Count only the flips strictly beyond the observed λ, so that p can be 0. Otherwise p is (b + 1)/(P +
    1), where b of P flips reach it. Robust: false. Paper: true."""
    market_test: MarketTest | None = None
    """`max` (robust) compares the strongest pair with the strongest under each flip. `by` (paper) rejects if
    any pair passes Benjamini-Yekutieli."""
    market_level: Probability | None = None
    """The significance level of the market test. Robust: 0.05. Paper: 0.01."""
    correction: Correction | None = None
    """The multiple-testing correction for pairs: `bh` (Benjamini-Hochberg), `by` (Benjamini-Yekutieli),
    `holm`, `bonferroni` or `none`. Robust: `bh`. Paper: `none`."""
    level: Probability | None = None
    """The significance level that a fit's tests share, after the correction. Robust: 0.05. Paper: 0.01."""
    min_triggers: int | None = Field(None, ge=0)
    """How often a rule must have fired in training to be kept. Robust: 10. Paper: 0."""
    require_gain: bool | None = None
    """Keep a rule only if it gained in training, before costs. Robust: true. Paper: false."""
    min_exceedances: int | None = Field(None, ge=1)
    """The fewest tail rows with which an asset or a pair is tested. Both presets: 5."""
    max_zero_share: float | None = Field(None, gt=0, le=1)
    """An asset with a larger share of zero returns is not tested. Both presets: 0.9."""
    placebo: bool = True
    """Test again with targets shifted by whole days, and warn if that finds more than chance would."""
    threads: int | None = Field(None, ge=1, le=1024)
    """Threads for a fit. Default: every core."""

    @field_validator("horizons")
    @classmethod
    def _rising(cls, horizons: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if horizons is not None and not 0 < len(set(horizons)) <= _MOST_HORIZONS:
            raise ValueError(f"give from 1 to {_MOST_HORIZONS} horizons, such as [1, 4, 16]")
        return horizons and tuple(sorted(set(horizons)))


def method_of(settings: ResearchSettings) -> Method:
    """The preset, with the keys that were given laid over it."""
    given = {field.name: getattr(settings, field.name) for field in fields(Method)}
    return replace(_PRESETS[settings.preset], **{k: v for k, v in given.items() if v is not None})


def checked_settings(settings: object) -> ResearchSettings:
    """What a caller passed as `settings`; the defaults for None."""
    if settings is not None and not isinstance(settings, ResearchSettings):
        raise InputError(
            f"settings is a {type(settings).__name__}. Pass ResearchSettings(...), or a config's `research`."
        )
    return settings or ResearchSettings()
