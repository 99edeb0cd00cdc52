"""Small markets of invented numbers that can be checked by eye."""

from datetime import timedelta

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.time import from_index
from tailedge.research.rules.rule_set import RuleSet


def closes(*, start="2024-03-01 01:00:30Z", bar=30, times=None, calendar=None, **prices):
    """Bars from one list of closes for each symbol. None is a missing bar."""
    close = np.array(list(prices.values()), dtype=float).T.copy()
    index = pd.DatetimeIndex(times) if times else pd.date_range(start, periods=len(close), freq=f"{bar}s")
    return Bars(from_index(index), tuple(prices), close, timedelta(seconds=bar), calendar or AlwaysOpen())


def rule_set(*rules, name="test"):
    return RuleSet(id=name, rules=tuple(rules))
