"""Chinese futures hours, by product and by date. core/instruments/SOURCES.md gives the sources."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from tailedge.core.calendars.holidays import chinese_holidays, chinese_years, unknown_years_warning, years_of
from tailedge.core.calendars.settings import CHINA, CHINA_DAY, CalendarSettings, HoursOverride
from tailedge.core.calendars.venues import parse_span, split_sessions
from tailedge.core.calendars.yearly import YearlyCalendar, as_days, in_force, midnights
from tailedge.core.instruments.products import product_of
from tailedge.core.notices import Doubt
from tailedge.core.time import DAY, HOUR, Days, Times

TIMEZONE = "Asia/Shanghai"
UTC_OFFSET = 8 * HOUR  # China has kept one offset since before its futures exchanges opened.
EVENING, DAWN = 18 * HOUR, 6 * HOUR

_DAY = "09:00-10:15, 10:30-11:30, 13:30-15:00"
_BOND_DAY = "09:15-11:30, 13:00-15:15"
_EVER = "1990-01-01"
_NO_PRODUCT = Doubt(
    "unknown products",
    "No Chinese futures product is known for {symbols:5}, so the commodity day sessions{night} are assumed. "
    "Give the true hours in data.calendar.overrides.",
)


def _night(until: str) -> str:
    return f"21:00-{until}, {_DAY}"


_DALIAN = (("2015-05-11", _night("23:30")), ("2019-04-01", _night("23:00")))
_ZHENGZHOU = (("2019-12-12", _night("23:00")),)
# Each group's hours from a trading day on. Before its first entry, and if not listed, a product has _DAY.
_HISTORY = {
    "au ag": (("2013-07-08", _night("02:30")),),
    "sc": ((_EVER, _night("02:30")),),
    "cu al zn pb": (("2013-12-23", _night("01:00")),),
    "ni sn ss bc ao ad": ((_EVER, _night("01:00")),),
    "rb hc bu": (("2014-12-29", _night("01:00")), ("2016-05-04", _night("23:00"))),
    "ru": (("2014-12-29", _night("23:00")),),
    "fu": (("2018-07-17", _night("23:00")),),
    "sp br op nr lu eb rr pg bz l_f v_f pp_f PF PX SH PR PL": ((_EVER, _night("23:00")),),
    "j p": (("2014-07-07", _night("02:30")), *_DALIAN),
    "a b m y i jm": (("2014-12-29", _night("02:30")), *_DALIAN),
    "c cs l v pp eg": (("2019-04-01", _night("23:00")),),
    "SR CF TA MA RM CY SA": (("2014-12-15", _night("23:30")), *_ZHENGZHOU),
    "OI FG ZC": (("2015-06-12", _night("23:30")), *_ZHENGZHOU),
    "IF IH IC IM": ((_EVER, _BOND_DAY), ("2016-01-04", "09:30-11:30, 13:00-15:00")),
    "T TF TS TL": ((_EVER, _BOND_DAY), ("2020-07-20", "09:30-11:30, 13:00-15:15")),
}
_GROUPS = {code: group for group in _HISTORY for code in group.split()}
_UNKNOWN = ((_EVER, _night("02:30")),)
_NO_NIGHTS = as_days(["2020-02-03", "2020-05-06"])


class ChinaFutures(YearlyCalendar):
    """The six mainland futures exchanges. A night belongs to the next trading day."""

    timezone = TIMEZONE

    def __init__(self, settings: CalendarSettings | None = None) -> None:
        super().__init__()
        self._settings = settings or CalendarSettings(name=CHINA)
        self.name = CHINA_DAY if self._settings.day_only else CHINA
        self._holidays = np.append(chinese_holidays(), as_days(self._settings.holidays))

    def schedule_key(self, symbol: str) -> Hashable:
        return self._history(symbol), tuple(self._overrides(symbol))

    def trading_days(self, times: Times) -> Days:
        days = ((times - 1 + UTC_OFFSET + DAY - EVENING) // DAY).astype("datetime64[D]")
        return np.busday_offset(days, 0, roll="forward", holidays=self._holidays)

    def knows_holidays(self, days: Days) -> NDArray[np.bool_]:
        return np.isin(years_of(days), [*chinese_years(), *self._settings.complete_years])

    def warnings(self, symbols: Sequence[str], start: int, end: int) -> list[str]:
        found = unknown_years_warning(self, start, end)
        if unknown := [s for s in symbols if product_of(s) is None and not self._overrides(s)]:
            night = "" if self._settings.day_only else " and a night to 02:30"
            found.append(_NO_PRODUCT(symbols=unknown, night=night))
        return found

    def _history(self, symbol: str) -> tuple[tuple[str, str], ...]:
        product = product_of(symbol)
        return _HISTORY.get(_GROUPS.get(product.code, ""), ()) if product else _UNKNOWN

    def _overrides(self, symbol: str) -> list[HoursOverride]:
        product = product_of(symbol)
        names = {symbol.upper(), product.code.upper() if product else ""}
        return [
            override
            for override in self._settings.overrides
            if not override.symbols or names & {name.upper() for name in override.symbols}
        ]

    def _build(self, symbol: str, days: Days) -> tuple[Times, Times]:
        days = days[np.is_busday(days, holidays=self._holidays)]
        hours, which = [split_sessions(_DAY)], np.zeros(len(days), dtype=int)
        for since, text in self._history(symbol):
            which[days >= np.datetime64(since)] = len(hours)
            hours.append(split_sessions(text))
        for override in self._overrides(symbol):
            which[in_force(override, days)] = len(hours)
            hours.append(list(override.sessions))

        eves = np.busday_offset(days, -1)
        has_night = np.is_busday(eves, holidays=self._holidays) & (not self._settings.day_only)
        has_night &= (days < _NO_NIGHTS[0]) | (days > _NO_NIGHTS[1])
        opens, closes = [], []
        for number, texts in enumerate(hours):
            for span in map(parse_span, texts):
                chosen = which == number
                on = eves[chosen & has_night] if span.open >= EVENING else days[chosen]
                opens.append(midnights(on) + span.open - UTC_OFFSET)
                closes.append(midnights(on) + span.close - UTC_OFFSET)
        return np.concatenate(opens), np.concatenate(closes)


def redate_nights(local: Times) -> Times:
    """Move Beijing night-session times from the date of their trading day to their calendar date.

    Monday 21:05 is really Friday 21:05, and Monday 00:30 is Saturday 00:30.
    """
    days, clock = np.divmod(local, DAY)
    eves = np.busday_offset(days.astype("datetime64[D]"), -1, roll="forward", holidays=chinese_holidays())
    night = midnights(eves) + clock
    return np.where(clock >= EVENING, night, np.where(clock < DAWN, night + DAY, local))
