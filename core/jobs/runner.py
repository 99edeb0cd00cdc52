"""How a job hands out its tasks, without knowing whether they run here or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from tailedge.core.jobs.progress import Progress, reported, silent

Job = TypeVar("Job")
Job_co = TypeVar("Job_co", covariant=True)
Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner(Protocol[Job_co]):
    """Runs tasks on one job. Each worker has one copy of the job, which keeps what its tasks cache on it."""

    @property
    def is_remote(self) -> bool: ...

    def __call__(
        self, task: Callable[[Job_co, Item], Result], items: Sequence[Item]
    ) -> Iterator[tuple[int, Result]]:
        """Yield each item's position and `task(job, item)`, in any order."""


@dataclass(frozen=True)
class InProcess(Generic[Job]):
    """The runner that calls each task in turn."""

    job: Job
    is_remote: bool = False

    def __call__(
        self, task: Callable[[Job, Item], Result], items: Sequence[Item]
    ) -> Iterator[tuple[int, Result]]:
        for position, item in enumerate(items):
            yield position, task(self.job, item)


def run_one(run: Runner[Job], task: Callable[[Job, Item], Result], item: Item) -> Result:
    [(_, result)] = run(task, [item])
    return result


def run_each(
    run: Runner[Job],
    task: Callable[[Job, Item], Result],
    items: Sequence[Item],
    label: str,
    progress: Progress = silent,
) -> Iterator[tuple[int, Result]]:
    """`run`, with its progress reported."""
    return reported(run(task, items), len(items), label, progress)
