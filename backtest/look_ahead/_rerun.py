"""A run of the strategy in a new process, which notes the data files that it opens."""

import os
import sys
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from loky import ProcessPoolExecutor

from tailedge.feeds.files.search import PACKED_SUFFIXES, TABLE_SUFFIXES
from tailedge.strategies.protocol import Signal

Rerun = tuple[list[Signal], list[str]]
"""The signals, and the data files that the strategy opened through Python."""


def rerun_in_new_process(run: Callable[[], list[Signal]], data_paths: Sequence[Path]) -> Rerun:
    """A new interpreter has its own random state, its own order of sets, and no imported strategy."""
    with ProcessPoolExecutor(1, env={"PYTHONHASHSEED": "random"}) as pool:
        found: Rerun = pool.submit(_watched_run, run, data_paths).result()
    return found


def _watched_run(run: Callable[[], list[Signal]], data_paths: Sequence[Path]) -> Rerun:
    opened: set[str] = set()

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and isinstance(arguments[0], str | bytes | os.PathLike):
            opened.add(os.fsdecode(arguments[0]))

    # An audit hook cannot be removed, which is one more reason for a process of its own.
    sys.addaudithook(note)
    signals = run()
    files = {Path(name).resolve() for name in list(opened)}
    return signals, sorted(str(file) for file in files if _is_data(file, data_paths))


def _is_data(file: Path, data_paths: Sequence[Path]) -> bool:
    suffixes = {suffix.lower() for suffix in file.suffixes}
    table = bool(suffixes & (TABLE_SUFFIXES | PACKED_SUFFIXES))
    return any(
        file == path or (table and (file.parent == path or fnmatch(str(file), str(path))))
        for path in map(Path.resolve, data_paths)
    )
