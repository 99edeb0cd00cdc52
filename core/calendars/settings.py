"""The `data.calendar` and `data.rolls` settings."""

import re
from datetime import date
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, field_validator, model_validator

from tailedge.core.calendars.venues import parse_span, parse_weekdays, split_sessions
from tailedge.core.settings import OneOrMany, Settings, Zone, suggest
from tailedge.core.time import DAY

CHINA = "china-futures"
CHINA_DAY = "china-futures-day"
XNYS_EXTENDED = "XNYS-extended"
_NAMES = ("infer", "24x7", CHINA, CHINA_DAY)

RollSetting = Literal["auto", "continuous", "unmarked", "none"]


def _split(value: Any) -> Any:
    return split_sessions(value) if isinstance(value, str) else value


def _check_sessions(texts: tuple[str, ...]) -> tuple[str, ...]:
    spans = {text: parse_span(text) for text in texts}
    for (one, a), (other, b) in combinations(spans.items(), 2):
        shifts = {(y - x) % 7 for x in a.weekdays or range(7) for y in b.weekdays or range(7)}
        for shift in (-1, 0, 1):
            if shift % 7 in shifts and a.open < b.close + shift * DAY and b.open + shift * DAY < a.close:
                raise ValueError(f"the sessions {one} and {other} overlap. Join them or shorten one")
    return tuple(spans)


SessionList = Annotated[tuple[str, ...], BeforeValidator(_split), AfterValidator(_check_sessions)]


class HoursOverride(Settings):
    """Other hours for some symbols, some dates or both."""

    sessions: SessionList
    """All the sessions of such a day. An empty list closes the market."""
    symbols: Annotated[tuple[str, ...], OneOrMany] = ()
    """The symbols that get these hours, or product codes under china-futures. Default: all."""
    start: date | None = None
    """The first trading day with these hours."""
    end: date | None = None
    """The last trading day with these hours."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start ({self.start}) is after end ({self.end}). Swap them")
        return self


class CalendarSettings(Settings):
    """When the market trades. A name alone, or a list of sessions alone, will do."""

    name: str | None = None
    """The name of a calendar. Omit it with `sessions`."""
    day_only: bool = False
    """Leave out the night sessions of china-futures."""
    sessions: SessionList = ()
    """Your own hours in the order of a trading day, such as `[09:00-11:30, 13:00-15:00]`."""
    weekdays: str = "mon-fri"
    """The days on which your own sessions open. A session may name its own days: `sun-thu 18:00-17:00`."""
    timezone: Zone | None = None
    """The zone of your own sessions. Default: data.timezone."""
    holidays: Annotated[tuple[date, ...], OneOrMany] = ()
    """Days without trading, in addition to those that the calendar knows."""
    complete_years: Annotated[tuple[int, ...], OneOrMany] = ()
    """The years whose closed days are all listed in `holidays`."""
    overrides: tuple[HoursOverride, ...] = ()
    """Other hours by symbol or date, for china-futures and your own sessions. The last match wins."""

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) or (isinstance(value, str) and re.search(r"\d:\d", value)):
            return {"sessions": value}
        value = {"name": value} if isinstance(value, str) else value
        if isinstance(value, dict) and str(value.get("name")).strip().lower() == CHINA_DAY:
            return {**value, "name": CHINA, "day_only": True}
        return value

    @field_validator("name")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is None:
            return None
        if (plain := name.strip().lower().replace("24/7", "24x7")) in _NAMES:
            return plain
        if plain == XNYS_EXTENDED.lower():
            return XNYS_EXTENDED
        import exchange_calendars

        codes = {code.lower(): code for code in exchange_calendars.get_calendar_names()}
        if plain not in codes:
            raise ValueError(
                f"{name!r} is not a calendar.{suggest(name, [*_NAMES, XNYS_EXTENDED, *codes.values()])} Use "
                f"{', '.join(_NAMES)}, an exchange code such as XNYS, or sessions such as 09:30-16:00"
            )
        return str(exchange_calendars.resolve_alias(codes[plain]))

    @field_validator("weekdays")
    @classmethod
    def _readable(cls, text: str) -> str:
        parse_weekdays(text)
        return text

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.name is None) == (not self.sessions):
            raise ValueError("give either a name, such as china-futures, or your own sessions")
        if self.day_only and self.name != CHINA:
            raise ValueError(
                "day_only needs name: china-futures. With your own sessions, list the day's alone"
            )
        if self.name is not None and (self.timezone or self.weekdays != "mon-fri"):
            raise ValueError("timezone and weekdays belong to your own sessions. Remove them, or the name")
        if self.overrides and self.name not in (None, CHINA):
            raise ValueError(f"{self.name} takes no overrides. Use china-futures or your own sessions")
        if self.holidays and self.name in ("infer", "24x7"):
            raise ValueError(f"{self.name} takes no holidays. Name the market, or give your own sessions")
        if empty := sorted(set(self.complete_years) - {day.year for day in self.holidays}):
            raise ValueError(f"complete_years has {empty[0]}, and holidays has no day of it. List them all")
        return self


_FORMS = BeforeValidator(lambda value: value, json_schema_input_type=str | list[str] | CalendarSettings)
CalendarSetting = Annotated[CalendarSettings, _FORMS]
INFER = CalendarSettings(name="infer")
