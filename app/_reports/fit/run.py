"""One run of `tailedge fit`, and what the terminal and the page both say of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tailedge._config.model import Config
from tailedge.backtest.bootstrap import Bootstrap
from tailedge.core.bars import Bars
from tailedge.core.phrases import counted
from tailedge.research.fitting.pair_table import PairTable
from tailedge.research.fitting.window import Fit
from tailedge.research.fitting.wording import Summary


@dataclass(frozen=True, eq=False)
class FitRun:
    """`fit.pairs` holds the significant pairs, and `table` all of them."""

    config: Config
    bars: Bars
    """The closes of the leading symbols alone."""
    assets: int
    fit: Fit
    table: PairTable
    bootstrap: Bootstrap | None = None
    pair_file: str = "pairs.csv"

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return self.fit.summary | ({} if self.bootstrap is None else {"bootstrap": self.bootstrap.summary})


def scope(run: FitRun) -> str:
    bars, summary = run.bars, run.summary
    return (
        f"{counted(run.assets, 'asset')}, {len(bars):,} bars of {summary['bar']}, "
        f"{bars.days[0]} to {bars.days[-1]}, {summary['settings']['preset']} preset"
    )


def bootstrap_finding(summary: Summary) -> str:
    profit = f"{summary['gross_profit_share']:.0%} make a profit before costs"
    costs = f" and {summary['net_profit_share']:.0%} after" if summary["has_costs"] else " (none are set)"
    return (
        f"Of {summary['replicates']:,} bootstrap refits, {summary['rejected_share']:.0%} reject the "
        f"hypothesis. Trading from {summary['oos_start'][:10]}, {profit}{costs}. "
        "They all trade the same bars, so they share their luck."
    )
