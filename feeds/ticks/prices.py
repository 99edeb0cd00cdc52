"""The prices that stood at any moments, from one more pass over the tick files."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from tailedge.core.bars import Bars, Floats
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.time import Times, nanoseconds
from tailedge.errors import DataError
from tailedge.feeds.cache.session import open_cache
from tailedge.feeds.clean._rolls import apply_rolls
from tailedge.feeds.clean.selection import wanted_symbols
from tailedge.feeds.entries import load_entries
from tailedge.feeds.files.request import Request
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.ticks._probe import TickProbe


def tick_prices_at(
    settings: DataSettings, times: Mapping[str, Times], progress: Progress = silent
) -> dict[str, Floats]:
    """For each symbol, the mid, or else the last trade, that stood at each of its times.

    A tick stands from just after its stamp, so at a bar's close the price is that bar's `close`. It is NaN
    where no tick of that session stands, or none newer than `data.quiet`, and for symbols read from bars.
    Prices are as traded: corporate actions do not scale them. The times may come in any order.

    Without the cache this reads every file again, so ask `Bars.from_ticks` first.
    """
    with open_cache(settings, progress) as cache:
        find = partial(
            _find_prices, Request(settings, wanted_symbols(settings), progress, cache=cache), times
        )
        # Filed under one name, so that each backtest's answer replaces the last.
        return cache.whole("tick prices", find, detail=dict(times)) if cache else find()


def _find_prices(request: Request, times: Mapping[str, Times]) -> dict[str, Floats]:
    settings, asked = request.settings, {name: np.unique(at) for name, at in times.items()}
    probe = TickProbe(asked, nanoseconds(settings.quiet), by_product=settings.rolls == "continuous")
    found = {name: np.full(len(at), np.nan) for name, at in probe.times.items()}
    for loaded in load_entries(replace(request, probe=probe)):
        for part in filter(len, loaded.parts):
            series = _with_sources(part, settings)
            assert series.late_bid is not None
            for symbol, sources in zip(series.symbols, series.late_bid.T, strict=True):
                name, rows = loaded.prefix + symbol, np.flatnonzero(sources >= 0)
                if name not in found or not len(rows):
                    continue
                # A contract changes only between sessions, so the bar that holds a time names its contract.
                holding = rows[series.times[rows].searchsorted(probe.times[name]).clip(max=len(rows) - 1)]
                for column in np.unique(sources[holding]):
                    if (prices := probe.prices.get((name, part.symbols[int(column)]))) is not None:
                        np.copyto(found[name], prices, where=(sources[holding] == column) & (prices > 0))
    return {name: found[name][probe.times[name].searchsorted(at)] for name, at in times.items()}


def _with_sources(bars: Bars, settings: DataSettings) -> Bars:
    """The series made from the bars, where `late_bid` holds the column of the bars that each came from."""
    columns = np.broadcast_to(np.arange(len(bars.symbols), dtype=float), bars.close.shape)
    marked = replace(bars, late_bid=columns)
    if settings.rolls == "continuous":
        with suppress(DataError):  # The dated contracts may all be in other files.
            return apply_rolls(marked, "continuous")
    return marked
