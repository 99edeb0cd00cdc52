"""For `expected_gain`: what its signals were expected to earn, what they earned, and what it passed over."""

from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.research.stats.means import clustered_mean
from tailedge.signals.training.firings import Valuer, as_signal, firings_in
from tailedge.strategies.expected_gain import best_trade
from tailedge.strategies.protocol import Signal

_MOST_BUCKETS = 5
_LEAST_IN_A_BUCKET = 20
_REASONS = (
    "No gain expected",
    "Under half its round trip",
    "Under its round trip",
    "Over its round trip, but too uncertain",
    "Could not be traded",
)


def review_gains(run: Simulation) -> dict[str, Any]:
    """The key `expected_gain` of `summary.json`. Gains are in basis points, attainable and before costs."""
    table = _firings(run)
    traded, passed = table[table["traded"]], table[~table["traded"]]
    buckets = int(np.clip(len(traded) // _LEAST_IN_A_BUCKET, 1, _MOST_BUCKETS))
    # Equal expectations share a bucket.
    by_size = traded.groupby(traded["expected"].rank(method="min").sub(1) * buckets // max(len(traded), 1))
    reasons = np.select(
        [
            passed["expected"] == 0,
            passed["expected"] < passed["cost"] / 2,
            passed["expected"] <= passed["cost"],
            passed["margin"] <= 0,
        ],
        range(len(_REASONS) - 1),
        len(_REASONS) - 1,
    )
    return {
        "traded": _figures(traded),
        "passed_over": _figures(passed),
        "buckets": [
            {"from_bps": own["expected"].min(), "to_bps": own["expected"].max(), **_figures(own)}
            for _, own in by_size
        ],
        "reasons": [{"reason": _REASONS[at], **_figures(passed[reasons == at])} for at in np.unique(reasons)],
    }


def _firings(run: Simulation) -> pd.DataFrame:
    """A row for each target in each bar where a rule fired on it."""
    found = list(_appraised(run))
    signals, given = [signal for signal, _ in found], {(signal.time, signal.target) for signal in run.signals}
    table = pd.DataFrame(
        [figures for _, figures in found], columns=["expected", "cost", "margin"], dtype=float
    )
    return table.assign(
        traded=np.array([(signal.time, signal.target) in given for signal in signals], np.bool_),
        realised=Valuer(run.oos, run.execution, run.history.learned).gains(signals) if signals else nan,
        day=run.history.day_places[run.history.locate(signals)[0]],
    )


def _appraised(run: Simulation) -> Iterator[tuple[Signal, tuple[float, float, float]]]:
    for window in run.windows:
        if window.rules is None or (gains := window.rules.gains) is None:
            continue
        for firing in firings_in(run.bars, window.start, window.stop, window.rules, gains.market):
            if not (models := gains.of(firing.target)):
                hold = run.strategy.hold or firing.strongest[firing.direction].hold or 1
                yield as_signal(firing, firing.direction, hold), (0.0, nan, nan)
                continue
            found = best_trade(models, firing, run.strategy.caution)
            figures = (found.expected, found.cost, found.margin(run.strategy.caution))
            yield as_signal(firing, found.direction, found.hold), figures


def _figures(rows: pd.DataFrame) -> dict[str, int | float | None]:
    """The means, with a standard error that takes each day as one piece of evidence."""
    realised = clustered_mean(rows["realised"].to_numpy(float), rows["day"].to_numpy())
    means = {
        "expected_bps": rows["expected"].mean(),
        "realised_bps": realised.value,
        "error_bps": realised.error,
        "round_trip_bps": rows["cost"].mean(),
    }
    return {"count": len(rows), **{name: float(v) if np.isfinite(v) else None for name, v in means.items()}}
