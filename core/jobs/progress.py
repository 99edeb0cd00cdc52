"""How long jobs tell a caller where they are, without knowing about terminals."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

_Step = TypeVar("_Step")

Progress = Callable[[str, int, int], None]
"""Called with a task's label, the work done and the work in all, in any unit, such as pairs or bytes.

A task ends when the two are equal. A label whose count falls begins a new task.
"""


def silent(label: str, done: int, total: int) -> None:
    """The progress callback that shows nothing."""


def reported(steps: Iterable[_Step], total: int, label: str, progress: Progress) -> Iterator[_Step]:
    """The steps, each counted as done once the caller has finished with it."""
    progress(label, 0, total)
    for done, step in enumerate(steps, 1):
        yield step
        progress(label, done, total)


def relabelled(progress: Progress, label: str) -> Progress:
    """For a step that is run again for another purpose."""
    return lambda _, done, total: progress(label, done, total)
