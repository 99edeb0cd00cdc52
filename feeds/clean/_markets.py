"""Sort symbols into markets, each of which is prepared as if it were alone, and join them again."""

import json
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import AlwaysOpen, Calendar
from tailedge.core.calendars.mixed import Member, mixed
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.calendars.venues import NEW_YORK, VENUES, Venue, parse_span, venue_of
from tailedge.core.notices import Doubt
from tailedge.core.phrases import listed
from tailedge.core.time import DAY, HOUR, Times, from_local, to_local
from tailedge.feeds.clean._resample import overlay
from tailedge.feeds.clean.selection import without_empty
from tailedge.feeds.files.description import BEIJING
from tailedge.feeds.files.load import Loaded

_OFF_GRID = 0.05  # The share of a symbol's bars that may lie between those of its market.
_WHOLE_DAY = "00:00-24:00"
_HOURS = {venue.zone: venue.hours for venue in VENUES} | {"UTC": _WHOLE_DAY}
_US_TICKER = re.compile(r"[A-Z]{1,5}([.-][AB])?")
_WINTER_AND_SUMMER = np.array([19_370, 19_550]) * DAY


@dataclass
class Market:
    """Symbols that share a calendar, a prefix and a grid of closes. It has a part for each bar length."""

    calendar: Calendar
    prefix: str
    parts: list[Bars] = field(default_factory=list)


def into_markets(parts: Sequence[tuple[Bars, str]]) -> list[Market]:
    """From parts and their prefixes. A symbol stays in the first market that has it."""
    markets: dict[Hashable, Market] = {}
    homes: dict[str, Hashable] = {}
    for part, prefix in parts:
        key = json.dumps(part.calendar.to_json(), sort_keys=True), prefix
        markets.setdefault(key, Market(part.calendar, prefix))
        terms = {prefix + symbol: own for symbol, own in part.terms.items()}
        part = replace(part, symbols=tuple(prefix + symbol for symbol in part.symbols), terms=terms)
        names: dict[Hashable, list[str]] = {}
        for symbol in part.symbols:
            names.setdefault(homes.setdefault(symbol, key), []).append(symbol)
        for home, symbols in names.items():
            market = markets[home]
            own = part if len(names) == 1 else without_empty(part.select(symbols))
            market.parts.append(replace(own, calendar=mixed([Member(market.calendar, (), market.prefix)])))
    return [market for market in markets.values() if market.parts]


def join_markets(markets: Sequence[Market], prepared: Sequence[Bars]) -> Bars:
    """All the markets on one time axis. Every bar keeps its own close, so their rows may alternate."""
    members = [
        Member(market.calendar, symbols, market.prefix)
        for market, bars in zip(markets, prepared, strict=True)
        for symbols in _grids(bars)
    ]
    joined = overlay(prepared)
    return replace(joined, calendar=mixed(members), simulated=any(bars.simulated for bars in prepared))


def _grids(bars: Bars) -> Iterator[tuple[str, ...]]:
    """The symbols, in sets whose bars close together. Hourly bars may close at :00 or at :30."""
    # A day is an hour short when the clocks change.
    bar = bars.bar_ns - HOUR * (bars.bar_ns >= DAY)
    if len(bars) < 2 or np.diff(bars.times).min() >= bar:
        yield bars.symbols
        return
    present = ~np.isnan(bars.close)
    counts = present.sum(axis=0)
    left = np.arange(len(bars.symbols))
    while len(left):
        grid = present[:, left[counts[left].argmax()]]
        closes = bars.times[grid]
        near = closes.searchsorted(bars.times + bar) > closes.searchsorted(bars.times - bar, "right")
        off = present[near & ~grid][:, left].sum(axis=0) > _OFF_GRID * counts[left]
        yield tuple(bars.symbols[column] for column in left[~off])
        left = left[off]


class _Dated(NamedTuple):
    """Symbols whose bars end their dates in `zone`, and close at `venue`. None leaves them as they are."""

    symbols: list[str]
    zone: str | None
    venue: Venue | None


def at_own_closes(parts: Sequence[tuple[Bars, Loaded]]) -> list[tuple[Bars, Loaded]]:
    """The parts, with daily bars of several zones moved from the end of their date to their market's close.

    One date is 06:30 UTC in Tokyo and 21:00 in New York. Under one stamp, Tokyo would seem to follow New
    York. Where all close at one time, nothing needs to move.
    """
    daily = [part for part, _ in parts if part.bar_ns >= DAY]
    marked = any(venue_of(symbol) for part in daily for symbol in part.symbols)
    found = {part: list(_sort(part, loaded, marked=marked)) for part, loaded in parts if part in daily}
    closing = {
        _closes(_WINTER_AND_SUMMER, dated.venue).tobytes() if dated.venue else part.calendar.name
        for part, sets in found.items()
        for dated in sets
    }
    zones = {
        dated.venue.zone if dated.venue else part.calendar.timezone for part in found for dated in found[part]
    }
    if len(closing) < 2 or len(zones) < 2:
        return [(_doubted(part, loaded), loaded) for part, loaded in parts]
    moved = [
        (own, loaded)
        for part, loaded in parts
        for own in ([_moved(part, dated) for dated in found[part]] if part in found else [part])
    ]
    told = [_describe(part, dated) for part, sets in found.items() for dated in sets]
    warning = Doubt(
        "mixed zones",
        "The daily bars are of mixed zones, and each closes with its own market: {closes}. Their days "
        "overlap, so the test finds leads that cannot be traded, and an order waits for its target's next "
        "close. To give other hours, set a calendar in an entry of data.path.",
    )(closes="; ".join(told))
    return [(replace(part, warnings=(*part.warnings, warning)), loaded) for part, loaded in moved]


def _sort(part: Bars, loaded: Loaded, *, marked: bool) -> Iterator[_Dated]:
    if loaded.settings.calendar.name != "infer":
        yield _Dated(list(part.symbols), None, None)
        return
    alike: dict[tuple[str | None, Venue | None], list[str]] = {}
    for symbol, zone in zip(part.symbols, _zones_of_dates(part), strict=True):
        # A date without a zone has been given that of the other files, or UTC.
        unsaid = marked and not loaded.settings.timezone and zone in ("UTC", BEIJING)
        venue = zone and _venue(symbol, zone, always_open=part.calendar.always_open, unsaid=unsaid)
        alike.setdefault((zone, venue or None), []).append(symbol)
    yield from (_Dated(symbols, *where) for where, symbols in alike.items())


def _venue(symbol: str, zone: str, *, always_open: bool, unsaid: bool) -> Venue:
    if venue := venue_of(symbol):
        return venue
    if always_open:
        return Venue("UTC" if unsaid else zone, _WHOLE_DAY)
    zone = NEW_YORK if unsaid and _US_TICKER.fullmatch(symbol) else zone
    return Venue(zone, _HOURS.get(zone, "09:00-17:00"))


def _zones_of_dates(part: Bars) -> list[str | None]:
    """For each symbol, the zone in which every close is the end of a date; None for true closing times."""
    present, found = ~np.isnan(part.close), dict[int, str]()
    for zone in dict.fromkeys([part.calendar.timezone, *_HOURS]):
        clock = to_local(part.times, zone) % DAY
        other = (clock != 0) & ((clock != 15 * HOUR) | (zone != BEIJING))
        found = dict.fromkeys(np.flatnonzero(~present[other].any(axis=0)).tolist(), zone) | found
        if len(found) == len(part.symbols):
            break
    return [found.get(column) for column in range(len(part.symbols))]


def _closes(dates: Times, venue: Venue) -> Times:
    return from_local(dates + parse_span(venue.hours).close, venue.zone)


def _moved(part: Bars, dated: _Dated) -> Bars:
    own = without_empty(part.select(dated.symbols))
    if dated.zone is None or (venue := dated.venue) is None:
        return own
    times = _closes(to_local(own.times - 1, dated.zone) // DAY * DAY, venue)
    always_open = part.calendar.always_open and venue.hours == _WHOLE_DAY
    calendar: Calendar = AlwaysOpen(venue.zone) if always_open else resolve_calendar(venue.hours, venue.zone)
    return replace(own, times=times, calendar=calendar)


def _describe(part: Bars, dated: _Dated) -> str:
    names = listed(dated.symbols, 2)
    if dated.venue is None:
        return f"{names} under {part.calendar.name} in {part.calendar.timezone}"
    return f"{names} at {dated.venue.hours[-5:]} {dated.venue.zone}"


def _doubted(part: Bars, loaded: Loaded) -> Bars:
    """A calendar that the user names stands, even over symbols that cannot all keep it."""
    if part.bar_ns < DAY or loaded.settings.calendar.name == "infer":
        return part
    examples = {_closes(_WINTER_AND_SUMMER, v).tobytes(): s for s in part.symbols if (v := venue_of(s))}
    own = {_closes(_WINTER_AND_SUMMER, v).tobytes() for v in VENUES if v.zone == part.calendar.timezone}
    if len(examples.keys() | own) < 2:
        return part
    warning = Doubt(
        "closes of other zones",
        "{symbols:3}: daily bars of other zones, all taken to close with {calendar}. Any edge between zones "
        "is then false. Remove data.calendar, or give each market its own entry of data.path.",
    )(symbols=[name for close, name in examples.items() if close not in own], calendar=part.calendar.name)
    return replace(part, warnings=(*part.warnings, warning))
