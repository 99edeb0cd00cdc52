"""Tell the markets in a set of symbols apart by their hours, so that none decides another's calendar."""

from collections.abc import Mapping

import numpy as np

from tailedge.core.time import DAY, HOUR, WEEK, Times

_SAMPLE = 1500
_FEWEST_BARS = 30
# No exchange trades from Saturday 06:00 to Sunday 04:00 UTC. The epoch began on a Thursday.
_SATURDAY = (2 * DAY + 6 * HOUR, 3 * DAY + 4 * HOUR)


def sort_into_markets(early: Mapping[str, Times], bar: int) -> list[tuple[str, ...]]:
    """The symbols of each market: those of exchanges by the hours that they share, then any 24x7 ones."""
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


def skips_weekends(daily: Times) -> bool:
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
