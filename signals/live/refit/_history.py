"""The bars known up to some moment: the files of `data`, joined with the recording."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from time import time_ns
from typing import Any

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Bars, MarketBar, matrices
from tailedge.core.fields import STORED, blank
from tailedge.core.mixed_rows import last_closes
from tailedge.core.time import format_duration
from tailedge.errors import DataError
from tailedge.execution.guards.price_guard import screen_bars
from tailedge.feeds.files.search import NoFilesError, find_sources
from tailedge.feeds.habits import Habits, teach
from tailedge.feeds.read import read_bars
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import log_event
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.recording import Recording, write_block
from tailedge.strategies.settings import BUILT_IN

_DAYS_OF_HABITS = 60


def read_history(setup: Setup) -> Bars | None:
    """The days of `data` before the feed's first, which may be none; None if there are no files yet."""
    # One path may name the recording, or a download still to come. The others count meanwhile.
    paths = tuple(filter(has_files, setup.data.path))
    if not paths and setup.data.simulate is None:
        return None
    data = setup.data.model_copy(update={"path": paths})
    bars = read_bars(data, latency_ms=setup.execution.judged_latency_ms)
    if setup.feed_start is None:
        return bars
    return bars.rows(stop=int(np.searchsorted(bars.days, np.datetime64(setup.feed_start))))


def has_files(path: PathLike[str]) -> bool:
    try:
        return bool(find_sources([path]))
    except NoFilesError:
        return False


def known_bars(
    setup: Setup, history: Bars | None, *, until: int | None = None, days: int | None = None
) -> Bars | None:
    """The last `days` trading days of bars that close no later than `until`; None if there are none.

    The recording's values count, since they are what the engine saw, and the files give those that it
    lacks. Impossible prices are taken out, as they were for the engine.
    """
    # One day more, so that the window's first prices have something to be judged by.
    if (bars := _raw_bars(setup, history, until, days and days + 1)) is None:
        return None
    if ratio := setup.risk.price_ratio:
        bars, _ = screen_bars(bars, ratio)
    return _last_days(bars, None, days)


def _raw_bars(setup: Setup, history: Bars | None, until: int | None, days: int | None) -> Bars | None:
    files = _last_days(history, until, days) if history is not None else None
    with setup.state.read_journal() as journal:
        journal.freeze()
        if not (market := Market.of(journal)):
            return files or None
        if history is not None:
            check_bar(setup, market, history.bar_ns)
        blocks = Recording(setup.state.recording, journal, market, _pass_over).blocks(days=days, until=until)
        from_feed = [bars for block in blocks if (bars := _last_days(block, until, None))]
    if not from_feed:
        # Not joined, which would drop the late quotes of bars built from ticks.
        return replace(files, calendar=market.calendar) if files else None
    bars = recorded = _join(from_feed, market)
    if files:
        bars = _join([files, recorded], market)
        _count_actions_once(bars, files, recorded)
    return _last_days(bars, None, days)


def training_bars(setup: Setup, until: int | None) -> Bars | None:
    """The last training window. A day that is still running is left out, or minutes might pass for a day."""
    until = time_ns() if until is None else min(until, time_ns())
    bars = known_bars(setup, read_history(setup), until=until, days=setup.window and setup.window + 1)
    if bars is None:
        return None
    if bars.days[-1] == Market(bars.bar, bars.calendar).open_day(bars.symbols, until):
        bars = bars.rows(stop=int(bars.day_starts[-2]))
    return _last_days(bars, None, setup.window) if len(bars) else None


def _pass_over(path: Path) -> None:
    log_event("warning", f"{path} is damaged, and its bars are left out. Restore it from a backup.")


def latest_bars(setup: Setup, history: Bars | None, until: int | None) -> Bars | None:
    """The last two trading days that are known; the files' if the recording cannot be read."""
    try:
        return known_bars(setup, history, until=until, days=2)
    except DataError:
        return history


def check_bar(setup: Setup, recorded: Market, bar: int) -> None:
    if format_duration(bar) != format_duration(recorded.bar):
        raise DataError(
            f"{setup.live.state} holds {format_duration(recorded.bar)} bars, and `data` gives "
            f"{format_duration(bar)} bars. Set data.bar to match, or give live.state a new folder."
        )


def warm_up_bars(setup: Setup, history: Bars | None, symbols: tuple[str, ...], first: int) -> bytes | None:
    """The bars that a new engine sees before the close `first`, as Parquet; None if there are none."""
    built_in = setup.strategy.name in BUILT_IN
    # One market's last close may lie a long weekend before another's.
    days = 5 if history is not None and history.calendar.is_mixed else 1
    bars = known_bars(setup, history, until=first - 1, days=days if built_in else setup.window)
    if bars is None:
        return None
    buffer = pa.BufferOutputStream()
    write_block(
        _join([last_closes(bars) if built_in else bars], Market(bars.bar, bars.calendar), symbols), buffer
    )
    return bytes(buffer.getvalue())


def habits_before(setup: Setup, history: Bars | None, first: MarketBar) -> Habits | None:
    """How the bars before this one were recorded; None if there are none."""
    bars = known_bars(setup, history, until=first.time - 1, days=max(setup.window or 0, _DAYS_OF_HABITS))
    if bars is None:
        return None
    list(teach(habits := Habits(), _join([bars], Market(bars.bar, bars.calendar), first.symbols)))
    return habits


def _last_days(bars: Bars, until: int | None, days: int | None) -> Bars:
    if until is not None:
        bars = bars.rows(stop=int(np.searchsorted(bars.times, until, side="right")))
    if days is None or len(bars.day_starts) - 1 <= days:
        return bars
    return bars.rows(int(bars.day_starts[-days - 1]))


def _join(blocks: Sequence[Bars], market: Market, symbols: tuple[str, ...] | None = None) -> Bars:
    """Each value comes from the last block that has it."""
    symbols = symbols or tuple(sorted({symbol for block in blocks for symbol in block.symbols}))
    position = {symbol: column for column, symbol in enumerate(symbols)}
    times = np.unique(np.concatenate([block.times for block in blocks]))
    names = {name for block in blocks for name in matrices(block, STORED)}
    values: dict[str, Any] = {name: blank(name, (len(times), len(symbols))) for name in names}
    for block in blocks:
        rows = np.searchsorted(times, block.times)
        kept = [column for column, symbol in enumerate(block.symbols) if symbol in position]
        cells = np.ix_(rows, np.array([position[block.symbols[column]] for column in kept], dtype=np.intp))
        for name, matrix in matrices(block, STORED).items():
            given = matrix[:, kept]
            known = given if given.dtype == np.bool_ else ~np.isnan(given)
            values[name][cells] = np.where(known, given, values[name][cells])
    market = replace(market, simulated=any(block.simulated for block in blocks))
    terms = {symbol: own for block in blocks for symbol, own in block.terms.items()}
    return Bars(times, symbols, **vars(market), **values, terms=terms)


def _count_actions_once(joined: Bars, files: Bars, recorded: Bars) -> None:
    """A source that lacks the bar of a split marks its own next bar, by when the other has marked it."""
    if joined.share_ratio is None or files.share_ratio is None or recorded.share_ratio is None:
        return
    for row, column in np.argwhere(~np.isnan(joined.share_ratio)).tolist():
        time, symbol, ratios = joined.times[row], joined.symbols[column], joined.share_ratio[:, column]
        for source in (recorded, files):
            if source.share_ratio is None or symbol not in source.symbols:
                continue
            own = source.symbols.index(symbol)
            if time in source.times[~np.isnan(source.share_ratio[:, own])]:
                before = source.times[(source.times < time) & (source.close[:, own] > 0)]
                since = joined.times.searchsorted(before[-1], "right") if len(before) else row
                ratios[row] /= np.nanprod(ratios[since:row])
                break
