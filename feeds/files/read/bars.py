"""Bar files to `Bars`: move each stamp to its close, fill the grid, and compound any returns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import Calendar
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, HOUR, Times, format_time, from_local, to_local
from tailedge.errors import DataError
from tailedge.feeds.clean._actions import apply_actions
from tailedge.feeds.clean._funding import settle_column
from tailedge.feeds.files.action_columns import take_actions
from tailedge.feeds.files.description import BEIJING, FIRST_PRICE
from tailedge.feeds.files.detect.layouts import TAILEDGE
from tailedge.feeds.files.parse.clock import in_utc, with_calendar_dates
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.read.grid import fill_grid
from tailedge.feeds.files.read.quotes import join_sides, with_asks
from tailedge.feeds.files.read.terms import take_terms
from tailedge.feeds.files.request import Request

_UNSHOWN = Doubt(
    "dividends that do not show",
    "The files give dividends or adjustments that their prices do not show: {actions:4}. Those were not "
    "applied. If one was paid, list its right amount in data.actions.",
)
_SUMMED = Doubt(
    "funding beside long bars",
    "A bar's funding rate is taken as the sum of its settlements. If it is only one of them, too little is "
    "charged: name a table of settlements in data.funding.",
)


def read_bar_files(files: Sequence[ParsedFile], request: Request, duplicates: Counter[str]) -> Iterator[Bars]:
    """One Bars for each bar length. `duplicates` counts dropped rows."""
    for bar in sorted({file.description.bar for file in files}):
        alike = [_at_closes(file, request) for file in files if file.description.bar == bar]
        alike = list(map(_quoted, with_asks(alike)))
        terms, actions = take_terms(alike), take_actions(alike)
        bars = _compound(fill_grid(alike, request, duplicates), alike[0].description.values)
        bars, unshown = apply_actions(bars, actions)
        rated = [file for file in alike if any("funding_rate" in g.fields for g in file.description.groups)]
        if not all(file.table.metadata for file in rated):
            at_open = any(file.description.stamp == "open" for file in rated)
            bars = settle_column(bars, listed([file.table.name for file in rated], 2), at_open=at_open)
        # A split or a factor that does not show is no news: many vendors list them beside adjusted prices.
        news = (one for one in unshown if one.as_traded and one.kind in ("dividend", "adjustment"))
        kept = (one for one in news if request.window[0] <= one.time <= request.window[1])
        named = [f"{one.symbol} ({format_time(one.time - 1, request.zone)[:10]})" for one in kept]
        warnings = [_UNSHOWN(actions=named)] if named else []
        if bar > 8 * HOUR and any(file.description.layout is not TAILEDGE for file in rated):
            warnings.append(_SUMMED())
        yield replace(bars, warnings=tuple(warnings), terms=terms)


def _quoted(file: ParsedFile) -> ParsedFile:
    if file.asks is None:
        return file
    batch = join_sides(file, file.batches, file.asks.batches)
    return replace(file, batches=[batch]).restamped(batch.stamps)


def _at_closes(file: ParsedFile, request: Request) -> ParsedFile:
    """The file with each stamp moved to its bar's close in UTC."""
    file, description = with_calendar_dates(file), file.description
    if description.stamp == "date":
        return file.converted(_day_closes(file, description.zone or request.zone, request.calendar))
    file = in_utc(file)
    return file.converted(file.stamps + description.bar) if description.stamp == "open" else file


def _day_closes(file: ParsedFile, zone: str, calendar: Calendar | None) -> Times:
    """A daily bar closes with its day's last session, or at midnight where the hours are not known."""
    days = (to_local(file.stamps, zone) if file.absolute else file.stamps) // DAY
    weekdays = np.is_busday(days.astype("datetime64[D]")).all()
    found = from_local(days * DAY + (15 * HOUR if zone == BEIJING and weekdays else DAY), zone)
    if calendar is None or calendar.always_open:
        return found
    ends = calendar.sessions("", int(found[0]) - 2 * DAY, int(found[-1]) + DAY).closes
    last = dict(zip(calendar.trading_days(ends).astype(int).tolist(), ends.tolist(), strict=True))
    return np.array([last.get(day, end) for day, end in zip(days.tolist(), found.tolist(), strict=True)])


def _compound(bars: Bars, kind: str) -> Bars:
    """Prices whose returns are the table's. A return across a break or a hole moves the price, as in life."""
    if kind == "prices":
        return bars
    logs = bars.close if kind == "log_returns" else np.log1p(bars.close)
    totals = np.nancumsum(logs, axis=0)
    if np.abs(totals).max(initial=0) > 500:
        raise DataError(
            "The returns compound to an impossible price. Give fractions, not per cent, or check data.values."
        )
    return replace(bars, close=np.where(np.isnan(logs), np.nan, FIRST_PRICE * np.exp(totals)))
