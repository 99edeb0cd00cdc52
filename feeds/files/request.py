"""What one read is asked for. Every step from the files to the bars goes by it."""

from dataclasses import dataclass

from tailedge.core.jobs.progress import Progress, silent
from tailedge.feeds.cache.session import Cache
from tailedge.feeds.clean.selection import SymbolFilter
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

    def wants(self, name: str) -> bool:
        return self.symbols(name, self.prefix)
