"""One run of `tailedge fit`: its config, bars, fit and bootstrap."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from tailedge._config.model import Config
from tailedge.backtest.bootstrap import Bootstrap
from tailedge.core.bars import Bars
from tailedge.research.figures.pair_table import strongest_first
from tailedge.research.fitting.pair_table import PairTable
from tailedge.research.fitting.window import Fit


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
    def ranked(self) -> pd.DataFrame:
        """The significant pairs, strongest first."""
        return strongest_first(self.fit.pairs)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return self.fit.summary | ({} if self.bootstrap is None else {"bootstrap": self.bootstrap.summary})
