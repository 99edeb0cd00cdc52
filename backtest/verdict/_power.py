"""What a negative answer rules out: the smallest gain a signal that the run would have found."""

from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np
from scipy.special import ndtr, ndtri

from tailedge.backtest.verdict._evidence import Evidence
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.backtest.walk_forward._windows import typical
from tailedge.execution.outcomes import mean_bps
from tailedge.research.search.power import POWER
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import LINEAR

ROUND_TRIPS = 3
"""A run that could not have found a gain of so many is blind."""
_LEAST_TRIGGERS = 50
_SAMPLED_SYMBOLS, _SAMPLED_ROWS = 32, 100


@dataclass(frozen=True)
class Power:
    detectable: dict[str, float | None]
    """In basis points, by horizon. None where no gain would have been found."""
    round_trip_bps: float
    blind: bool
    days: int = 0
    """For a blind run, about how many would do: to train on if it searches, and else to trade."""
    pairs: int = 0
    """Or how few pairs; 0 if not even one would."""
    of_search: bool = True
    """False if it is the power of the verdict's own test."""


def power_of(run: Simulation, evidence: Evidence) -> Power:
    """A search must find an effect before it is traded. Without one, the verdict's own test is the limit."""
    if run.windows[0].fit is None or run.strategy.name == LINEAR:
        return replace(_of_signals(run, evidence), of_search=False)
    fitted = typical(run.windows)
    summaries = [window.fit.summary for window in fitted if window.fit]
    each = [summary["detectable_bps"] for summary in summaries]
    sizes = {horizon: sorted(one[horizon] or inf for one in each)[len(each) // 2] for horizon in each[0]}
    detectable, cost = {key: size if size < inf else None for key, size in sizes.items()}, _round_trip(run)
    if not (run.has_costs and cost) or (excess := min(sizes.values()) / (ROUND_TRIPS * cost)) <= 1:
        return Power(detectable, cost, blind=False)

    window, summary = fitted[len(fitted) // 2], summaries[len(fitted) // 2]
    days = int(np.diff(run.bars.day_starts.searchsorted([window.train_start, window.start]))[0])
    if excess == inf:
        triggers = max(summary["rows"] * (1 - run.strategy.trigger_quantile), 1)
        return Power(detectable, cost, True, ceil(days * max(_LEAST_TRIGGERS / triggers, 2)))
    # The gain that is found falls with the root of the days, and with the z that the correction asks for.
    level = summary["settings"]["level"]
    z = (ndtri(POWER) - ndtri(level / max(summary["pairs"], 1) / 2)) / excess - ndtri(POWER)
    return Power(detectable, cost, True, ceil(days * excess**2), int(level / (2 * ndtr(-z))))


def _of_signals(run: Simulation, evidence: Evidence) -> Power:
    held = np.isfinite(run.signal_returns)
    if not (held.any() and evidence.has_enough_signals and evidence.gross.bounded):
        return Power({str(run.strategy.hold or 1): None}, _round_trip(run), blind=False)
    signals = [signal for signal, own in zip(run.signals, held, strict=True) if own]
    staked = sum(signal.weight for signal in signals) * run.execution.leverage
    margin = (
        (evidence.gross.high - evidence.gross.low) / 2 * (1 - ndtri(POWER) / ndtri(evidence.settings.level))
    )
    least, cost = float(f"{1e4 * margin / staked:.3g}"), mean_bps(run.outcomes.costs[held]) or 0.0
    # A loss may rule such a gain out, however noisy the days were.
    possible = min(least, 1e4 * evidence.gross.high / staked)
    blind = bool(run.has_costs and possible > ROUND_TRIPS * cost > 0)
    days = ceil(evidence.days * (least / (ROUND_TRIPS * cost)) ** 2) if blind else 0
    return Power({str(int(np.median([signal.hold for signal in signals]))): least}, cost, blind, days)


def _round_trip(run: Simulation) -> float:
    """The median symbol's, in basis points."""
    bars, costs = run.oos, []
    for symbol in list(run.tradables)[:: len(run.tradables) // _SAMPLED_SYMBOLS + 1]:
        times = bars.times[bars.close[:, bars.symbols.index(symbol)] > 0]
        times = times[:: len(times) // _SAMPLED_ROWS + 1].tolist()
        signals = [Signal(time, "", "", symbol, 1, "", 1, 1.0) for time in times]
        costs.append(mean_bps(run.offers.outcomes(signals).costs) if signals else None)
    return float(np.median([cost for cost in costs if cost is not None] or [0.0]))
