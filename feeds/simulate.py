"""A simulated futures market whose inefficient pairs are known."""

from dataclasses import asdict, dataclass, field
from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from tailedge.core.bars import Bars, Floats
from tailedge.core.calendars.base import ChinaDaySessions
from tailedge.core.jobs.memory import require_room_for_bars
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.settings import Duration, OneOrMany, Probability, Settings
from tailedge.core.time import DAY, SECOND, Times, nanoseconds, to_timedelta
from tailedge.feeds._simulated_feed import (
    OF_TRADES,
    THIN_TURNOVER,
    Artefact,
    Prices,
    TrueDay,
    record,
    round_fairly,
)

_BAR = 30 * SECOND
_VOLATILITY = 4e-4  # of one bar's return
_TAIL_DEGREES = 5
_PERSISTENCE = 0.99  # of log volatility, from bar to bar
_LOG_VOLATILITY_SPREAD = 0.35
_THIN_FOLLOWER = (20, timedelta(minutes=2))  # Its move in standard deviations, and how long that takes.
_PILOT_DRAWS = 200_000
_PILOT_MARKET = (50_000, 100)  # Bars, and the most assets: the mean of more is no different.


class SimulationSettings(Settings):
    """A simulated market of 30-second bars on Chinese day sessions."""

    assets: int = Field(12, ge=1, le=10_000)
    """How many symbols."""
    days: int = Field(60, ge=1, le=5000)
    """Trading days, of 450 bars each."""
    pairs: int = Field(4, ge=0)
    """Planted lead-lag pairs. 0 gives an efficient market."""
    effect: float = Field(2.0, ge=0, le=100)
    """A target's mean move after a trigger, in its standard deviations over one bar."""
    pair_effects: Annotated[tuple[Annotated[float, Field(ge=0, le=100)], ...], OneOrMany] = ()
    """A separate `effect` for each pair."""
    reversals: int = Field(0, ge=0)
    """How many assets move back by `effect` after their own trigger."""
    venue_lag: float = Field(0.0, ge=0, le=1)
    """Two assets share one price, but this share of every move reaches the second a bar later."""
    market_effect: float = Field(0.0, ge=0, le=100)
    """After an extreme in the assets' mean return, all move on by this many standard deviations."""
    effect_duration: Annotated[Duration, Field(gt=timedelta(0), le=timedelta(hours=1))] = timedelta(
        seconds=30
    )
    """How long a planted move takes: `5s` is inside the next bar, and `2m` is four bars."""
    trigger_quantile: Probability = 0.995
    """The quantile at which a leader's return moves its target."""
    correlation: float = Field(0.2, ge=0, lt=1)
    """The share of variance that comes from the common factor."""
    zero_share: float = Field(0.2, ge=0.01, le=0.9)
    """The share of returns that are exactly zero."""
    skew: float = Field(0.0, ge=-2, le=2)
    """Approximate skewness of returns. Their mean stays zero."""
    prices: Prices = "quotes"
    """`quotes` gives mids with bid, ask and volume, `trades` gives OHLC with volume, and `closes` gives trade
    closes alone."""
    artefact: Artefact = "none"
    """A fault of real feeds to add. It creates no gain that could be earned."""
    artefact_size: float = Field(1.0, gt=0, le=1)
    """How strong the fault is: 1 is glaring, and 0.25 is mild."""
    first_day: date = date(2024, 1, 2)
    """The first trading day."""
    seed: int = Field(0, ge=0)
    """The same seed gives the same market."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        others = self.reversals + 2 * bool(self.venue_lag) + (self.artefact == "thin_follower")
        if 2 * self.pairs + others > self.assets:
            raise ValueError(
                f"{self.pairs} planted pairs need {2 * self.pairs} assets"
                + f", reversals, venue_lag or thin_follower need {others} more" * bool(others)
                + f", and there are {self.assets}. Raise assets or lower pairs"
            )
        if self.pair_effects and len(self.pair_effects) != self.pairs:
            raise ValueError(
                f"pair_effects has {len(self.pair_effects)} sizes, and pairs is {self.pairs}. Give one size "
                "for each pair"
            )
        if self.artefact in OF_TRADES and self.prices == "quotes":
            raise ValueError(f"{self.artefact} is a fault of trade prices. Set prices to trades or closes")
        return self


@dataclass(frozen=True)
class PlantedPair:
    leader: str
    side: Literal["up", "down"]
    target: str
    direction: int


@dataclass(frozen=True)
class SimulatedMarket:
    bars: Bars
    planted: tuple[PlantedPair, ...]
    _set_off: tuple[tuple[Times, Times, Floats], ...] = field(default=(), repr=False, compare=False)
    """Each day's triggers: their rows, the columns that they move, and the expected returns."""

    @property
    def _drift(self) -> Floats:
        """For each bar and asset, the whole expected return that the bar's triggers set off."""
        drift = np.zeros(self.bars.close.shape)
        for rows, columns, returns in self._set_off:
            drift[rows, columns] = returns
        return drift

    def to_frame(self) -> pd.DataFrame:
        """The planted pairs."""
        columns = ["leader", "side", "target", "direction"]
        return pd.DataFrame([asdict(pair) for pair in self.planted], columns=columns)


def simulate_market(
    settings: SimulationSettings | None = None, *, progress: Progress = silent
) -> SimulatedMarket:
    """Simulate heavy-tailed quotes with clustered volatility, a common factor and planted pairs.

    Apart from the planted effects every mid price is a martingale. That is why each *move* is rounded to
    the tick grid: rounding the price would add a reversal that a fit would rightly find.

    Examples
    --------
    >>> market = simulate_market(SimulationSettings(assets=4, days=2, pairs=1))
    >>> market.bars.close.shape
    (900, 4)
    """
    settings = settings or SimulationSettings()
    calendar = ChinaDaySessions()
    times = _bar_times(calendar, settings)
    require_room_for_bars(len(times), settings.assets, 5, "Lower data.simulate.assets or data.simulate.days.")
    per_day = len(times) // settings.days
    opening = np.append(True, np.diff(times[:per_day]) > _BAR)
    shocks = _Shocks(settings, opening)

    # The recording draws from a stream of its own, which leaves the true prices the same under every one.
    rng, feed_rng = shocks.rng, np.random.default_rng([settings.seed, 1])
    within = min(1.0, nanoseconds(settings.effect_duration) / _BAR)
    fields: dict[str, Any] = {}
    set_off = []
    price = np.round(shocks.ticks / _VOLATILITY * rng.uniform(0.95, 1.05, settings.assets)) + 0.5
    for day in range(settings.days):
        moves, volatility = shocks.next_day()
        impulses = shocks.impulses(moves)
        impulses[np.roll(opening, -1)] = 0  # Nothing is set off by a session's last bar.
        effects, thin = _unfold(impulses, settings.effect_duration), np.zeros(moves.shape, bool)
        if settings.artefact == "thin_follower":
            fired, (size, duration) = shocks.triggers(moves[:, 0]), _THIN_FOLLOWER
            moves[:, -1] += _unfold(fired * size * settings.artefact_size, duration)
            thin[:, -1] = np.abs(fired) + _unfold(np.abs(fired), duration) > 0
        moves += effects
        gaps = opening[:, None] * 3 * rng.standard_normal(moves.shape)
        tick_moves, tick_gaps = (round_fairly(x * _VOLATILITY * price, rng) for x in (moves, gaps))
        close = np.maximum(price + np.cumsum(tick_moves + tick_gaps, axis=0), 2.5)
        start = np.maximum(close - tick_moves, 2.5)
        if settings.venue_lag:
            first = 2 * settings.pairs + settings.reversals
            behind = round_fairly(settings.venue_lag * (close - start)[:, first], rng)
            close[:, first + 1] = close[:, first] - behind
            start[:, first + 1] = np.where(opening, start[:, first], np.roll(close[:, first + 1], 1))
        volume = 100.0 * (1 + rng.poisson(40 * volatility * (1 + np.abs(moves))))
        rows, columns = impulses.nonzero()
        expected = impulses[rows, columns] * _VOLATILITY * price[columns] / close[rows, columns]
        set_off.append((day * per_day + rows, columns, expected))
        truth = TrueDay(
            start=start,
            end=close,
            planted=effects * _VOLATILITY * price,
            planted_within=within,
            volatility=volatility * _VOLATILITY * price,
            half_spread=np.where(volatility > 2, 1.5, 0.5),
            volume=np.where(thin, THIN_TURNOVER / close, volume),
        )
        for name, values in record(
            truth, settings.prices, settings.artefact, settings.artefact_size, feed_rng
        ).items():
            if not day:
                fields[name] = np.empty((len(times), settings.assets))
            fields[name][day * per_day : (day + 1) * per_day] = values
        price = close[-1]
        progress("Simulating the market", day + 1, settings.days)

    bars = Bars(
        times, _symbols(settings), bar=to_timedelta(_BAR), calendar=calendar, simulated=True, **fields
    )
    return SimulatedMarket(bars, planted_pairs(settings), tuple(set_off))


def planted_pairs(settings: SimulationSettings) -> tuple[PlantedPair, ...]:
    """The truth of a simulated market: both sides and both directions, in turn."""
    symbols = _symbols(settings)
    pairs = [
        PlantedPair(symbols[2 * n], "up" if n % 2 else "down", symbols[2 * n + 1], (-1, 1, 1, -1)[n % 4])
        for n in range(settings.pairs)
    ]
    rest = symbols[2 * settings.pairs :]
    for n, own in enumerate(rest[: settings.reversals]):
        pairs.append(PlantedPair(own, "up", own, -1) if n % 2 else PlantedPair(own, "down", own, 1))
    if settings.venue_lag:
        first, second = rest[settings.reversals :][:2]
        pairs += [PlantedPair(first, "down", second, -1), PlantedPair(first, "up", second, 1)]
    return tuple(pairs)


def pair_sizes(settings: SimulationSettings) -> tuple[float, ...]:
    """The effect of each of `planted_pairs`. For the two sides of a lead between venues it is `venue_lag`."""
    sizes = settings.pair_effects or (settings.effect,) * settings.pairs
    return (
        sizes + (settings.effect,) * settings.reversals + (settings.venue_lag,) * 2 * bool(settings.venue_lag)
    )


def _symbols(settings: SimulationSettings) -> tuple[str, ...]:
    width = max(2, len(str(settings.assets)))
    return tuple(f"SIM{n + 1:0{width}}" for n in range(settings.assets))


def _bar_times(calendar: ChinaDaySessions, settings: SimulationSettings) -> Times:
    first = np.busday_offset(settings.first_day, 0, roll="forward")
    start, last = (
        int(day.astype(np.int64)) * DAY for day in (first, np.busday_offset(first, settings.days - 1))
    )
    sessions = calendar.sessions("", start, last + DAY)
    spans = zip(sessions.opens, sessions.closes, strict=True)
    return np.concatenate([np.arange(opened + _BAR, closed + 1, _BAR) for opened, closed in spans])


def _unfold(impulses: Floats, duration: timedelta) -> Floats:
    """Spread each planted move evenly over the time after its trigger."""
    bars, moves = nanoseconds(duration) / _BAR, np.zeros(impulses.shape)
    for lag, share in enumerate(np.diff(np.minimum(np.arange(np.ceil(bars) + 1) / bars, 1)), 1):
        moves[lag:] += share * impulses[:-lag]
    return moves


class _Shocks:
    """Unpredictable moves of unit variance, one day at a time."""

    def __init__(self, settings: SimulationSettings, opening: np.ndarray) -> None:
        self._settings = settings
        rows = np.arange(len(opening))
        since_open = rows - np.maximum.accumulate(np.where(opening, rows, 0))
        season = 1 + 0.8 * np.exp(-rows / 30) + 0.3 * np.exp(-since_open / 8)
        self._season = (season / np.sqrt(np.mean(season**2)))[:, None]

        # A pilot sample of the margin fixes the skew, the trigger levels and the tick size.
        pilot = np.random.default_rng(0)
        draws = self._innovations(pilot, _PILOT_DRAWS, 1)
        volatility = self._volatility(pilot.standard_normal((_PILOT_DRAWS, 2)))
        volatility *= pilot.choice(self._season[:, 0], volatility.shape)
        self._mean_size = float(np.mean(np.abs(draws)))
        third_moment = np.mean(np.abs(draws) ** 3) - self._mean_size
        self._tilt = float(settings.skew / (3 * third_moment * np.mean(volatility**3)))
        moves = self._skewed(draws) * volatility
        self._lower, self._upper = self._extremes(moves)
        self.ticks = _ticks_in_a_unit(moves, settings.zero_share)

        self._market_levels = self._extremes_of_the_mean(pilot) if settings.market_effect else None
        pairs = list(zip(planted_pairs(settings), pair_sizes(settings), strict=True))
        self._pairs = pairs[: settings.pairs + settings.reversals]  # A venue's lag needs no trigger.
        self._columns = {symbol: n for n, symbol in enumerate(_symbols(settings))}

        self.rng = np.random.default_rng(settings.seed)
        self._state = self.rng.standard_normal(settings.assets + 1)

    def next_day(self) -> tuple[Floats, Floats]:
        """The day's moves, and the volatility behind each."""
        rows, assets = len(self._season), self._settings.assets
        levels = np.sqrt(1 - _PERSISTENCE**2) * self.rng.standard_normal((rows, assets + 1))
        # SciPy's lfilter would do this, but its import takes longer than a year of bars does here.
        persistence, before = np.full(assets + 1, _PERSISTENCE), self._state
        for level in levels:
            level += persistence * before
            before = level
        self._state = before
        volatility = self._volatility(levels) * self._season
        return self._skewed(self._innovations(self.rng, rows, assets)) * volatility, volatility

    def triggers(self, moves: Floats) -> Floats:
        """1 for a move above the upper trigger level, -1 for one below the lower, and otherwise 0."""
        return np.where(moves > self._upper, 1.0, np.where(moves < self._lower, -1.0, 0.0))

    def impulses(self, moves: Floats) -> Floats:
        """The planted move that each bar sets off in each asset. A planted move itself triggers nothing."""
        impulses = np.zeros(moves.shape)
        for pair, size in self._pairs:
            fired = self.triggers(moves[:, self._columns[pair.leader]]) == (1 if pair.side == "up" else -1)
            impulses[fired, self._columns[pair.target]] = pair.direction * size
        if self._market_levels is not None:
            mean, (lower, upper) = moves.mean(axis=1), self._market_levels
            impulses[mean > upper] += self._settings.market_effect
            impulses[mean < lower] -= self._settings.market_effect
        return impulses

    def _extremes_of_the_mean(self, pilot: np.random.Generator) -> Floats:
        rows, assets = _PILOT_MARKET[0], min(self._settings.assets, _PILOT_MARKET[1])
        volatility = self._volatility(pilot.standard_normal((rows, assets + 1)))
        moves = self._skewed(self._innovations(pilot, rows, assets)) * volatility
        return self._extremes(moves.mean(axis=1) * pilot.choice(self._season[:, 0], rows))

    def _extremes(self, moves: Floats) -> Floats:
        return np.quantile(moves, [1 - self._settings.trigger_quantile, self._settings.trigger_quantile])

    def _innovations(self, rng: np.random.Generator, rows: int, assets: int) -> Floats:
        draws = rng.standard_t(_TAIL_DEGREES, (rows, assets + 1)) * np.sqrt(1 - 2 / _TAIL_DEGREES)
        return _mix(draws, self._settings.correlation)

    def _skewed(self, draws: Floats) -> Floats:
        return draws + self._tilt * (np.abs(draws) - self._mean_size)

    @staticmethod
    def _volatility(levels: Floats) -> Floats:
        return np.exp(_LOG_VOLATILITY_SPREAD * _mix(levels, 0.3) - _LOG_VOLATILITY_SPREAD**2)


def _ticks_in_a_unit(moves: Floats, zero_share: float) -> float:
    """The ticks in a move of 1, such that fair rounding makes this share of the moves zero.

    A move of x ticks becomes zero with a chance of 1 - x, if that is positive. If the smallest n moves are
    under a tick, the equation is linear. Any other n gives fewer ticks, so the largest answer is the root.
    """
    sizes = np.sort(np.abs(moves), axis=None)
    return float(np.max((np.arange(1, len(sizes) + 1) - zero_share * len(sizes)) / np.cumsum(sizes)))


def _mix(draws: Floats, common_share: float) -> Floats:
    """Give every column after the first that share of its variance from the first."""
    mixed: Floats = np.sqrt(common_share) * draws[:, :1] + np.sqrt(1 - common_share) * draws[:, 1:]
    return mixed
