"""The few thousand pairs that a report shows, taken from a table that may not fit in memory."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailedge._reports.page import TABLE_ROWS
from tailedge.core.bars import Flags
from tailedge.research.figures.ball import BALL_POINTS
from tailedge.research.figures.pair_table import strongest_first
from tailedge.research.figures.pairs import HEAT_MAP_SYMBOLS
from tailedge.research.fitting.pair_table import PairKeys, PairTable


def leading_symbols_of(table: PairTable) -> list[str]:
    """The symbols of the strongest pairs: as many as a figure with a row for each can show."""
    strongest, outline = table.strongest(TABLE_ROWS), table.outline
    ends = zip(strongest.leader.tolist(), strongest.target.tolist(), strict=True)
    names = (
        str(name) for leader, target in ends for name in (outline.leaders[leader], outline.targets[target])
    )
    return sorted(list(dict.fromkeys(names))[:HEAT_MAP_SYMBOLS])


def excerpt(
    table: PairTable, symbols: Collection[str], planted: Sequence[dict[str, Any]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pairs that are named or drawn one by one, and those that stand for all of them on the ball.

    The first are the significant, the strongest, the planted and every pair among `symbols`.
    """
    leaders, targets = pd.Index(table.outline.leaders), pd.Index(table.outline.targets)
    strongest = table.strongest(TABLE_ROWS).row
    even = np.linspace(0, len(table) - 1, BALL_POINTS - BALL_POINTS // 4).round().astype(np.intp)
    on_ball = (
        np.arange(len(table)) if len(table) <= BALL_POINTS else np.append(strongest[: BALL_POINTS // 4], even)
    )
    first, second = (
        names.get_indexer(pd.Index([pair[role] for pair in planted]))
        for names, role in ((leaders, "leader"), (targets, "target"))
    )
    planted_ends = np.add(first * len(targets), second)
    among = leaders.isin(symbols), targets.isin(symbols)

    def shown(keys: PairKeys) -> Flags:
        named = np.isin(keys.row, np.append(strongest, on_ball)) | keys.significant
        is_planted = np.isin(keys.leader * len(targets) + keys.target, planted_ends)
        return np.asarray(named | is_planted | (among[0][keys.leader] & among[1][keys.target]))

    pairs = strongest_first(table.rows(shown))
    return pairs, pairs[pairs.index.isin(on_ball)]
