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
    "expected_bps": "float64",
}


def signals_frame(signals: Sequence[Signal], timezone: str, *, expected: bool = False) -> pd.DataFrame:
    """One row for each signal, with `time` in the given zone. Without signals it still has its columns.

    With `expected` there is a last column, `expected_bps`.
    """
    frame = pd.DataFrame(list(signals), columns=list(Signal._fields))
    frame = frame.astype({name: _NUMBERS.get(name, "str") for name in Signal._fields})
    frame["time"] = to_index(frame["time"].to_numpy(np.int64), timezone)
    return frame if expected else frame.drop(columns="expected_bps")
