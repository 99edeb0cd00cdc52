"""Progress through tables by their bytes on disk, so that one huge file moves the bar too."""

import threading
from collections.abc import Iterable

from tailedge.core.jobs.progress import Progress
from tailedge.feeds.files.table import Table


class Meter:
    """Only the thread that made it reports, since callers do not expect progress from any other."""

    def __init__(self, label: str, tables: Iterable[Table], progress: Progress) -> None:
        self._label, self._progress, self._thread = label, progress, threading.current_thread()
        self._done, self._reported, self._total = 0, 0, sum(table.size for table in tables)
        progress(label, 0, self._total)

    def within(self, table: Table) -> None:
        if threading.current_thread() is self._thread and table.share_read() < 1:
            self._report(self._done + int(table.share_read() * table.size))

    def past(self, table: Table) -> None:
        self._done += table.size
        self._report(self._done)

    def _report(self, done: int) -> None:
        if done > self._reported:
            self._reported = done
            self._progress(self._label, done, self._total)
