"""From the tick kernel's records, one for each symbol and bar, to `Bars`."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import Calendar
from tailedge.core.fields import blank
from tailedge.core.notices import Doubt
from tailedge.core.time import different
from tailedge.feeds.files.limits import NO_PRICE, check_grid, plausible_limits
from tailedge.feeds.ticks._kernel import LATEST, REACH

Records = NDArray[Any]


def assemble(
    pieces: Sequence[Records], symbols: tuple[str, ...], bar: timedelta, calendar: Calendar, *, late: bool
) -> Bars:
    """The pieces are laid out one by one, since a year of them joined would double the memory."""
    times = different(np.concatenate([different(piece["time"]) for piece in pieces]))
    check_grid(len(times), len(symbols), len(_fields(pieces[-1], late=late)))
    matrices: dict[str, Any] = {}
    for piece in pieces:
        cells = times.searchsorted(piece["time"]) * len(symbols) + piece["symbol"]
        for name, values in _fields(piece, late=late).items():
            if name not in matrices:
                matrices[name] = blank(name, (len(times), len(symbols)))
            matrices[name].reshape(-1)[cells] = values
    return Bars(times, symbols, bar=bar, calendar=calendar, **matrices)


def _fields(records: Records, *, late: bool) -> dict[str, NDArray[Any]]:
    """The values of each field that the bars have."""
    found = {"close": records["close"]}
    if not len(records):
        return found
    # A quiet bar had no tick, so it opens and stays at the price that it keeps.
    quiet = np.isnan(records["open"])
    found |= {name: np.where(quiet, records["close"], records[name]) for name in ("open", "high", "low")}
    # One side of a locked market still brings the other, as NaN.
    if not (np.isnan(records["bid"]) & np.isnan(records["ask"])).all():
        found |= {
            name: records[name] for name in ("bid", "ask", *("late_bid", "late_ask", "late_age") * late)
        }
    if (reached := np.fmax(records["hit_price"], records["lift_price"]) > 0).any():
        found |= {name: np.where(reached, records[name], np.nan) for name in REACH}
    found |= {name: records[name] for name in ("roll", "suspended") if records[name].any()}
    given = {"volume": records["volume"], **dict(zip(LATEST, records["latest"].T, strict=True))}
    for name, values in (given | plausible_limits(given, records["close"])).items():
        if (known := (values >= 0) & (values < NO_PRICE)).any():
            found[name] = np.where(known, values, np.nan)
    return found


def left_out_warnings(counts: Mapping[str, int], calendar: Calendar) -> Iterator[str]:
    # Every real file has a few settlement snapshots; only a larger share says that something is wrong.
    if counts["outside"] > max(0.01 * counts["ticks"], 10) and not calendar.name.endswith("-day"):
        yield Doubt(
            "ticks out of hours",
            "{outside:,} of {ticks:,} ticks lie outside the sessions of {calendar} and were left out. Check "
            "data.timezone and data.calendar.",
        )(outside=counts["outside"], ticks=counts["ticks"], calendar=calendar.name)
    if counts["unpriced"] > 0.01 * counts["ticks"]:
        yield Doubt(
            "ticks without a price",
            "{unpriced:,} of {ticks:,} ticks have no price above zero, or only a bid above their ask, and "
            "were left out. If the feed has no such ticks, check data.columns.",
        )(unpriced=counts["unpriced"], ticks=counts["ticks"])
    if counts["late"] > 0.001 * counts["ticks"]:
        yield Doubt(
            "late ticks",
            "{late:,} of {ticks:,} ticks came after later ticks of the same symbol and were left out. Sort "
            "each symbol's ticks by time, and remove files that overlap.",
        )(late=counts["late"], ticks=counts["ticks"])
