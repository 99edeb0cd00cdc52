"""The top-level research functions: load returns, and bootstrap the fit."""

import pandas as pd

from tailedge._api import Source, resolve_inputs
from tailedge._config.load import ConfigSource
from tailedge.backtest.bootstrap import Bootstrap, bootstrap
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.mixed_rows import aligned_returns


def load_returns(source: Source, config: ConfigSource | None = None) -> pd.DataFrame:
    """Simple returns for `tailedge.research`: a row for each close and a column for each symbol.

    A return that would span a session break, a hole or a roll is NaN. `pct_change` would keep those jumps,
    and they would be most of the tail. Markets that close at different times share a row for each period.

    Parameters
    ----------
    source, config
        As for `fit_rules`.

    Examples
    --------
    >>> load_returns("demo").shape
    (31500, 12)
    """
    _, bars = resolve_inputs(source, config, silent)
    rows, aligned = aligned_returns(bars)
    returns = pd.DataFrame(aligned, bars.index[rows], pd.Index(bars.symbols, name="symbol"))
    returns.attrs = {"simulated": bars.simulated, "warnings": list(bars.warnings)}
    return returns


def run_bootstrap(
    source: Source, config: ConfigSource | None = None, *, replicates: int = 100, progress: Progress = silent
) -> Bootstrap:
    """Refit on the early bars' (t, t + 1) rows drawn with replacement, and trade each fit on the rest.

    The bars are cut at `walk_forward.split`, or without one after 70% of the trading days. The copies of a
    row share one sign flip. `research.seed` fixes the draws.

    Parameters
    ----------
    source, config, progress
        As for `fit_rules`.
    replicates
        How many times the rows are drawn. The paper has 100.

    Examples
    --------
    >>> run_bootstrap("demo", replicates=3).summary["rejected_share"]
    1.0
    """
    settings, bars = resolve_inputs(source, config, progress)
    return bootstrap(
        bars,
        replicates,
        research=settings.research,
        walk_forward=settings.walk_forward,
        strategy=settings.strategy,
        execution=settings.execution,
        compute=settings.compute,
        progress=progress,
    )
