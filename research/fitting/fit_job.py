"""The tasks of a fit: those of a market test, on a window of bars and with each pair's training triggers."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars, Floats, Indices
from tailedge.core.jobs.memory import require_memory
from tailedge.core.mixed_rows import aligned_returns
from tailedge.core.time import DAY
from tailedge.research.fitting._market_job import MarketJob
from tailedge.research.fitting._triggers import Triggers, thresholds_of
from tailedge.research.fitting.roles import role_warnings, with_role
from tailedge.research.fitting.sample import Panel, Sample, Timeline, build_sample
from tailedge.research.kernel.simd import BLOCK
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.search.entries import FIT_FIELDS, RETURN_FIELDS, Entries, entries_of, with_fields
from tailedge.research.search.search import Search
from tailedge.research.search.shared import Market, SharedEffects, SharedSearch, market_of
from tailedge.research.settings import ResearchSettings, method_of
from tailedge.research.stats._pvalues import Block
from tailedge.research.stats.scaling import ScalingState, clock_times, scale_window

BarSource = Callable[[], Bars]
"""Gives the bars wherever it is called. It may hold them, or read them from files that workers share."""

_ROUNDING = 1e-13  # Two mid prices that are equal in decimals can differ by this much in floating point.
_BYTES_A_CELL = 48  # Returns, balanced targets, the sorted tails of those, entries, net returns and a fold.
_SHARED_WITH_FOLDS = "bars", "fingerprint", "_used", "_returns", "_volatility", "_market"
_FOLDS = 4


class WindowOutline(NamedTuple):
    """What a fit needs to know of its bars, wherever they are."""

    rules: RuleSet
    """Without any rule yet."""
    warnings: tuple[str, ...]
    thresholds: Floats
    """For each leader of the sample, the upper and the lower one."""
    volatility: Floats
    """For each target of the sample."""
    folds: list[range]


class FitJob(MarketJob):
    """The whole search of one window.

    Parameters
    ----------
    resample
        Draws the (t, t + 1) rows with replacement, for a bootstrap in one process.
    """

    def __init__(
        self,
        source: BarSource,
        settings: ResearchSettings,
        trigger_quantile: float,
        resample: np.random.Generator | None = None,
    ) -> None:
        self.method, self.threads = method_of(settings), settings.threads
        self.source, self.placebo_wanted = source, settings.placebo and resample is None
        self._quantile, self._resample = trigger_quantile, resample

    @cached_property
    def bars(self) -> Bars:
        return self.source()

    @cached_property
    def fingerprint(self) -> str:
        """Live may not know of a symbol that has no bar in the window, so such a symbol does not count."""
        bars = self._used
        present = np.asarray(~np.isnan(bars.close).all(axis=0))
        symbols = sorted(symbol for symbol, kept in zip(bars.symbols, present, strict=True) if kept)
        closes = Bars(bars.times, bars.symbols, bars.close, bars.bar, bars.calendar)
        return (closes if tuple(symbols) == bars.symbols else closes.select(symbols)).fingerprint()

    def release(self) -> None:
        """Free all but the bars. A later task would build the rest again."""
        for name in (
            "sample",
            "_scanner",
            "_triggers",
            "_search",
            "_entries",
            "_steps",
            *_SHARED_WITH_FOLDS[2:],
        ):
            vars(self).pop(name, None)

    def without(self, span: range) -> "FitJob":
        """The search on all but these rows. What says nothing of a direction is not prepared again."""
        fold, ids, sample, method = copy(self), self._returns[1].ids, self.sample, self.method
        # The step into the row after them starts from one of their prices.
        first, last = self._used.times[[span.start, min(span.stop, len(self._used) - 1)]]
        start, stop = max(int(ids.searchsorted(first)) - 1, 0), int(ids.searchsorted(last, "right"))
        left_out = (ids[start] <= sample.timeline.ids) & (sample.timeline.ids <= last)
        vars(fold).update(
            {name: getattr(self, name) for name in _SHARED_WITH_FOLDS},
            # Only the selection matters, and the pairs on its edge get more flips anyway.
            method=replace(method, permutations=min(method.permutations, BLOCK))
            if method.adaptive
            else method,
            placebo_wanted=False,
            sample=sample.without(left_out, method.margins),
            _steps=np.r_[:start, stop : len(ids)],
        )
        if method.is_wide:
            vars(fold)["_entries"] = self._entries.ending_at(start)
        return fold

    def window(self, _: None = None) -> WindowOutline:
        bars, fingerprint, triggers = self._used, self.fingerprint, self._triggers
        rules = RuleSet(
            id="",
            rules=(),
            bar=bars.bar,
            train_start=int(bars.times[0]),
            train_end=int(bars.times[-1]),
            settings={**self.method.to_json(), "trigger_quantile": self._quantile},
            fingerprint=fingerprint,
            simulated=bars.simulated,
            timezone=bars.calendar.timezone,
            scaling=triggers[1],
        )
        warnings = role_warnings(self.bars.symbols, self.method)
        return WindowOutline(rules, warnings, triggers[0].thresholds, self._volatility, fold_rows(bars))

    def first_rounds(self, leaders: range) -> tuple[Block, int]:
        block, untested = super().first_rounds(leaders)
        pairs = block.counts["pair"]
        parts = [block.estimates, self._triggers[0].of(pairs)]
        if self.method.horizons != (1,):
            studied = self._search.pairs(leaders)
            parts.append(studied.ravel()[pairs - 2 * leaders.start * len(self.sample.outline.targets)])
        estimates = np.empty(len(pairs), [field for part in parts for field in part.dtype.descr])
        for part in parts:
            estimates[list(part.dtype.names or ())] = part
        return block._replace(estimates=estimates), untested

    def shared(self, _: None = None) -> SharedEffects:
        returns, outline = self._returns[0], self.sample.outline
        if not (self.method.pooled and outline.leaders and outline.targets):
            return SharedEffects()
        own = self._search, outline, returns, self._triggers[0].thresholds, self._volatility, self._quantile
        return SharedSearch(*own, self._steps, self._market).run()

    def detectable(self, counts: tuple[int, int]) -> dict[int, float | None]:
        """`counts` are those of the pairs that were tested, and of the significant ones."""
        if not counts[0]:
            return dict.fromkeys(self.method.horizons)
        return self._search.detectable(*counts, self.sample.outline.thinning)

    @cached_property
    def _entries(self) -> Entries:
        (returns, timeline), outline, bars = self._returns, self.sample.outline, self._used
        targets = [returns.values[at] for at in returns.positions(outline.targets)]
        names, half_life = list(map(str, outline.targets)), self.method.scaling_half_life
        return entries_of(bars, bars.times.searchsorted(timeline.ids), targets, names, half_life)

    @cached_property
    def _search(self) -> Search:
        triggers, outline = [np.sort(rows) - 1 for rows in self._triggers[0].after], self.sample.outline
        own = pd.Index(outline.targets).get_indexer(pd.Index(outline.leaders))
        return Search(self._entries, self.method, triggers, own, self.threads)

    @cached_property
    def _market(self) -> Market | None:
        """Where the symbols close at different times, no bar shows the market's move."""
        returns = self._returns[0]
        return (
            market_of(returns) if self.method.pooled and returns.values.shape[1] == len(self._used) else None
        )

    @cached_property
    def _volatility(self) -> Floats:
        returns = self._returns[0]
        series = (returns.values[at] for at in returns.positions(self.sample.outline.targets))
        return np.array([own[~np.isnan(own)].std() for own in series])

    @cached_property
    def _steps(self) -> Indices | None:
        return None if self._resample is None else self.sample.steps

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        returns, timeline = self._returns
        return build_sample(returns, timeline, self.method, resample=self._resample, threads=self.threads)

    @cached_property
    def _used(self) -> Bars:
        bars = self.bars
        used = {*with_role(bars.symbols, self.method, "leaders")}
        used |= {*with_role(bars.symbols, self.method, "targets")}
        require_memory(
            len(bars) * len(used) * _BYTES_A_CELL,
            f"A fit of {len(used):,} symbols and {len(bars):,} bars",
            "Fit on fewer days, use longer bars (data.bar), or name fewer symbols in data.symbols.",
        )
        return (
            bars if len(used) == len(bars.symbols) else bars.select([bars.symbols[n] for n in sorted(used)])
        )

    @cached_property
    def _returns(self) -> tuple[Panel, Timeline]:
        return returns_of(self._used)

    @cached_property
    def _triggers(self) -> tuple[Triggers, ScalingState | None]:
        (returns, timeline), sample, method = self._returns, self.sample, self.method
        watched, scaling = returns, None
        if method.scaling == "triggers":
            watched, scaling = _scaled(returns, timeline, method.scaling_half_life, self._used)
        leaders, targets = (
            returns.positions(sample.outline.leaders),
            returns.positions(sample.outline.targets),
        )
        thresholds, fired = thresholds_of([watched.values[at] for at in leaders], self._steps, self._quantile)
        return Triggers(thresholds, fired, returns.values, np.array(targets, np.intp)), scaling


def fold_rows(bars: Bars) -> list[range]:
    """Runs of whole days. Neighbouring days are alike, so every fourth day would be too easy a test."""
    days = np.linspace(0, len(bars.day_starts) - 1, _FOLDS + 1).round().astype(np.intp)
    return list(starmap(range, pairwise(np.unique(bars.day_starts[days]).tolist())))


def source_of(bars: Bars) -> BarSource:
    """A source of the fields that a fit reads, so that a worker is sent no others."""
    read = with_fields(bars, FIT_FIELDS)
    return lambda: read


def closes_of(bars: Bars) -> Bars:
    """With only the fields that returns need."""
    return with_fields(bars, RETURN_FIELDS)


def returns_of(bars: Bars) -> tuple[Panel, Timeline]:
    """Returns in the order of the symbols' names, so that the order of columns changes nothing."""
    rows, aligned = aligned_returns(bars)
    order = np.array(sorted(range(len(bars.symbols)), key=bars.symbols.__getitem__), np.intp)
    values = np.empty((len(order), len(rows)))
    # A few rows at a time stay in the cache while they are turned, and need no second matrix.
    for start in range(0, len(rows), step := max(64, 50_000 // len(order))):
        part = aligned[start : start + step].take(order, axis=1)
        part[np.abs(part) < _ROUNDING] = 0.0
        values[:, start : start + step] = part.T
    daily = bars.bar_ns >= DAY
    clock = np.zeros(len(bars), np.int64) if daily else clock_times(bars.times, bars.calendar.timezone)
    timeline = Timeline(bars.times, bars.days, clock).take(rows)
    return Panel(tuple(bars.symbols[at] for at in order), values), timeline


def _scaled(returns: Panel, timeline: Timeline, half_life: float, bars: Bars) -> tuple[Panel, ScalingState]:
    values, scales = scale_window(returns.values, timeline.clock, half_life)
    known = np.asarray(~np.isnan(returns.values).all(axis=1))
    assets = {
        str(name): scale for name, scale, kept in zip(returns.names, scales, known, strict=True) if kept
    }
    if bars.bar_ns >= DAY:
        # Every daily bar was put in the first slot, whatever its closing time.
        assets = {name: scale.flattened() for name, scale in assets.items()}
    state = ScalingState(half_life=half_life, timezone=bars.calendar.timezone, assets=assets)
    return replace(returns, values=values), state
