"""An answer that fits one screen: what must be said, and then whatever else there is room for."""

import shlex
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from rich.text import Text

from tailedge import _terminal as terminal
from tailedge._config.load import load_config
from tailedge._config.model import Config
from tailedge._reports.columns import print_table
from tailedge._terminal import printable
from tailedge.backtest.sweep.store import SweepStore
from tailedge.backtest.sweep.trial import Trial
from tailedge.core.notices import Merged, Severity, merged
from tailedge.core.phrases import counted
from tailedge.core.storage.outputs import Output
from tailedge.research.rules.rule_set import RuleSet

_ROWS = 23  # The prompt takes the 24th.
_COLUMNS = 100
_MOST_WARNINGS = 3


@dataclass(frozen=True)
class Line:
    """A paragraph. `priority` 0 is always shown, the others as room allows, and None only by --verbose.

    `brief` replaces `text`, except under --verbose.
    """

    text: str
    priority: int | None = 0
    brief: str = ""
    style: str | None = None
    mark: str = ""
    is_warning: bool = False
    is_command: bool = False


BLANK = Line("", 1)


@dataclass
class Screen:
    folder: Path = Path("results")
    verbose: bool = False
    rules: Path | None = None
    config: str = "CONFIG"
    """How a command that is suggested should name this run's settings."""
    _used: int = 0
    _renamed: Sequence[Line] = ()

    @property
    def introduced(self) -> bool:
        return bool(self._used)

    def backtest_command(
        self,
        settings: Config,
        changes: Mapping[str, Any],
        rules: RuleSet | None = None,
        *,
        final: bool = False,
    ) -> str | None:
        """For this run's settings with these changes; None if the folder has made that run already."""
        varied = load_config(settings, changes)
        if SweepStore(self.folder).has(Trial.of(varied, rules=rules, final=final).identity, varied.data):
            return None
        words = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
        words += ["--rules", str(self.rules)] * bool(self.rules) + ["--final"] * final
        words += ["--out", str(self.folder)] * (self.folder != Screen.folder)
        return f"tailedge backtest {self.config} {shlex.join(words)}".rstrip()

    def introduce(self, texts: Iterable[str]) -> None:
        """Say something before the work begins. It counts towards the screen."""
        for line in [*(Line(text, style="dim") for text in texts), BLANK]:
            self._used += len(_rows(line))
            _print(line)

    def tell_renamed(self, output: Output) -> None:
        if file := output.renamed.get("report.html"):
            self._renamed = [Line(f"The {file.kind}'s report is now {self.folder / file.name}", style="dim")]

    def show(
        self,
        answer: Sequence[Line],
        warnings: Sequence[str],
        details: Sequence[Line | pd.DataFrame],
        step: str,
    ) -> None:
        """The answer, the warnings (on stderr), the details, the next step and where the report is.

        Only --verbose has room for the tables among the details.
        """
        advice, *commands = step.split("\n")
        weighed = merged(warnings)
        if any(warning.severity <= Severity.DOUBT for warning in weighed):
            advice = f"Check the warnings first. {advice}"
        end = [BLANK, Line(advice, style="bold", mark="Next: ")]
        end += [Line(command, style="cyan", mark=" " * 6, is_command=True) for command in commands]
        end += self._renamed
        if self.verbose:
            for line in answer:
                _print(line)
            terminal.warn(warnings)
            for item in [*details, *end]:
                _print(item) if isinstance(item, Line) else print_table(item)
        else:
            lines = [item for item in [*details, *end] if isinstance(item, Line)]
            for line in self._fitted(_briefly(answer), weighed, _briefly(lines)):
                _print(line)
        terminal.out.print(printable(self._report.text), soft_wrap=True)

    @property
    def _report(self) -> Line:
        return Line(f"Report: {self.folder / 'report.html'}")

    def _fitted(self, answer: list[Line], warnings: list[Merged], details: list[Line]) -> list[Line]:
        doubts = sum(warning.severity <= Severity.DOUBT for warning in warnings)
        limits = sum(warning.severity == Severity.LIMIT for warning in warnings)
        room = _ROWS - self._used - len(_rows(self._report))
        shown = max(doubts, min(doubts + limits, _MOST_WARNINGS))
        while True:
            lines = [*answer, *_warning_lines(warnings, shown), *details]
            spare = room - sum(len(_rows(line)) for line in lines if line.priority == 0)
            if spare >= 0 or shown == doubts:
                break
            shown -= 1
        kept = {at for at, line in enumerate(lines) if line.priority == 0}
        optional = [(line.priority, at) for at, line in enumerate(lines) if line.priority]
        for _, at in sorted(optional):
            if (needed := len(_rows(lines[at]))) <= spare:
                kept.add(at)
                spare -= needed
        lines = [lines[at] for at in sorted(kept)]
        return [line for at, line in enumerate(lines) if line.text or lines[at + 1].text]


def _briefly(lines: Iterable[Line]) -> list[Line]:
    return [replace(line, text=line.brief or line.text) for line in lines if line.priority is not None]


def _warning_lines(warnings: Sequence[Merged], shown: int) -> list[Line]:
    lines = [Line(one.brief, style="yellow", mark="Warning: ", is_warning=True) for one in warnings[:shown]]
    if hidden := warnings[shown:]:
        topics = list(dict.fromkeys(one.code for one in hidden))
        count = counted(sum(one.total for one in hidden), "lesser warning")
        named = ", ".join(topics[:2]) + ", ..." * (len(topics) > 2)
        lines.append(
            Line(f"{count} ({named}): see the report, or add --verbose.", style="dim", is_warning=True)
        )
    return lines


def _rows(line: Line) -> list[str]:
    """The line as it is wrapped. A pipe's lines are counted as the usual terminal would show them."""
    width = min(terminal.out.width, _COLUMNS) if terminal.out.is_terminal else _COLUMNS
    indent = " " * min(len(line.mark), 6)
    # Wide characters take two columns, which textwrap does not know.
    text = printable(line.text)
    width -= min(Text(text).cell_len - len(text), width // 2)
    wrapped = textwrap.wrap(
        text, max(width, 20), initial_indent=line.mark, subsequent_indent=indent, break_on_hyphens=False
    )
    return wrapped or [""]


def _print(line: Line) -> None:
    console = terminal.err if line.is_warning else terminal.out
    # A pipe gets whole lines, so that grep finds them. A command stays whole, so that it can be copied.
    wrap = console.is_terminal and not line.is_command
    text = "\n".join(_rows(line)) if wrap else line.mark + printable(line.text)
    console.print(text, style=line.style, soft_wrap=True)
