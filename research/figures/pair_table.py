"""What the figures need from a pair table: its findings, their order, and a line of text for each."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from tailedge.core.bars import Flags
from tailedge.errors import InputError
from tailedge.research.figures.style import SIDE_NAMES, plain


@runtime_checkable
class Tabular(Protocol):
    def to_frame(self) -> pd.DataFrame: ...


Pairs = pd.DataFrame | Tabular
"""A pair table as in pairs.csv, or a result whose `to_frame` gives one."""

NAMES = ("leader", "side", "target", "lambda")


def pair_table(pairs: Pairs, columns: Sequence[str] = NAMES) -> pd.DataFrame:
    """The pairs as a DataFrame. Raises InputError unless it has `columns`."""
    table = pairs.to_frame() if not isinstance(pairs, pd.DataFrame) and isinstance(pairs, Tabular) else pairs
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"pairs is a {type(pairs).__name__}. Pass a fit, or its table of pairs.")
    if "side" not in table and "leader" in table:
        table = table.assign(side="up")  # A scan tests each leader's gains alone.
    if missing := [column for column in columns if column not in table]:
        raise InputError(
            f"pairs has no column {', '.join(missing)}. Pass the pairs of a fit or a market test, "
            "or pairs.csv as a DataFrame."
        )
    return table


def significant(pairs: pd.DataFrame) -> Flags:
    """Which pairs passed the test. A table of estimates alone has none."""
    for column in ("significant", "selected"):
        if column in pairs:
            return pairs[column].to_numpy(bool)
    return np.zeros(len(pairs), bool)


def strongest_first(pairs: pd.DataFrame) -> pd.DataFrame:
    """Significant pairs, then the rest; each by p-value, and at equal p-values by |λ|."""
    p_values = pairs["p_value"].to_numpy() if "p_value" in pairs else np.zeros(len(pairs))
    return pairs.iloc[np.lexsort((-pairs["lambda"].abs().to_numpy(), p_values, ~significant(pairs)))]


def describe(pairs: pd.DataFrame) -> list[str]:
    """Hover text for each pair."""
    p_values = [f", p = {p:.2g}" for p in pairs["p_value"]] if "p_value" in pairs else [""] * len(pairs)
    return [
        f"{plain(leader)} {SIDE_NAMES[side]} → {plain(target)}<br>λ = {strength:+.3f}{p_value}"
        for leader, side, target, strength, p_value in zip(*(pairs[n] for n in NAMES), p_values, strict=True)
    ]
