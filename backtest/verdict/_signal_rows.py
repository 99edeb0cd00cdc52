"""A simulation's signals as columns, which the placebos and the diagnostics group and shuffle."""

import numpy as np
import pandas as pd

from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Floats
from tailedge.signals.signal_table import signals_frame

RULE = ["leader", "side", "target", "direction"]
"""The columns that make a rule the same rule in another window."""


def signal_rows(simulation: Simulation, gains: Floats | None = None) -> pd.DataFrame:
    """Each signal with its `row`, `column` and `day` in the traded bars, and its gross `gain` if held."""
    rows, columns, *_ = simulation.batch
    return signals_frame(simulation.signals, "UTC").assign(
        row=rows,
        column=columns,
        day=np.searchsorted(simulation.oos.day_starts, rows, side="right") - 1,
        gain=simulation.signal_returns if gains is None else gains,
    )
