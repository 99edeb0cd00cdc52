"""From a config's `data` section, or a DataFrame, to bars."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars, by_market
from tailedge.core.calendars.holidays import probable_holidays
from tailedge.core.calendars.infer import futures_by_name
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.notices import Doubt, Notice
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, format_duration, nanoseconds
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.cache.session import open_cache
from tailedge.feeds.clean._funding import with_funding
from tailedge.feeds.clean._markets import at_own_closes, into_markets, join_markets
from tailedge.feeds.clean._quality import Quality, SymbolQuality, assess
from tailedge.feeds.clean._resample import common_bar, fit_sessions, overlay, resample
from tailedge.feeds.clean._rolls import roll_markets
from tailedge.feeds.clean._scale_jumps import Scaler, without_jumps
from tailedge.feeds.clean.selection import (
    SymbolFilter,
    before,
    between,
    trading_days,
    wanted_symbols,
    without_empty,
)
from tailedge.feeds.entries import load_entries
from tailedge.feeds.files.description import BY_ROWS, Description, Events, Group, Layout, Reason
from tailedge.feeds.files.detect.columns import detect_columns
from tailedge.feeds.files.detect.layouts import LAYOUTS
from tailedge.feeds.files.formats.columnar import Frames, open_frames
from tailedge.feeds.files.load import FileReport, Loaded, load_tables
from tailedge.feeds.files.read.terms import standing_terms
from tailedge.feeds.files.request import Request
from tailedge.feeds.holdout import Holdout
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.simulate import simulate_market

__all__ = ["FileReport", "Reading", "bars_from_frame", "read_bars", "read_data"]


@dataclass(frozen=True)
class Reading:
    """Bars, with how each file was read and what the checks found."""

    bars: Bars
    files: tuple[FileReport, ...]
    quality: Quality
    held_out: int = 0
    """How many trading days were left out at the end."""


_CACHED_KINDS = (
    *(Reading, Bars, FileReport, Quality, SymbolQuality, Description, Layout, Group, Events, Reason),
    *(layout.bears_out for layout in LAYOUTS if layout.bears_out),
)


def read_bars(
    settings: DataSettings,
    *,
    latency_ms: float | None = None,
    holdout: Holdout | None = None,
    progress: Progress = silent,
) -> Bars:
    """Read, or simulate, the bars that a config's `data` section describes.

    Parameters
    ----------
    latency_ms
        With ticks, also record the quotes that stood this long after each close.
    holdout
        The last days to leave out, before anything is checked or adjusted.

    Examples
    --------
    >>> read_bars(DataSettings(simulate={"assets": 2, "days": 1, "pairs": 0}, bar="5m"))
    <45 simulated bars of 0:05:00 for 2 symbols>
    """
    return read_data(settings, latency_ms=latency_ms, holdout=holdout, progress=progress).bars


def read_data(
    settings: DataSettings,
    *,
    latency_ms: float | None = None,
    holdout: Holdout | None = None,
    progress: Progress = silent,
) -> Reading:
    """`read_bars`, with the account of it that `tailedge data` prints."""
    wanted = wanted_symbols(settings)
    if settings.simulate is not None:
        bars = simulate_market(settings.simulate, progress=progress).bars
        if settings.symbols:
            bars = bars.select([symbol for symbol in bars.symbols if wanted(symbol)])
        return _finish([Loaded([bars], [], Counter(), settings)], settings, wanted, holdout)
    if not settings.path:
        raise ConfigError("data names no bars. Set data.path to your files, or data.simulate to try it out.")
    try:
        with open_cache(settings, progress) as cache:

            def read() -> Reading:
                entries = load_entries(Request(settings, wanted, progress, latency_ms, cache))
                return _finish(entries, settings, wanted, holdout)

            asked = ["bars", latency_ms or None, repr(holdout)]
            return cache.whole(asked, read, _CACHED_KINDS) if cache else read()
    except MemoryError:
        raise DataError(
            f"{settings.path[0]} does not fit in memory. Name fewer files in data.path, or set data.symbols."
        ) from None


def bars_from_frame(
    frame: pd.DataFrame, settings: DataSettings | None = None, *, latency_ms: float | None = None
) -> Bars:
    """Bars from a long or a wide DataFrame, read as a file with the same columns would be.

    Parameters
    ----------
    frame
        Rows of time, symbol and close, or one column of prices for each symbol. The index may hold the times.
    settings
        The zone, stamp, calendar and so on. Its `path` is not used.
    latency_ms
        As for `read_bars`.

    Examples
    --------
    >>> times = pd.date_range("2024-03-01 00:01", periods=3, freq="min", tz="UTC")
    >>> bars_from_frame(pd.DataFrame({"A": [10, 11, 12], "B": [5, 4, 5]}, index=times))
    <3 bars of 0:01:00 for 2 symbols>
    """
    return read_frames(frame, settings or DataSettings(), latency_ms).bars


def read_frames(
    frames: Frames, settings: DataSettings, latency_ms: float | None, holdout: Holdout | None = None
) -> Reading:
    """The frames of a mapping are read as files that are named by its keys."""
    settings = settings.model_copy(update={"path": ()})
    wanted = wanted_symbols(settings)
    tables = {table: detect_columns(table, settings.columns) for table in open_frames(frames)}
    loaded = load_tables(tables, Request(settings, wanted, latency_ms=latency_ms))
    return _finish([loaded], settings, wanted, holdout)


def _finish(
    entries: Sequence[Loaded], settings: DataSettings, wanted: SymbolFilter, holdout: Holdout | None
) -> Reading:
    wanted.check()
    files = tuple(file for loaded in entries for file in loaded.files)
    fitted = at_own_closes([(part, loaded) for loaded in entries for part in _in_sessions(loaded)])
    held = _held_out([part for part, _ in fitted], settings, holdout) if holdout else []
    if held:
        fitted = [(seen, loaded) for part, loaded in fitted if len(seen := before(part, held[0]))]
    markets = into_markets([(part, loaded.prefix) for part, loaded in fitted])
    if not markets:
        raise DataError(
            f"{files[0].name} gives no bars: its rows have no price, or its ticks lie outside the "
            "sessions. Check data.columns, data.timezone and data.calendar."
        )
    parts = [part for market in markets for part in market.parts]
    bar, usable, lengths = common_bar(parts, nanoseconds(settings.bar) if settings.bar else None)
    # A simulated market has no splits, and a table of returns has allowed for its own.
    scaler = Scaler(
        settings, adjusted=settings.adjusted or all(file.description.values != "prices" for file in files)
    )
    resampled = [
        _at_length([scaler.scale(part) for part in usable if part in market.parts], bar) for market in markets
    ]
    # A column that is known to be the day's running total stands still only when nothing trades.
    if not all(
        f.description.ticks == "cumulative" and f.description.reasons.get("ticks") != BY_ROWS for f in files
    ):
        resampled = list(map(_without_false_volume, resampled))
    bars = with_funding(join_markets(markets, roll_markets(resampled, settings.rolls)), settings)
    bars = without_empty(between(without_jumps(bars, bars.roll), settings.start, settings.end))
    quality = assess(bars, sum((loaded.duplicates for loaded in entries), Counter[str]()))
    warnings = (
        *(warning for loaded in entries for warning in loaded.warnings),
        *_file_warnings(files),
        *lengths,
        *bars.warnings,
        *scaler.warnings(bars),
        *bars.calendar.warnings(bars.symbols, int(bars.times[0]), int(bars.times[-1])),
        *probable_holidays(bars),
        *quality.warnings,
    )
    from_ticks = any(file.description.ticks for file in files)
    last = bars.times.item(-1)
    terms = {name: own for name in bars.symbols if (own := standing_terms(bars.terms.get(name, {}), last))}
    bars = replace(bars, warnings=tuple(dict.fromkeys(warnings)), from_ticks=from_ticks, terms=terms)
    return Reading(bars, files, quality, len(held))


def _held_out(parts: Sequence[Bars], settings: DataSettings, holdout: Holdout) -> list[date]:
    known = {day for part in parts for day in trading_days(part)}
    days = sorted(day for day in known if (settings.start or day) <= day <= (settings.end or day))
    return days and days[holdout.start(days) :]


def _in_sessions(loaded: Loaded) -> Iterator[Bars]:
    """The bars of each length and market, fitted to that market's sessions."""
    setting = loaded.settings.calendar
    # Hours that were only inferred are no ground for dropping a bar.
    drop = setting.name != "infer"
    for whole in filter(len, map(without_empty, loaded.parts)):
        for *_, part in by_market(whole):
            doubts = () if drop else _hours_unlike_names(part)
            doubted = replace(part, warnings=(*doubts, *part.warnings))
            yield fit_sessions(doubted, drop=drop, quietly=setting.day_only)


def _at_length(parts: Sequence[Bars], bar: int) -> Bars:
    bars = without_empty(overlay([resample(part, bar) for part in parts]))
    if not len(bars):
        raise DataError(f"The data does not fill one bar of {format_duration(bar)}. Set a shorter data.bar.")
    return bars


def _hours_unlike_names(bars: Bars) -> Iterator[str]:
    if bars.bar_ns < DAY and not bars.calendar.name.startswith("china") and futures_by_name(bars.symbols):
        yield Doubt(
            "hours unlike the names",
            "The symbols are those of Chinese futures, but the times do not fit their hours, so the trading "
            "days may be wrong. Check data.timezone and data.stamp, or set data.calendar.",
        )()


def _without_false_volume(bars: Bars) -> Bars:
    """Currency files write 0 for a volume that is unknown, which must not read as a market with no trades."""
    if bars.volume is None:
        return bars
    doubtful = np.flatnonzero(~(bars.volume[:2000] > 0).any(axis=0))
    prices, volumes = bars.close[:, doubtful], bars.volume[:, doubtful]
    unknown = doubtful[~(volumes > 0).any(axis=0) & (np.fmax.reduce(prices) > np.fmin.reduce(prices))]
    if len(unknown) == len(bars.symbols):
        return replace(bars, volume=None)
    bars.volume[:, unknown] = np.nan
    return bars


def _file_warnings(files: Sequence[FileReport]) -> Iterator[Notice]:
    """One warning for all the files that share it."""
    names: dict[Notice, list[str]] = {}
    for file in files:
        for warning in file.warnings:
            names.setdefault(warning, []).append(file.name)
    for warning, shared in names.items():
        yield warning if warning.place else warning.at(listed(shared, 3))
