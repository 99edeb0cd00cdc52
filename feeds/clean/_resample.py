"""Fit bars to their sessions, make them coarser, and join bars that came in different lengths."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Flags, Indices, matrices
from tailedge.core.fields import FIELDS, blank
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, Times, format_duration, format_time, to_timedelta
from tailedge.errors import DataError

# A close older than this share of its bar would show a move one bar late.
_FRESH = 0.1
_STEPS = ("roll", "share_ratio", "scale_jump", "funding_rate")  # These speak of the step from the bar before.
_REDUCERS: dict[str, np.ufunc] = {"max": np.fmax, "min": np.fmin, "any": np.logical_or}


def fit_sessions(bars: Bars, *, drop: bool, quietly: bool = False) -> Bars:
    """End each bar that a break cut short at its session's close, and count or drop those outside."""
    if bars.bar_ns >= DAY or bars.calendar.always_open:
        return bars
    calendar, parts, outside, first, changed = bars.calendar, [], 0, [], False
    auctions = 0
    for columns in calendar.group(bars.symbols):
        symbol = bars.symbols[columns[0]]
        closes = calendar.clip_closes(symbol, bars.times, bars.bar_ns)
        held = calendar.holds(symbol, closes)
        strays = ~np.isnan(bars.close[~held][:, columns])
        outside += int(strays.sum())
        if strays.any() and (closes == calendar.session_closes(symbol, closes))[held].any():
            auctions += int(strays[calendar.holds(symbol, closes[~held] + 1)].sum())
        first += bars.times[~held][strays.any(axis=1)][:1].tolist()
        moved = not np.isnan(bars.close[closes != bars.times][:, columns]).all()
        changed |= moved or (drop and bool(strays.any()))
        parts.append((columns, np.maximum.accumulate(closes), held | (not drop)))
    warnings = bars.warnings
    if outside:
        total = np.count_nonzero(~np.isnan(bars.close))
        where = f"the sessions of {calendar.name}, the first at {format_time(min(first), calendar.timezone)}"
        advice = "Check data.timezone, data.stamp and data.calendar."
        if auctions == outside:
            advice = "They close as a session opens, as its auction does. If they are none, check data.stamp."
        if drop and outside == total:
            raise DataError(f"All {total:,} bars lie outside {where}. {advice}")
        if not quietly:
            kind = Doubt(
                "bars out of hours", "{count:,} of {total:,} bars lie outside {where}. They {fate}. {advice}"
            )
            fate = "were left out" if drop else "give no returns"
            warnings += (kind(count=outside, total=total, where=where, fate=fate, advice=advice),)
    if changed:
        bars = overlay([_merge_rows(_columns(bars, columns), ends, keep) for columns, ends, keep in parts])
    return replace(bars, warnings=warnings)


def resample(bars: Bars, bar: int) -> Bars:
    """Coarser bars on the clock's grid, each cut short by its session's end. Daily ones are trading days.

    A last bar that the data does not finish is left out.
    """
    if bar == bars.bar_ns:
        return bars
    if bar >= DAY:
        ends = np.repeat(bars.times[bars.day_starts[1:] - 1], np.diff(bars.day_starts))
        coarse = _merge_rows(bars, ends, ends < ends[-1] + _ends_its_day(bars))
    else:
        if np.mean(bars.times % bars.bar_ns != 0) > 0.5:
            raise DataError(
                f"The {format_duration(bars.bar)} bars close off the clock's grid, as at "
                f"{format_time(int(bars.times[0]), bars.calendar.timezone)}, so they do not add up to "
                f"bars of {format_duration(bar)}. Remove data.bar, or export finer bars."
            )
        parts = []
        for columns in bars.calendar.group(bars.symbols):
            ends = np.minimum(bars.times + -bars.times % bar, bars.session_closes(columns[0]))
            keep = ends <= bars.times[-1]
            parts.append(_merge_rows(_columns(bars, columns), ends, keep, int(_FRESH * bar)))
        coarse = overlay(parts)
    return replace(coarse, bar=to_timedelta(bar), warnings=bars.warnings)


def common_bar(parts: Sequence[Bars], wanted: int | None) -> tuple[int, list[Bars], list[str]]:
    """The length to use, the parts that can give it with the closest first, and any warning."""
    finest: dict[str, int] = {}
    for part in sorted(parts, key=lambda part: -part.bar_ns):
        finest |= dict.fromkeys(part.symbols, part.bar_ns)
    bar = wanted or max(finest.values())
    usable = sorted((p for p in parts if bar % p.bar_ns == 0 or bar == DAY), key=lambda p: -p.bar_ns)
    if lost := sorted(finest.keys() - {symbol for part in usable for symbol in part.symbols}):
        own = format_duration(finest[lost[0]])
        raise DataError(
            f"{listed(lost)}: bars of {own} cannot be made into bars of {format_duration(bar)}. "
            f"Set data.bar to a multiple of {own}, or leave them out with data.symbols."
        )
    lengths = [format_duration(length) for length in sorted({part.bar_ns for part in parts})]
    if wanted or len(lengths) == 1:
        return bar, usable, []
    warning = Doubt(
        "several bar lengths",
        "The files hold bars of {lengths}. Bars of {bar} are used, the finest that every symbol has. Choose "
        "with data.bar, data.path or data.symbols.",
    )(lengths=" and ".join(lengths), bar=format_duration(bar))
    return bar, usable, [warning]


def overlay(parts: Sequence[Bars]) -> Bars:
    """All the parts on one grid. Where two have the same bar, the earlier part's stands."""
    if len(parts) == 1:
        return parts[0]
    times = np.unique(np.concatenate([part.times for part in parts]))
    symbols = tuple(sorted({symbol for part in parts for symbol in part.symbols}))
    shape = (len(times), len(symbols))
    joined: dict[str, Any] = {name: blank(name, shape) for part in parts for name in matrices(part)}
    for part in reversed(parts):
        columns = np.array([symbols.index(symbol) for symbol in part.symbols], dtype=np.intp)
        block = np.ix_(times.searchsorted(part.times), columns)
        present = ~np.isnan(part.close)
        own = matrices(part)
        for name, matrix in joined.items():
            matrix[block] = np.where(present, own.get(name, blank(name, 1)), matrix[block])
    warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
    terms = agreed_terms(item for part in parts for item in part.terms.items())
    return replace(parts[0], times=times, symbols=symbols, warnings=warnings, terms=terms, **joined)


LAPSES = "lapses"
"""The term that says from when a symbol's turnovers no longer bear out its ratio."""


def agreed_terms(sources: Iterable[tuple[str, Mapping[str, Any]]]) -> dict[str, dict[str, Any]]:
    """Each symbol's terms, from several sources. Of two fees the higher holds, and else neither."""
    found: dict[str, dict[str, Any]] = {}
    differing = set()
    for symbol, terms in sources:
        for name, value in terms.items():
            first = found.setdefault(symbol, {}).setdefault(name, value)
            if name == "fee_bps":
                found[symbol][name] = max(first, value)
            elif name == LAPSES:
                found[symbol][name] = min(first, value)
            elif first != value and not (name.endswith("_ratio") and abs(first / value - 1) < 0.05):
                differing.add((symbol, name))
    for symbol, name in differing:
        del found[symbol][name]
    return found


def _columns(bars: Bars, columns: list[int]) -> Bars:
    return bars if len(columns) == len(bars.symbols) else bars.select([bars.symbols[at] for at in columns])


def _merge_rows(bars: Bars, ends: Times, keep: Flags, freshness: int | None = None) -> Bars:
    """Join the kept rows that share an end. A bar whose last price is older than `freshness` is a hole."""
    if not keep.all():
        kept = keep[:, None] & ~np.isnan(bars.close)
        steps, had = matrices(bars, _STEPS).items(), ~np.isnan(bars.close)
        bars = replace(bars, **{name: _carried(name, marks, had, kept) for name, marks in steps})
        bars, ends = replace(bars, times=bars.times[keep], **bars._take(keep)), ends[keep]
    if not len(bars):
        return bars
    starts = np.flatnonzero(np.append(True, ends[1:] != ends[:-1]))
    present = ~np.isnan(bars.close)
    rows = np.arange(len(bars), dtype=np.int32)[:, None]
    last = np.maximum.reduceat(np.where(present, rows, -1), starts)
    exists = had = last >= 0
    if freshness is not None:
        exists = had & (ends[starts, None] - bars.times[last] <= freshness)
    merged: dict[str, Any] = {}
    for name, matrix in matrices(_on_closing_scale(bars, starts)).items():
        merge = FIELDS[name].merge
        if FIELDS[name].kind == "rate":
            values = np.add.reduceat(np.where(present, matrix, 0), starts)  # Unknown if any part is.
        elif merge == "sum":
            counted = np.logical_or.reduceat(~np.isnan(matrix), starts)
            values = np.where(counted, np.add.reduceat(np.nan_to_num(matrix), starts), np.nan)
        elif merge == "product":
            values = np.multiply.reduceat(np.nan_to_num(matrix, nan=1.0), starts)
            values[~np.logical_or.reduceat(matrix > 0, starts)] = np.nan
        elif merge == "first":
            first = np.minimum.reduceat(np.where(present, rows, len(bars) - 1), starts)
            values = np.take_along_axis(matrix, first, axis=0)
        elif merge == "last":
            values = np.take_along_axis(matrix, last, axis=0)
        else:
            values = _REDUCERS[merge].reduceat(matrix, starts)
        merged[name] = (
            _carried(name, values, had, exists)
            if name in _STEPS
            else np.where(exists, values, blank(name, 1))
        )
    return replace(bars, times=ends[starts], **merged)


def _on_closing_scale(bars: Bars, starts: Indices) -> Bars:
    """The bars, with those before a split within one longer bar put on the scale after it."""
    if bars.share_ratio is None:
        return bars
    shares = np.nancumprod(bars.share_ratio, axis=0)
    lengths = np.diff(starts, append=len(bars))
    scale = shares / np.repeat(shares[starts + lengths - 1], lengths, axis=0)
    powers = {name: {"price": 1, "size": -1}.get(FIELDS[name].kind) for name in matrices(bars)}
    scaled: dict[str, Any] = {name: getattr(bars, name) * scale**by for name, by in powers.items() if by}
    return replace(bars, **scaled)


def _carried(name: str, marks: NDArray[Any], had: Flags, exists: Flags) -> Any:
    """A roll, ratio or rate on a bar that is left out, or is a hole, moves to the symbol's next bar."""
    if FIELDS[name].kind == "rate":
        sums = np.full(marks.shape, np.nan)
        for own, rates, kept in zip(sums.T, np.where(had, marks, 0).T, exists.T, strict=True):
            own[kept] = np.bincount(np.cumsum(kept) - kept, rates)[: kept.sum()]
        return sums
    flags = marks.dtype == np.bool_
    if not (lost := (marks if flags else marks > 0) & ~exists).any():
        return marks
    carried = np.where(lost, False if flags else np.nan, marks)
    for column in np.flatnonzero(lost.any(axis=0)):
        rows, bars = np.flatnonzero(lost[:, column]), np.flatnonzero(exists[:, column])
        for row, at in zip(rows, bars.searchsorted(rows), strict=True):
            for cell in ((after, column) for after in bars[at : at + 1]):
                carried[cell] = flags or np.nanprod([carried[cell], marks[row, column]])
    return carried


def _ends_its_day(bars: Bars) -> bool:
    last = int(bars.times[-1])
    symbols = [symbol for symbol, close in zip(bars.symbols, bars.close[-1], strict=True) if close > 0]
    resumes = [
        min(max(bars.calendar.session_at(symbol, last + 1)[0], last), last + 30 * DAY) for symbol in symbols
    ]
    return bool((bars.calendar.trading_days(np.sort(resumes) + 1) > bars.days[-1]).all())
