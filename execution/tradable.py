"""Which symbols an account may hold. Any other is only watched."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from tailedge.core.bars import Flags
from tailedge.core.phrases import listed
from tailedge.errors import ConfigError
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.clean.selection import SymbolFilter


def tradable(symbols: Sequence[str], execution: ExecutionSettings) -> Flags:
    return np.fromiter(map(SymbolFilter(execution.targets), symbols), np.bool_, len(symbols))


def refuse_untradable(targets: Iterable[str], execution: ExecutionSettings) -> None:
    """Given rules and a user's strategy may name any symbol, and nothing has checked its costs or prices."""
    names = sorted(targets)
    if others := list(compress(names, ~tradable(names, execution))):
        raise ConfigError(
            f"The rules or the strategy trade {listed(others)}, which research.targets leaves out. Add "
            "them to it, or remove it."
        )
