"""Targets that stand still before their signals, and then catch up."""

import numpy as np
import pandas as pd

from tailedge.backtest.verdict._recording import Finding
from tailedge.core.bars import Bars
from tailedge.core.mixed_rows import own_rows
from tailedge.execution.history import Rows

_LEAST_STALE_SIGNALS = 5
_ROWS_BEFORE_TRIGGER = 10
_IDLE_SHARE = 0.1
_IDLE_SHARE_WITHOUT_VOLUME = 0.5  # A coarse tick alone leaves many closes unchanged.


def idle_targets(bars: Bars, signals: pd.DataFrame) -> Finding:
    led = signals["leader"].isin(bars.symbols) & (signals["leader"] != signals["target"])
    notes = _thin(bars, signals[led]) | _catching_up(bars, signals[led])
    return Finding((led & signals["target"].isin(notes)).to_numpy(), notes)


def _catching_up(bars: Bars, signals: pd.DataFrame) -> dict[str, str]:
    """Targets that pay mainly when their own price stood still through the trigger bar."""
    signals = signals[(signals["row"] > 0) & signals["gain"].notna()]
    rows, columns = signals["row"].to_numpy(), signals["column"].to_numpy()
    moved = np.abs(bars.close[rows, columns] - bars.close[own_rows(bars, rows, columns, -1), columns]) > 0
    notes = {}
    for symbol, own in signals.assign(still=~moved).groupby("target"):
        still, moving = own.loc[own["still"], "gain"], own.loc[~own["still"], "gain"]
        # Signals of one bar share one move of the target, and are one observation of it.
        events = own[own["still"]].groupby("row")["gain"].sum()
        if len(events) < _LEAST_STALE_SIGNALS or events.sum() <= 2 * np.sqrt(np.square(events).sum()):
            continue
        otherwise = moving.mean() if len(moving) else 0.0
        if still.sum() > moving.sum() and still.mean() > 2 * otherwise:
            notes[str(symbol)] = (
                f"{still.mean() * 1e4:+.1f} bp after a bar in which it stood still, "
                f"{otherwise * 1e4:+.1f} bp otherwise"
            )
    return notes


def _thin(bars: Bars, signals: pd.DataFrame) -> dict[str, str]:
    """Paying targets that are often idle before their signals, and far more often than their leaders."""
    notes = {}
    for symbol, own in signals[signals["gain"].notna()].groupby("target"):
        if len(own) < _LEAST_STALE_SIGNALS or own["gain"].sum() <= 0:
            continue
        rows, column = own["row"].to_numpy(), bars.symbols.index(str(symbol))
        idle = _idle_share(bars, rows, own["column"].to_numpy())
        leaders = _idle_share(bars, rows, pd.Index(bars.symbols).get_indexer(pd.Index(own["leader"])))
        counted = bars.volume is not None and np.isfinite(bars.volume[rows, column]).any()
        if idle > max(_IDLE_SHARE if counted else _IDLE_SHARE_WITHOUT_VOLUME, 1.5 * leaders):
            notes[str(symbol)] = (
                f"idle in {idle:.0%} of the bars before its signals, its leaders in {leaders:.0%}"
            )
    return notes


def _idle_share(bars: Bars, triggers: Rows, columns: Rows) -> float:
    """Of the bars up to each trigger, those with an unchanged close and no volume to show for it."""
    recent = own_rows(bars, triggers[:, None], columns[:, None], -np.arange(_ROWS_BEFORE_TRIGGER + 1))
    rows, closes = recent[:, :-1], bars.close[recent, columns[:, None]]
    steps = np.where(rows > recent[:, 1:], closes[:, :-1] - closes[:, 1:], np.nan)
    idle = steps == 0
    if bars.volume is not None:
        idle &= ~(bars.volume[rows, columns[:, None]] > 0)
    return int(idle.sum()) / max(int(np.isfinite(steps).sum()), 1)
