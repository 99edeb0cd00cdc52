"""Study a market from raw series: any explanatory variables, at any lag."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailedge.core.arguments import count, labels, matrix, same_length
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.jobs.runner import InProcess
from tailedge.core.time import DAY
from tailedge.errors import InputError
from tailedge.research.fitting._market_job import MarketJob
from tailedge.research.fitting.examine import MarketResult, estimate, examine
from tailedge.research.fitting.pair_table import require_room_for_table
from tailedge.research.fitting.roles import check_roles
from tailedge.research.fitting.sample import Panel, Timeline, build_sample
from tailedge.research.settings import ResearchSettings, checked_settings, method_of


def market_test(
    returns: ArrayLike,
    explanatory: ArrayLike | None = None,
    *,
    lag: int = 1,
    settings: ResearchSettings | None = None,
    progress: Progress = silent,
) -> MarketResult:
    """Test whether extremes of any leader tell the direction of any return `lag` rows later.

    This is a fit's test of λ, margins and placebo included. Horizons, shared effects and rules need bars.

    Parameters
    ----------
    returns
        Raw returns, with a row for each bar and a column for each asset. NaN is a missing value, and must
        mark each session break and hole. A DatetimeIndex gives the placebo its days.
    explanatory
        The leaders, row for row with `returns`: volume or order imbalance, say. The default is `returns`.
        The `down` side of a variable that is never negative is its lowest values.
    lag
        Rows from leader to target. 0 describes co-movement, which cannot be traded. Above 1, a pair of
        rows may span a break.

    Examples
    --------
    >>> returns = np.random.default_rng(0).standard_t(4, (5000, 3))
    >>> returns[1:, 2] += returns[:-1, 0]
    >>> result = market_test(pd.DataFrame(returns, columns=["a", "b", "c"]))
    >>> result.pairs.query("significant")[["leader", "side", "target"]].values.tolist()
    [['a', 'up', 'c'], ['a', 'down', 'c']]
    """
    settings = checked_settings(settings)
    job = _job(returns, explanatory, lag, settings)
    table, summary = examine(InProcess(job), job.method, placebo=settings.placebo, progress=progress)
    if getattr(returns, "attrs", {}).get("simulated"):
        summary["simulated"] = True
    return MarketResult(table.rows(), summary, tuple(summary["warnings"]), table.outline.set_aside)


def tail_dependence(
    returns: ArrayLike,
    explanatory: ArrayLike | None = None,
    *,
    lag: int = 1,
    settings: ResearchSettings | None = None,
) -> pd.DataFrame:
    """λ, σ(x⁺, y⁺) and σ(x⁺, y⁻) for every pair of `market_test`, without testing them.

    Examples
    --------
    >>> returns = np.random.default_rng(0).standard_t(4, (5000, 3))
    >>> len(tail_dependence(returns, lag=0))
    12
    """
    return estimate(_job(returns, explanatory, lag, checked_settings(settings)))


def _job(
    returns: ArrayLike, explanatory: ArrayLike | None, lag: int, settings: ResearchSettings
) -> MarketJob:
    targets, leaders = _panel("returns", returns), None
    if explanatory is not None:
        leaders = _panel("explanatory", explanatory)
        same_length(returns=targets.values.T, explanatory=leaders.values.T)
        labelled = pd.Series | pd.DataFrame
        if (
            isinstance(returns, labelled)
            and isinstance(explanatory, labelled)
            and not returns.index.equals(explanatory.index)
        ):
            raise InputError(
                "returns and explanatory have different indexes. Use explanatory.reindex(returns.index)."
            )
    _refuse_prices(targets)
    check_roles((leaders or targets).names, targets.names, settings)
    timeline = _timeline(getattr(returns, "index", None), targets.values.shape[1])
    method, threads = replace(method_of(settings), horizons=(1,), pooled=False), settings.threads
    sample = build_sample(
        targets, timeline, method, explanatory=leaders, lag=count("lag", lag), threads=threads
    )
    pairs = 2 * len(sample.outline.leaders) * len(sample.outline.targets)
    require_room_for_table(pairs, "Test fewer series at a time, or use `tailedge fit`, which writes a file.")
    return MarketJob(sample, method, threads)


def _panel(name: str, values: ArrayLike) -> Panel:
    array = matrix(name, values, missing=True)
    names = labels(values, array.shape[1])
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two columns named {max(names, key=names.count)!r}. Rename one.")
    return Panel(names, np.ascontiguousarray(array.T))


def _refuse_prices(returns: Panel) -> None:
    if (returns.values > 0).any() and not (returns.values <= 0).any():
        raise InputError(
            "Every value of returns is positive, as prices are. Pass tailedge.load_returns(prices), which "
            "leaves out the jumps over breaks and holes."
        )


def _timeline(index: object, length: int) -> Timeline:
    ids = np.arange(length)
    if not isinstance(index, pd.DatetimeIndex):
        return Timeline(ids)
    if not (index.is_monotonic_increasing and index.is_unique):
        raise InputError(
            "The times of returns are not in order, or repeat. Sort them, with one row for each bar."
        )
    # A bar that closes at midnight belongs to the day before.
    local = index.tz_localize(None).to_numpy("datetime64[ns]") - np.timedelta64(1, "ns")
    return Timeline(ids, local.astype("datetime64[D]"), local.view(np.int64) % DAY)
