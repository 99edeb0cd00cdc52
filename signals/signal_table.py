"""Signals as a table, in the columns of `signals.csv`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tailedge.core.time import to_index
from tailedge.strategies.protocol import Signal

_NUMBERS = {
    "time": "int64",
    "direction": "int64",
    "hold": "int64",
    "weight": "float64",
    **dict.fromkeys(("expected_bps", "stop", "take_profit", "beta"), "float64"),
}


def signals_frame(signals: Sequence[Signal], timezone: str, *, expected: bool = False) -> pd.DataFrame:
    """One row for each signal, with `time` in the given zone. Without signals it still has its columns.

    With `expected` there is a column `expected_bps`. Levels and betas have columns if any signal has one.
    """
    frame = pd.DataFrame(list(signals), columns=list(Signal._fields))
    frame = frame.astype({name: _NUMBERS.get(name, "str") for name in Signal._fields})
    frame["time"] = to_index(frame["time"].to_numpy(np.int64), timezone)
    unused = [name for name in ("stop", "take_profit", "beta") if not frame[name].any()]
    return frame.drop(columns=unused + ["expected_bps"] * (not expected))
