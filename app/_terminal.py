"""Results on stdout; progress and warnings on stderr. Neither reads users' text as markup."""

import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from tailedge.core.jobs.progress import Progress

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

_LOG_SECONDS = 30
_QUIET_SECONDS = 5


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        err.print(f"Warning: {printable(warning)}", style="yellow", soft_wrap=True)


@dataclass
class _Step:
    """A step under way. Its pace counts from its first report, since a resumed step starts part done."""

    started: float
    first: int
    done: int
    logged: float
    end: float | None = None
    task: bars.TaskID = field(init=False)

    def move(self, done: int, total: int, now: float) -> None:
        if done > self.done:
            self.end = now + (now - self.started) * (total - done) / (done - self.first)
        self.done = done

    def time_left(self, now: float) -> str:
        """Empty until there is a pace to go by, and once the estimate has run out."""
        if self.end is None or self.end <= now:
            return ""
        seconds = math.ceil(self.end - now)
        if seconds < 100:
            return f"about {seconds} s left"
        hours, minutes = divmod(round(seconds / 60), 60)
        return f"about {hours} h {minutes} min left" if hours else f"about {minutes} min left"


class _TimeLeft(bars.ProgressColumn):
    def render(self, task: bars.Task) -> Text:
        return Text(task.fields["step"].time_left(task.get_time()), style="progress.remaining")


@contextmanager
def progress_bars(console: Console = err) -> Iterator[Progress]:
    """On a terminal, a bar for each step under way.

    A log gets a line as a step starts, unless another started just before, and now and then while it lasts.
    """
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        _TimeLeft(),
        console=console,
        transient=True,
        disable=not console.is_interactive,
    )
    steps: dict[str, _Step] = {}
    announced: dict[str, float] = {}
    lock = threading.Lock()

    def update(label: str, done: int, total: int) -> None:
        with lock:
            now = console.get_time()
            quiet = now - max(announced.values(), default=-math.inf) >= _QUIET_SECONDS
            if not console.is_interactive and quiet and label not in announced and done < total:
                announced[label] = now
                console.print(f"{label}...", soft_wrap=True)
            if label in steps and not steps[label].done <= done < total:  # It has ended, or begins again.
                display.remove_task(steps.pop(label).task)
            if done >= total:
                return
            if label not in steps:
                steps[label] = step = _Step(now, done, done, now)
                step.task = display.add_task(label, completed=done, total=total, step=step)
            step = steps[label]
            step.move(done, total, now)
            display.update(step.task, completed=done, total=total)
            if not console.is_interactive and now - step.logged >= _LOG_SECONDS:
                step.logged = now
                facts = filter(None, (f"{100 * done // total}% done", step.time_left(now)))
                console.print(f"{label}: {', '.join(facts)}", soft_wrap=True)

    with display:
        yield update


def say(text: str, style: str | None = None) -> None:
    # A pipe gets whole lines, so that grep finds them.
    out.print(printable(text), style=style, soft_wrap=not out.is_terminal)


def printable(text: str) -> str:
    """Escape control characters, and any that the terminal's encoding lacks."""
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    return shown.encode(out.encoding, "backslashreplace").decode(out.encoding)


def print_whole(table: Table) -> None:
    """Wider than any terminal: a name that is cut short or folded cannot be copied."""
    if table.row_count:
        Console(markup=False, highlight=False, emoji=False, width=1000).print(table)
