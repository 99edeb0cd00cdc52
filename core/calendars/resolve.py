"""From a setting, or from stored JSON, to a calendar."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars._exchange import ExchangeCalendar
from tailedge.core.calendars._weekly import LearnedSessions, OwnSessions, Week
from tailedge.core.calendars.base import AlwaysOpen, Calendar, ChinaDaySessions
from tailedge.core.calendars.china import TIMEZONE, ChinaFutures
from tailedge.core.calendars.infer import EVIDENCE, chinese_by_name, infer_calendar
from tailedge.core.calendars.mixed import Member, MixedCalendar
from tailedge.core.calendars.settings import CHINA, CalendarSettings
from tailedge.core.time import Times
from tailedge.errors import ConfigError, DataError


def resolve_calendar(
    setting: CalendarSettings | str,
    timezone: str | None = None,
    evidence: Bars | Mapping[str, Times] | None = None,
    bar: int | None = None,
) -> Calendar:
    """Build the calendar that `data.calendar` asks for.

    Parameters
    ----------
    timezone
        The zone of calendars that have none of their own: 24x7, learned hours and the user's sessions.
    evidence
        What `infer` goes by: bars, or each symbol's sorted times. With none it gives 24x7.
    bar
        The length in nanoseconds of the bars that those times close; None if they are ticks.
    """
    settings = CalendarSettings.model_validate(setting)
    if settings.name == "infer":
        if isinstance(evidence, Bars):
            return infer_calendar(_first_closes(evidence), evidence.bar_ns, timezone)
        return infer_calendar(evidence or {}, bar, timezone)
    if settings.name == "24x7":
        return AlwaysOpen(timezone or "UTC")
    if settings.name == CHINA:
        return ChinaFutures(settings)
    if settings.name is None:
        if not (zone := settings.timezone or timezone):
            raise ConfigError(
                f"data.calendar gives the hours {', '.join(settings.sessions)} but not their zone. "
                "Set data.timezone or data.calendar.timezone, such as America/New_York."
            )
        return OwnSessions(settings, zone)
    return ExchangeCalendar(settings)


def implied_timezone(setting: CalendarSettings | str, symbols: Sequence[str] = ()) -> str | None:
    """The zone that naive stamps are in, going by the calendar or else by the symbols' names."""
    settings = CalendarSettings.model_validate(setting)
    if settings.name in ("infer", "24x7", None):
        return settings.timezone or (TIMEZONE if chinese_by_name(symbols) else None)
    return resolve_calendar(settings).timezone


def calendar_from_json(stored: Mapping[str, Any]) -> Calendar:
    """Undo `Calendar.to_json`."""
    try:
        match stored["kind"]:
            case "24x7":
                return AlwaysOpen(stored["timezone"])
            case ChinaDaySessions.name:
                return ChinaDaySessions()
            case "settings":
                return resolve_calendar(stored["settings"])
            case "learned":
                weeks = {symbol: _week(week) for symbol, week in stored["symbols"].items()}
                return LearnedSessions(stored["timezone"], _week(stored["market"]), weeks, stored["day_end"])
            case "mixed":
                return MixedCalendar(
                    [
                        Member(calendar_from_json(one["calendar"]), tuple(one["symbols"]), one["prefix"])
                        for one in stored["markets"]
                    ]
                )
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise DataError(
        f"The stored calendar {str(stored)[:80]} cannot be read. It is damaged, or a newer tailedge wrote "
        "it: restore the file, or upgrade."
    )


def _week(stored: Sequence[Sequence[int]]) -> Week:
    return tuple((int(opens), int(closes)) for opens, closes in stored)


def _first_closes(bars: Bars) -> dict[str, Times]:
    """Only each symbol's first weeks count, so no more of a long history is looked at."""
    evidence = {}
    for symbol, close in zip(bars.symbols, bars.close.T, strict=True):
        first = int(np.isnan(close).argmin()) if np.isnan(close[0]) else 0
        rows = slice(first, bars.times.searchsorted(bars.times[first] + EVIDENCE, "right"))
        evidence[symbol] = bars.times[rows][~np.isnan(close[rows])]
    return evidence
