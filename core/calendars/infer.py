"""Choose a calendar from the data: a known market if its hours fit, else hours learned from the bars.

Only the first weeks count, so that data appended later changes no session and no earlier signal.
"""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence

import numpy as np

from tailedge.core.calendars._exchange import ExchangeCalendar
from tailedge.core.calendars._learn import find_zone, has_us_extended_hours, learn_calendar
from tailedge.core.calendars._weekly import LearnedSessions
from tailedge.core.calendars.base import AlwaysOpen, Calendar, ChinaDaySessions
from tailedge.core.calendars.china import ChinaFutures
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.settings import CHINA, XNYS_EXTENDED, CalendarSettings
from tailedge.core.calendars.venues import NEW_YORK, US_EXTENDED, US_REGULAR, VENUES, parse_span
from tailedge.core.instruments.products import contract_of
from tailedge.core.time import DAY, HOUR, MINUTE, WEEK, Times, to_local

EVIDENCE = 28 * DAY
_SHARE = re.compile(r"(S[HZ][#.]?\d{6}|\d{6}\.(SH|SS|SZ|XSHG|XSHE|SSE|SZSE))", re.IGNORECASE)
_SAMPLE = 1500
_FEWEST_BARS = 30
# No exchange trades from Saturday 06:00 to Sunday 04:00 UTC. The epoch began on a Thursday.
_SATURDAY = (2 * DAY + 6 * HOUR, 3 * DAY + 4 * HOUR)


def chinese_by_name(symbols: Sequence[str]) -> bool:
    """Whether most symbols can only be Chinese futures or shares."""
    return 2 * sum(_is_future(s) or bool(_SHARE.fullmatch(s)) for s in symbols) > len(symbols)


def futures_by_name(symbols: Collection[str]) -> bool:
    """Whether most symbols can only be Chinese futures."""
    return 2 * sum(map(_is_future, symbols)) > len(symbols)


def _is_future(symbol: str) -> bool:
    contract = contract_of(symbol)
    return contract is not None and contract.certain


def infer_calendar(evidence: Mapping[str, Times], bar: int | None, timezone: str | None) -> Calendar:
    """The calendar that fits each symbol's times, which is mixed if they keep unlike hours.

    `bar` is None for ticks.
    """
    zone = timezone or "UTC"
    early = {s: _first_weeks(times, bar) for s, times in evidence.items() if len(times)}
    if not early:
        return ChinaFutures() if futures_by_name(evidence) else AlwaysOpen(zone)
    if len(markets := _sort_into_markets(early, bar or MINUTE)) > 1:
        calendars = [_infer_market({s: early[s] for s in one}, one, bar, zone, apart=True) for one in markets]
        if any(calendar.to_json() != calendars[0].to_json() for calendar in calendars):
            return MixedCalendar(list(map(Member, calendars, markets)))
    return _infer_market(early, evidence, bar, zone, apart=False)


def _infer_market(
    early: Mapping[str, Times], symbols: Collection[str], bar: int | None, zone: str, *, apart: bool
) -> Calendar:
    """The calendar of symbols that trade together. If they are set `apart`, `zone` may be another's."""
    if bar is not None and bar >= DAY:
        return _daily_calendar(early, zone)
    named = futures_by_name(symbols)

    # A symbol listed later has no say in which market this is.
    horizon = min(int(times[0]) for times in early.values()) + EVIDENCE
    first = {s: times[times <= horizon] for s, times in early.items() if times[0] <= horizon}
    step, slack = (MINUTE, 0.05) if bar is None else (bar, 0.005)
    if named and _share_outside(ChinaFutures(), first, step) <= (0.5 if bar is None else 0.1):
        return ChinaFutures()
    fits = [
        (_share_empty(calendar, first, step), rank, calendar)
        for rank, calendar in enumerate(_candidates(first, step))
        if _share_outside(calendar, first, step) <= slack and _meets_a_break(calendar, first, step)
    ]
    if fits and min(fits)[0] <= 0.35:
        return min(fits)[2]
    closes = np.concatenate(list(first.values()))
    if _fills_extended_hours(first, closes, step):
        return ExchangeCalendar(CalendarSettings(name=XNYS_EXTENDED))
    learned = learn_calendar(early, step, zone)
    # UTC or a fixed offset says how the times were written, and nothing of the market's own clock.
    if learned.always_open or not (apart or zone == "UTC" or zone.startswith("Etc/")):
        return learned
    own = find_zone(closes, step, zone)
    return learned if own == zone else learn_calendar(early, step, own)


def _fills_extended_hours(first: Mapping[str, Times], closes: Times, bar: int) -> bool:
    """Whether every symbol trades outside New York's regular hours, and some from 04:00 to 20:00."""
    if np.ptp(closes) < DAY or not has_us_extended_hours(closes, bar):
        return False
    clocks = [(to_local(times, NEW_YORK) - 1) % DAY + 1 for times in first.values()]
    firsts, lasts = (np.array([end(clock) for clock in clocks]) for end in (np.min, np.max))
    reach = max(firsts.min() - US_EXTENDED.open, US_EXTENDED.close - lasts.max()) <= max(bar, 30 * MINUTE)
    return bool(reach and ((firsts < US_REGULAR.open) | (lasts > US_REGULAR.close + 30 * MINUTE)).all())


def _first_weeks(times: Times, bar: int | None) -> Times:
    times = times[times <= times[0] + EVIDENCE]
    return times if bar is not None else np.unique(times + -times % MINUTE)


def _daily_calendar(early: Mapping[str, Times], timezone: str) -> Calendar:
    """Daily bars show only whether weekends trade, which decides if Friday to Monday is a hole."""
    # Closes in several zones narrow the weekend that all of them skip.
    together = np.unique(np.concatenate(list(early.values())))
    if not (_skips_weekends(together) or 2 * sum(map(_skips_weekends, early.values())) > len(early)):
        return AlwaysOpen(timezone)
    return LearnedSessions(timezone, ((0, 5 * DAY),), {}, DAY)


def _candidates(first: Mapping[str, Times], bar: int) -> Iterator[Calendar]:
    """Known markets worth a look. Among equal fits the earlier wins, so the more generous come first."""
    products = all(map(contract_of, first))
    if products:
        yield ChinaFutures()
    yield ChinaDaySessions()
    if products:
        yield ChinaFutures(CalendarSettings(name=CHINA, day_only=True))
    closes = np.concatenate([times for _, times, _ in _distinct(ChinaDaySessions(), first)])
    # Building a library calendar takes a while, so only one whose usual hours match is tried.
    for venue in (venue for venue in VENUES if venue.code):
        span, clock = parse_span(venue.hours), (to_local(closes, venue.zone) - 1) % DAY + 1
        tolerance = max(bar, 5 * MINUTE)
        if abs(clock.min() - span.open) <= tolerance and abs(clock.max() - span.close) <= tolerance:
            yield ExchangeCalendar(CalendarSettings(name=venue.code))


def _share_outside(calendar: Calendar, first: Mapping[str, Times], bar: int) -> float:
    held = sum(
        copies * np.count_nonzero(calendar.holds(symbol, calendar.clip_closes(symbol, times, bar)))
        for symbol, times, copies in _distinct(calendar, first)
    )
    return 1 - float(held) / sum(map(len, first.values()))


def _distinct(calendar: Calendar, first: Mapping[str, Times]) -> Iterator[tuple[str, Times, int]]:
    """One symbol, its times and a count for each group of symbols with the same hours and times."""
    alike: dict[Hashable, list[str]] = {}
    for symbol, times in first.items():
        alike.setdefault((calendar.schedule_key(symbol), times.tobytes()), []).append(symbol)
    return ((symbols[0], first[symbols[0]], len(symbols)) for symbols in alike.values())


def _share_empty(calendar: Calendar, first: Mapping[str, Times], bar: int) -> float:
    """The share of open time that lies before a session's first bar or after its last."""
    total = covered = 0
    for symbol, times, copies in _distinct(calendar, first):
        found = calendar.sessions(symbol, int(times[0]), int(times[-1]))
        opens, closes = np.maximum(found.opens, times[0] - bar), np.minimum(found.closes, times[-1])
        low, high = times.searchsorted(opens, "right"), times.searchsorted(closes + bar) - 1
        held = low <= high
        spanned = times[high[held]] - times[low[held]] + bar
        total += copies * int((closes - opens).sum())
        covered += copies * int(np.minimum(spanned, (closes - opens)[held]).sum())
    return round(1 - covered / max(total, 1), 2)


def _meets_a_break(calendar: Calendar, first: Mapping[str, Times], bar: int) -> bool:
    """Whether the bars span two sessions. Bars within one would fit many markets' hours."""
    return any(
        len(calendar.sessions(symbol, int(times[0]), int(times[-1]) - bar).opens) > 1
        for symbol, times in first.items()
    )


def _sort_into_markets(early: Mapping[str, Times], bar: int) -> list[tuple[str, ...]]:
    """The symbols of each market, so that none decides another's calendar. Any 24x7 ones come last."""
    if bar >= DAY:
        every_day = {symbol for symbol, times in early.items() if _trades_every_day(times)}
        # A symbol that has not yet met a weekend goes with the exchanges.
        markets = [sorted(early.keys() - every_day), sorted(every_day)]
        return [tuple(market) for market in markets if market]
    # An odd stride falls on every time of day.
    samples = {symbol: times[:: len(times) // _SAMPLE | 1] for symbol, times in early.items()}
    always = [symbol for symbol, times in samples.items() if _trades_on_saturdays(times)]
    markets = _by_hours({symbol: times for symbol, times in samples.items() if symbol not in always})
    return [tuple(market) for market in (*markets, always) if market]


def _skips_weekends(daily: Times) -> bool:
    steps = np.diff(daily)
    return bool((steps > 2 * DAY + 12 * HOUR).sum() >= (1 if len(steps) < 12 else 2))


def _trades_every_day(daily: Times) -> bool:
    # Counted from the first close, which a change of the clocks moves by an hour.
    return len(np.unique((daily - daily[0] + 12 * HOUR) // DAY % 7)) == 7


def _trades_on_saturdays(times: Times) -> bool:
    clock = times % WEEK
    return bool(np.mean((clock > _SATURDAY[0]) & (clock <= _SATURDAY[1])) > 0.03)


def _by_hours(samples: Mapping[str, Times]) -> list[list[str]]:
    """A symbol joins the first market in whose hours most of its bars lie. The longest hours come first."""
    counts = {s: np.bincount((times - 1) % DAY // HOUR, minlength=24) for s, times in samples.items()}
    markets: list[list[str]] = []
    for symbol in sorted(counts, key=lambda name: -np.count_nonzero(counts[name])):
        own, times = counts[symbol], samples[symbol]
        unproven = len(times) < _FEWEST_BARS or times[-1] - times[0] < DAY
        fitting = (one for one in markets if unproven or 2 * own[counts[one[0]] > 0].sum() > own.sum())
        if market := next(fitting, None):
            market.append(symbol)
        else:
            markets.append([symbol])
    return sorted(map(sorted, markets))
