"""Detectors of gains that come from how prices were recorded."""

from typing import NamedTuple

from tailedge.core.bars import Flags


class Finding(NamedTuple):
    suspects: Flags
    """One for each signal."""
    notes: dict[str, str]
    """For each symbol at fault, what was seen."""
