"""When the gain arrives: the targets' mean move around their signals, and the latency that this allows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Floats
from tailedge.core.time import DAY, SECOND, Times
from tailedge.execution.fills import holding_return
from tailedge.research.stats.means import clustered_mean

TickPrices = Callable[[Mapping[str, Times]], Mapping[str, Floats]]
"""For each symbol, the mid prices that stood at the given times."""

_BARS_BEFORE, _LEAST_BARS_AFTER, _MOST_POINTS = 5, 20, 60
_MILLISECONDS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)
_COLUMNS = ["seconds", "bps", "low", "high"]


def markout(run: Simulation, signals: pd.DataFrame, level: float, ticks: TickPrices | None) -> pd.DataFrame:
    """Direction × the target's move since the trigger's close, by seconds from that close.

    The interval takes each trading day as one observation. A move is followed only within its trading day,
    unless the bars are daily.
    """
    if signals.empty:
        return pd.DataFrame(columns=_COLUMNS, dtype=float)
    bars, marks = run.oos, run.history.marks
    events = signals.groupby(["row", "column", "day"], as_index=False).agg(
        net=("direction", "sum"), count=("direction", "size")
    )
    rows, columns, days = (events[name].to_numpy() for name in ("row", "column", "day"))
    daily = bars.bar_ns >= DAY
    first, last = (0, len(bars) - 1) if daily else (bars.day_starts[days], bars.day_starts[days + 1] - 1)
    after = max(_LEAST_BARS_AFTER, 3 * (int(signals["hold"].median()) + run.execution.bars_to_fill))
    steps = {*range(-_BARS_BEFORE, _LEAST_BARS_AFTER), *range(after, 0, -(after // _MOST_POINTS + 1))}
    moves = {}
    for step in steps:
        later = np.clip(run.history.rows_after(rows, columns, np.full(len(rows), step)), first, last)
        moves[step * bars.bar_ns] = holding_return(marks[rows, columns], marks[later, columns])
    if ticks is not None:
        moves |= _tick_moves(run, rows, columns, ticks)
    points = [(offset / SECOND, *_mean(moves[offset], events, level)) for offset in sorted(moves)]
    return pd.DataFrame(points, columns=_COLUMNS).dropna(subset="bps", ignore_index=True)


def _tick_moves(run: Simulation, rows: Times, columns: Times, ticks: TickPrices) -> dict[int, Floats]:
    bars = run.oos
    offsets = np.array([sign * ms * 1_000_000 for ms in _MILLISECONDS for sign in (1, -1)])
    offsets = offsets[np.abs(offsets) < bars.bar_ns]
    own = {bars.symbols[column]: columns == column for column in np.unique(columns).tolist()}
    found = ticks({name: (bars.times[rows[where], None] + offsets).ravel() for name, where in own.items()})
    prices = np.full((len(rows), len(offsets)), np.nan)
    for name, where in own.items():
        prices[where] = found[name].reshape(int(where.sum()), len(offsets))
    prices[bars.times[rows, None] + offsets >= bars.times[-1]] = np.nan  # Those ticks may be held out.
    return dict(zip(offsets.tolist(), (prices / bars.close[rows, columns, None] - 1).T, strict=True))


def _mean(moves: Floats, events: pd.DataFrame, level: float) -> tuple[float, float, float]:
    sums, days = 1e4 * moves * events["net"].to_numpy(), events["day"].to_numpy()
    mean = clustered_mean(sums, days, events["count"].to_numpy())
    return mean.value, *mean.interval(level)


@dataclass(frozen=True)
class Latency:
    """Seconds from the trigger's close, each a point at which the markout was measured. None for "never"."""

    round_trip_bps: float
    pays_at: float | None
    """The longest wait after which a signal still earns more than its round trip."""
    fails_at: float | None
    """The next point after that."""
    half_gone_at: float | None


def latency_allowed(curve: pd.DataFrame, hold_seconds: float, round_trip_bps: float) -> Latency:
    """An order that waits moves both its entry and its exit, and so earns the curve's rise between them."""
    seconds, bps = curve["seconds"].to_numpy(), curve["bps"].to_numpy()
    waits = seconds[(seconds >= 0) & (seconds + hold_seconds <= seconds.max())]
    gains = np.interp(waits + hold_seconds, seconds, bps) - np.interp(waits, seconds, bps)

    def first_at_most(limit: float) -> float | None:
        return float(waits[gains <= limit][0]) if (gains <= limit).any() else None

    fails_at = first_at_most(round_trip_bps)
    paying = waits if fails_at is None else waits[waits < fails_at]
    return Latency(
        round_trip_bps, float(paying[-1]) if len(paying) else None, fails_at, first_at_most(gains[0] / 2)
    )
