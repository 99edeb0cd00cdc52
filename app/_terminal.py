"""Results on stdout; progress and warnings on stderr. Neither reads users' text as markup."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.measure import measure_renderables
from rich.segment import Segments
from rich.table import Table
from rich.text import Text

from tailedge.core.jobs.progress import Progress

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

TONE_STYLES = {"good": "bold green", "mixed": "bold yellow", "bad": "bold red", "neutral": "bold"}

_LOG_SECONDS = 30
_QUIET_SECONDS = 5
_ANY_WIDTH = 10_000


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


def print_rows(headings: Sequence[str], rows: Sequence[Sequence[str | Text]]) -> None:
    """A table. On a narrow terminal cells wrap at spaces alone: a name that is broken cannot be copied."""
    if not rows:
        return
    texts = [[Text(printable(c)) if isinstance(c, str) else c for c in row] for row in (headings, *rows)]
    columns = list(zip(*texts, strict=True))
    sizes = [measure_renderables(out, out.options.update_width(_ANY_WIDTH), cells) for cells in columns]
    widths = [size.maximum for size in sizes]
    room = (out.width if out.is_terminal else _ANY_WIDTH) - (len(columns) - 1)
    while sum(widths) > room:
        slack = [width - size.minimum for width, size in zip(widths, sizes, strict=True)]
        if not any(slack):
            break
        widths[slack.index(max(slack))] -= 1
    spaced = sum(widths) + len(columns) - 1 <= room
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, spaced, 0, 0))
    for (heading, *cells), width in zip(columns, widths, strict=True):
        has_words = any(cell.plain[:1].isalpha() for cell in cells)
        table.add_column(heading, width=width, justify="left" if has_words else "right")
    for row in texts[1:]:
        table.add_row(*row)
    out.print(Segments(out.render(table, out.options.update_width(_ANY_WIDTH))), crop=False)
