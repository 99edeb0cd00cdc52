"""What one read is asked for. Every step from the files to the bars goes by it."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.calendars.yearly import as_days, midnights
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.time import DAY, HOUR, from_local
from tailedge.feeds.cache.session import Cache
from tailedge.feeds.clean.selection import SymbolFilter
from tailedge.feeds.files.description import BEIJING
from tailedge.feeds.settings import DataSettings
from tailedge.feeds.ticks._probe import TickProbe


@dataclass(frozen=True)
class Request:
    settings: DataSettings
    symbols: SymbolFilter
    progress: Progress = silent
    latency_ms: float | None = None
    cache: Cache | None = None
    probe: TickProbe | None = None
    prefix: str = ""  # What the symbols of this entry of `data.path` are yet to begin with.
    zone: str = "UTC"  # The market's, once the files are described,
    calendar: Calendar | None = None  # and its calendar, if the settings name one.

    def wants(self, name: str) -> bool:
        return self.symbols(name, self.prefix)

    @cached_property
    def window(self) -> tuple[int, int]:
        """Times that surely hold every bar from `data.start` to `data.end`. A fault outside is no error."""

        def moment(day: date, clock: int) -> int:
            day = min(max(day, date(1900, 1, 1)), date(2200, 1, 1))
            return int(from_local(midnights(as_days([day])) + clock, self.zone)[0])

        first, start, end = -NEVER, self.settings.start, self.settings.end
        if start:
            # Monday's trading day may begin on Friday night.
            back = 3 if self.zone == BEIJING and start.weekday() in (0, 6) else 1
            first = moment(max(start, date(1900, 1, 9)) - timedelta(back), 17 * HOUR)
        return first, moment(end, DAY) if end else NEVER
