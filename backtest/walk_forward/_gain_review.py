"""For `expected_gain`: what its signals were expected to earn, what they earned, and what it passed over."""

from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.signals.training.firings import Valuer, as_signal, firings_in
from tailedge.strategies.expected_gain import appraise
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
        day=run.oos.days[run.history.locate(signals)[0]],
    )


def _appraised(run: Simulation) -> Iterator[tuple[Signal, tuple[float, float, float]]]:
    for window in run.windows:
        if window.rules is None or (gains := window.rules.gains) is None:
            continue
        for firing in firings_in(run.bars, window.start, window.stop, window.rules, gains.market):
            if (gain := gains.targets.get(firing.target)) is None:
                yield as_signal(firing, firing.direction, run.strategy.hold), (0.0, nan, nan)
                continue
            found = appraise(gain, firing)
            figures = (found.expected, found.cost, found.margin(run.strategy.caution))
            yield as_signal(firing, found.direction, gain.hold), figures


def _figures(rows: pd.DataFrame) -> dict[str, int | float | None]:
    """The means, with a standard error that takes each day as one piece of evidence."""
    held = rows.dropna(subset="realised")
    by_day = (held["realised"] - held["realised"].mean()).groupby(held["day"]).sum()
    days = len(by_day)
    means = {
        "expected_bps": rows["expected"].mean(),
        "realised_bps": held["realised"].mean(),
        "error_bps": np.sqrt((by_day**2).sum() * days / (days - 1)) / len(held) if days > 1 else nan,
        "round_trip_bps": rows["cost"].mean(),
    }
    return {"count": len(rows), **{name: float(v) if np.isfinite(v) else None for name, v in means.items()}}
