"""Which real fills belong to which paper order."""

import numpy as np
import pandas as pd

from tailedge._live.paper_fills import PaperFills
from tailedge.core.time import HOUR, MINUTE, SECOND

_KEY = ["symbol", "side"]
_ZONE_STEP = HOUR // 2


def zone_error(paper: PaperFills, real: pd.DataFrame) -> float:
    """The hours by which the real times are too late; 0 unless far more then meet a paper fill."""
    width, shifts = min(paper.bar, MINUTE), sorted(range(-28, 29), key=abs)
    pairs = (_gaps(paper.fills, real, "made", "time", n * _ZONE_STEP, _ZONE_STEP // 2) for n in shifts)
    counts = [_densest(gaps, width)[1] for gaps in pairs]
    return shifts[int(np.argmax(counts))] / 2 if max(counts) >= 1.5 * counts[0] + 3 else 0


def match(paper: PaperFills, real: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper fills within the file's span, and the real ones with theirs under `paper`, or -1.

    Both get a `clock`. A real fill goes to the paper fill that it follows by nearest to the usual delay.
    """
    fills, real, bar = paper.fills.copy(), real.assign(paper=-1, clock=np.nan), paper.bar
    # Such times were copied from `tailedge trades`, and so stand for the same moments.
    if real.merge(fills[[*_KEY, "time"]].drop_duplicates()).shape[0] > 0.9 * len(real):
        fills["made"] = fills["time"]
    for name, own in fills.groupby("symbol"):
        symbol, theirs = str(name), real["symbol"] == name
        for column, source in (("clock", "made"), ("earliest", "signal")):
            fills.loc[own.index, column] = paper.clock(symbol, own[source].to_numpy())
        real.loc[theirs, "clock"] = paper.clock(symbol, real.loc[theirs, "time"].to_numpy())
    reach = max(5 * bar, 5 * MINUTE)
    usual, _ = _densest(_gaps(fills, real, "clock", "clock", 0, 4 * reach), bar)
    for (traded, side), own in fills.groupby(_KEY):
        due, last = own["clock"].to_numpy() + usual, dict[int, float]()
        # No order precedes its signal, but two clocks may differ.
        earliest = own["earliest"].to_numpy() - max(bar / 2, 2 * SECOND)
        for label, time in real.loc[(real["symbol"] == traded) & (real["side"] == side), "clock"].items():
            near = range(due.searchsorted(time - reach), due.searchsorted(time + reach, "right"))
            # An order's parts come close together. A later fill is another trade.
            free = [n for n in near if earliest[n] <= time <= last.get(n, time) + max(2 * bar, MINUTE)]
            if free:
                best = free[int(np.abs(due[free] - time).argmin())]
                last[best], real.loc[label, "paper"] = time, own.index[best]
    covered = (fills["made"] + usual).between(real["time"].min(), real["time"].max())
    return fills[covered | fills.index.isin(real["paper"])], real


def _gaps(
    fills: pd.DataFrame, real: pd.DataFrame, ours: str, theirs: str, shift: int, reach: int
) -> list[float]:
    """The time from each paper fill to each real one of its symbol and side within reach, less `shift`."""
    gaps: list[float] = []
    groups = real.groupby(_KEY).indices
    for key, rows in fills.groupby(_KEY).indices.items():
        made = fills[ours].to_numpy()[rows]
        # The many parts of one order must not outvote the other orders.
        times = real[theirs].to_numpy()[groups.get(key, rows[:0])] - shift
        times = times[np.diff(times, prepend=-np.inf) > SECOND / 2]
        starts, stops = made.searchsorted(times - reach), made.searchsorted(times + reach, "right")
        for step in range((stops - starts).max(initial=0)):
            within = starts + step < stops
            gaps += (times[within] - made[starts[within] + step]).tolist()
    return gaps


def _densest(gaps: list[float], width: int) -> tuple[float, int]:
    """The middle and the size of the largest group within `width`. A near tie goes to the smaller gap."""
    if not len(ordered := np.sort(gaps)):
        return 0.0, 0
    counts = ordered.searchsorted(ordered + width) - np.arange(len(ordered))
    middles = ordered[np.arange(len(ordered)) + counts // 2][counts >= 0.9 * counts.max()]
    return float(middles[np.abs(middles).argmin()]), int(counts.max())
