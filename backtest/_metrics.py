"""Return, risk and Sharpe ratio, from trading days and the market's own count of them."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailedge.core.bars import Bars, Floats
from tailedge.core.time import DAY, Days

_WEEKS = 52
_LONGEST_HOLIDAY = 11  # Days from close to close, over the Spring Festival. A longer step is a hole.
_MOST_HOLIDAYS = 0.09  # China closes on 7% of weekdays.
_STEPS_OF_EVIDENCE = 10
_PROBE = DAY // 24


def trading_days_per_year(bars: Bars, without: Days | None = None) -> int:
    """The calendar's count, corrected by how densely the market trades where there are data.

    `without` names trading days that are to count as closed.
    """
    if bars.bar_ns > DAY:
        return max(1, round(365 * DAY / bars.bar_ns))
    days = bars.days[bars.day_starts[:-1]]
    year = days[-1].astype(np.int64) - np.arange(7 * _WEEKS)
    if not bars.calendar.always_open:
        year = np.intersect1d(year, np.union1d(_scheduled_days(bars), days.astype(np.int64)))
    traded = (days if without is None else np.setdiff1d(days, without)).astype(np.int64)
    steps = [(a, b) for a, b in pairwise(traded.tolist()) if b - a <= _LONGEST_HOLIDAY]
    skipped = np.array([day for a, b in steps for day in range(a + 1, b)], np.int64)
    # A calendar that was only assumed may count weekends on which this market never trades.
    closed = np.bincount(skipped % 7, minlength=7) > np.maximum(3 * np.bincount(traded % 7, minlength=7), 1)
    year = year[~closed[year % 7]]
    weekdays = set((year % 7).tolist())
    lengths = [sum(day % 7 in weekdays for day in range(a, b)) for a, b in steps]
    count = len(year) * 365 / (7 * _WEEKS)
    if len(steps) >= _STEPS_OF_EVIDENCE and (stride := sorted(lengths)[len(steps) // 10]) > 1:
        return max(1, round(count / stride))
    # Where the calendar has weekends but no holidays, a year of data shows them. More than that are holes.
    if len(weekdays) < 7 and len(year) == _WEEKS * len(weekdays) and sum(lengths) >= len(year):
        share = np.count_nonzero(lengths) / sum(lengths)
        count *= share if share >= 1 - _MOST_HOLIDAYS else 1
    return max(1, round(count))


def _scheduled_days(bars: Bars) -> NDArray[np.int64]:
    """The trading days of the last year. A session may span several, as a currency market's week does."""
    end = int(bars.times[-1])
    start = end - 370 * DAY
    times: list[int] = []
    for columns in bars.calendar.group(bars.symbols):
        sessions = bars.calendar.sessions(bars.symbols[columns[0]], start, end)
        for opened, closed in zip(sessions.opens.tolist(), sessions.closes.tolist(), strict=True):
            times += range(min(closed, end), max(opened, start), -_PROBE)
    return bars.calendar.trading_days(np.unique(np.array(times, np.int64))).astype(np.int64)


def sharpe(daily_returns: Floats, days_per_year: float) -> float | None:
    """The annualised ratio of mean to standard deviation, at no interest. None if returns do not vary."""
    if len(daily_returns) < 2 or not (deviation := daily_returns.std(ddof=1)) > 1e-14:
        return None
    return float(daily_returns.mean() / deviation * np.sqrt(days_per_year))


def performance(
    equity: Floats, day_starts: NDArray[np.intp], capital: float, days_per_year: float
) -> dict[str, Any]:
    """The summary of an equity curve that has a value for every bar."""
    closes = np.append(capital, equity[day_starts[1:] - 1])
    # An account with nothing left has no return to speak of.
    solvent = closes[:-1] > 0
    returns = closes[1:][solvent] / closes[:-1][solvent] - 1
    peaks = np.maximum(np.maximum.accumulate(equity), capital)
    return {
        "total_return": float(closes[-1] / capital - 1),
        "sharpe": sharpe(returns, days_per_year),
        "max_drawdown": float(np.min(equity / peaks - 1)),
        "max_daily_drawdown": float(np.min(closes / np.maximum.accumulate(closes) - 1)),
        "annual_return": float(returns.mean() * days_per_year),
        "annual_volatility": float(returns.std(ddof=1) * days_per_year**0.5) if len(returns) > 1 else None,
        "profit": float(closes[-1] - capital),
    }
