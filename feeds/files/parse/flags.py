"""Columns that say yes or no, in the many ways that vendors write them."""

import re

import numpy as np
import pyarrow as pa

from tailedge.core.bars import Flags
from tailedge.feeds.files.table import distinct

_YES = re.compile(r"true|t|1(\.0*)?|yes|y|wahr|是")
_NO = re.compile(r"false|0(\.0*)?|no|falsch|否")
_HALTED = re.compile(r"s|(?!not|un|resum|[未非不无]).*(suspen|halt|pause|停牌|暂停).*")
_STATUS = re.compile("status|状态|trad(ing|e?able)|active", re.IGNORECASE)


def to_flags(column: pa.ChunkedArray) -> Flags:
    return _matching(column, _YES)


def to_suspended(column: pa.ChunkedArray, name: str, traded: Flags | bool) -> Flags:
    """Under a name such as `paused`, 1 is a suspension; under one such as `tradestatus`, 0 is.

    Some vendors' status is 0 in normal trading, so it counts only for rows that have not `traded`.
    """
    if not _STATUS.search(name):
        return _matching(column, _HALTED) | _matching(column, _YES)
    return _matching(column, _HALTED) | (_matching(column, _NO) & np.logical_not(traded))


def _matching(column: pa.ChunkedArray, words: re.Pattern[str]) -> Flags:
    texts, which = distinct(column)
    return np.array([bool(words.fullmatch(text.strip().lower())) for text in texts.to_pylist()], bool)[which]
