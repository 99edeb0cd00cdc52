"""From raw series to the rows that are tested: scaled, lagged, thinned, screened and balanced."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tailedge.core.bars import Flags, Floats, Indices
from tailedge.core.notices import Limit
from tailedge.core.time import Days, Times
from tailedge.errors import DataError, InputError
from tailedge.research.fitting.roles import with_role
from tailedge.research.kernel._scanner import Series, row_keys
from tailedge.research.kernel.threads import thread_map
from tailedge.research.settings import Margins, Method
from tailedge.research.stats._margins import rank_column, tail_index_column, untied
from tailedge.research.stats._tail import exceedances
from tailedge.research.stats.scaling import rescale_after_extremes, scale_series, time_slots

ALL_MISSING = "all missing"
_WORTH_THREADS = 200_000  # Values in all. Fewer are balanced before a thread has started.
# More leaders are balanced again when their block comes, which costs little beside it.
_LEADER_BYTES = 64 << 20


@dataclass(frozen=True)
class Panel:
    """Named series, one in each row of `values`, with NaN for a missing value."""

    names: tuple[Hashable, ...]
    values: Floats

    def take(self, series: Sequence[int]) -> "Panel":
        """Some of the series, by their rising positions."""
        if len(series) == len(self.names):
            return self
        return Panel(tuple(self.names[at] for at in series), self.values[list(series)])

    def positions(self, names: Sequence[Hashable]) -> list[int]:
        place = {name: at for at, name in enumerate(self.names)}
        return [place[name] for name in names]


@dataclass(frozen=True)
class Timeline:
    """For each row: an id that seeds its sign flips and, if known, its trading day and time of day."""

    ids: Times
    days: Days | None = None
    clock: Times | None = None

    def take(self, steps: Indices) -> "Timeline":
        return Timeline(*(None if a is None else a[steps] for a in (self.ids, self.days, self.clock)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Outline:
    """All of a sample but its values. A pair's number counts through leaders, then sides, then targets."""

    leaders: tuple[Hashable, ...]
    targets: tuple[Hashable, ...]
    own_leaders: bool
    """Whether the leaders are returns too, so that one with a target's name is that target."""
    rows: int
    lag: int
    thinning: int
    set_aside: dict[str, str]


@dataclass(frozen=True)
class Sample:
    """Leaders at t beside targets at t + lag, both on the balanced scale."""

    outline: Outline
    leaders: Series
    targets: Floats
    timeline: Timeline
    steps: Indices
    """The rows t in the sample before thinning. A bootstrap's may repeat."""

    def without(self, rows: Flags, margins: Margins) -> "Sample":
        """Extremes cluster, so leaders are ranked again. Scaled targets are spread evenly over time."""
        leaders = _Ranked(self.leaders, rows) if margins == "rank" else self.leaders
        return replace(self, leaders=leaders, targets=np.where(rows, np.nan, self.targets))


@dataclass(frozen=True)
class _Ranked:
    series: Series
    left_out: Flags

    def __getitem__(self, positions: Indices) -> Floats:
        return np.array(list(map(rank_column, np.where(self.left_out, np.nan, self.series[positions]))))


def build_sample(
    returns: Panel,
    timeline: Timeline,
    method: Method,
    *,
    explanatory: Panel | None = None,
    lag: int = 1,
    resample: np.random.Generator | None = None,
    threads: int | None = None,
) -> Sample:
    """Pair each step with the one `lag` later. The leaders are `explanatory`, or else the returns."""
    leaders = explanatory or returns
    leading, targeted = (
        with_role(leaders.names, method, "leaders"),
        with_role(returns.names, method, "targets"),
    )
    last = max(len(timeline.ids) - lag, 0)
    steps = np.flatnonzero(_any(leaders, leading)[:last] & _any(returns, targeted)[lag:])
    thinning = _thinning(returns, targeted, method) if len(steps) else 1
    _require_rows(len(steps), thinning, method)
    if resample is not None:
        # Each class is drawn from itself, so that the kept rows are a bootstrap of the kept rows.
        for start in range(thinning):
            steps[start::thinning] = np.sort(
                resample.choice(steps[start::thinning], len(steps[start::thinning]))
            )
    kept = steps[::thinning]

    margins = _Margins(method, timeline, kept, lag, explanatory is None)
    threads = threads if len(kept) * len(targeted) > _WORTH_THREADS else 1

    x = np.empty((len(leading), len(kept))) if 8 * len(kept) * len(leading) <= _LEADER_BYTES else None
    y = np.empty((len(targeted), len(kept)))
    unfit_x = _fill(x, margins.leader, leaders, leading, threads)
    unfit_y = _fill(y, margins.target, returns, targeted, threads)
    if explanatory is None:
        unfit_x = unfit_y = {**unfit_y, **unfit_x}
        set_aside = {str(name): unfit_x[name] for name in returns.names if name in unfit_x}
    else:
        set_aside = {str(name): reason for name, reason in unfit_y.items()}
        set_aside |= {f"{name} (explanatory)": reason for name, reason in unfit_x.items()}
    fit_x, fit_y = _fit(leaders, leading, unfit_x), _fit(returns, targeted, unfit_y)
    outline = Outline(
        tuple(leaders.names[leading[n]] for n in fit_x),
        tuple(returns.names[targeted[n]] for n in fit_y),
        explanatory is None,
        len(kept),
        lag,
        thinning,
        set_aside,
    )
    raw = [leaders.values[leading[n]] for n in fit_x]
    balanced = _Computed(margins, raw, threads) if x is None else _packed(x, fit_x)
    return Sample(outline, balanced, _packed(y, fit_y), timeline.take(kept), steps)


class _Margins:
    """Puts one series at a time on the balanced scale, or gives the reason why it cannot be put there."""

    def __init__(
        self, method: Method, timeline: Timeline, kept: Indices, lag: int, own_leaders: bool
    ) -> None:
        self._method, self._kept, self._lag, self._own_leaders = method, kept, lag, own_leaders
        self._slots = time_slots(timeline.clock, len(timeline.ids))
        # Keyed by the row, so that a bootstrap's copies stay tied.
        self._draws = row_keys(method.seed + 1, timeline.ids[kept]) / 2.0**64
        self._scales_leaders = method.scaling in ("test", "triggers")
        # Co-movement is described with both sides on the same footing.
        self._scales_targets = self._scales_leaders or (method.scaling == "targets" and lag > 0)

    def leader(self, series: Floats) -> Floats | str:
        series = self._scaled(series) if self._scales_leaders else series
        return self._balanced(series.take(self._kept), two_sided=self._own_leaders)

    def target(self, series: Floats) -> Floats | str:
        if self._scales_targets:
            raw, series = series, self._scaled(series)
            rescale_after_extremes(series, series.copy() if self._scales_leaders else raw, max(self._lag, 1))
        return self._balanced(series.take(self._kept + self._lag), two_sided=True, draws=self._draws)

    def _scaled(self, series: Floats) -> Floats:
        return scale_series(series, self._slots, self._method.scaling_half_life)[0]

    def _balanced(self, values: Floats, *, two_sided: bool, draws: Floats | None = None) -> Floats | str:
        """`draws` break ties in rank, which would leave a target's margin lopsided."""
        method = self._method
        if reason := _defect(values, method, two_sided):
            return reason
        if method.margins == "rank":
            return rank_column(values if draws is None else untied(values, draws))
        present = ~np.isnan(values)
        try:
            values[present] = tail_index_column(values[present], method.hill_quantile)
        except InputError:
            return (
                f"a tail has no Hill index beyond the {method.hill_quantile} quantile; rank margins need none"
            )
        return values


@dataclass(frozen=True)
class _Computed:
    """Leaders that are balanced when they are asked for."""

    margins: _Margins
    series: list[Floats]
    threads: int | None

    def __getitem__(self, positions: Indices) -> Floats:
        wanted = [self.series[at] for at in positions]
        return np.array(list(thread_map(self.margins.leader, wanted, self.threads)), np.float64)


def _fill(
    out: Floats | None,
    balance: Callable[[Floats], Floats | str],
    panel: Panel,
    positions: list[int],
    threads: int | None,
) -> dict[Hashable, str]:
    """Balance some series into `out`. Returns the reason for each one that cannot be."""

    def fill(row: int) -> str | None:
        if isinstance(found := balance(panel.values[positions[row]]), str):
            return found
        if out is not None:
            out[row] = found
        return None

    reasons = thread_map(fill, range(len(positions)), threads)
    return {panel.names[at]: reason for at, reason in zip(positions, reasons, strict=True) if reason}


def _fit(panel: Panel, positions: list[int], unfit: dict[Hashable, str]) -> list[int]:
    return [row for row, at in enumerate(positions) if panel.names[at] not in unfit]


def _packed(values: Floats, rows: list[int]) -> Floats:
    """Some rows, moved up in place, since a copy would double the memory."""
    for to, row in enumerate(rows):
        if to != row:
            values[to] = values[row]
    return values[: len(rows)]


def _any(panel: Panel, positions: list[int]) -> Flags:
    missing = np.ones(panel.values.shape[1], bool)
    for at in positions:
        missing &= np.isnan(panel.values[at])
    return ~missing


def _thinning(returns: Panel, targeted: list[int], method: Method) -> int:
    if method.thinning != "auto":
        return method.thinning
    from tailedge.research.stats.serial import choose_thinning

    return choose_thinning(returns.take(targeted).values.T)


def _require_rows(steps: int, thinning: int, method: Method) -> None:
    if exceedances(-(-steps // thinning), method.tail_quantile) < method.min_exceedances:
        needed = (int((method.min_exceedances - 1) / (1 - method.tail_quantile) + 1e-6) + 1) * thinning + 1
        thinned = f", thinned to one in {thinning}," if thinning > 1 else ""
        other = "research.tail_quantile" + " or research.thinning" * (thinning > 1)
        raise DataError(
            f"Too little data to test: {steps:,} pairs of consecutive returns{thinned} leave fewer than "
            f"{method.min_exceedances} above the {method.tail_quantile} quantile, which takes {needed:,}. "
            f"Use more bars or a longer training window, or lower {other}."
        )


def _because(code: str, why: str) -> str:
    return Limit(code, code + ": {why}")(why=why)


def _defect(series: Floats, method: Method, two_sided: bool) -> str | None:
    if not (present := len(series) - np.count_nonzero(np.isnan(series))):
        return _because(ALL_MISSING, "it has no value in the rows tested")
    gains, losses = np.count_nonzero(series > 0), np.count_nonzero(series < 0)
    if not gains + losses:
        return _because("constant", "it never moves")
    if present in (gains, losses) and np.nanmin(series) == np.nanmax(series):
        return _because("constant", "every value is the same")
    if (zeros := (present - gains - losses) / present) > method.max_zero_share:
        return _because(
            "mostly stale",
            f"{zeros:.1%} of its values are zero, over the limit of {method.max_zero_share:.0%}",
        )
    if (tail := int(exceedances(present, method.tail_quantile))) < method.min_exceedances:
        return _because(
            "too few exceedances", f"{present:,} values give {tail} of the {method.min_exceedances} needed"
        )
    if two_sided and min(gains, losses) < method.min_exceedances:
        return _because("too few exceedances", f"it has {gains:,} gains and {losses:,} losses")
    return None
