"""From files to bars: open the tables, detect how to read each, and read them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from tailedge.core.bars import Bars
from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.core.notices import Doubt, Notice
from tailedge.core.time import DAY, format_duration
from tailedge.feeds.files.column_names import rate_column
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.detect.columns import detect_columns
from tailedge.feeds.files.detect.describe import describe_files
from tailedge.feeds.files.detect.layouts import NOT_TRADED
from tailedge.feeds.files.formats.identify import open_tables
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.read.bars import read_bar_files
from tailedge.feeds.files.read.ticks import read_tick_files, traded_minutes
from tailedge.feeds.files.request import Request
from tailedge.feeds.files.search import NotBarsError, find_sources
from tailedge.feeds.files.table import Table
from tailedge.feeds.settings import DataSettings

_STRAY = Doubt("files passed over", "Passed over: {why}")


@dataclass(frozen=True)
class FileReport:
    """How one table was read."""

    name: str
    description: Description
    notes: tuple[str, ...]
    warnings: tuple[Notice, ...]


@dataclass(frozen=True)
class Loaded:
    """One Bars for each bar length in the files, all under one calendar. `duplicates` counts rows."""

    parts: list[Bars]
    files: list[FileReport]
    duplicates: Counter[str]
    settings: DataSettings
    prefix: str = ""  # What the symbols of `parts` are yet to begin with.
    warnings: tuple[str, ...] = ()


def open_files(request: Request) -> tuple[dict[Table, Description], list[str]]:
    """Each table of `data.path` with its columns, and a warning for each file that is not market data."""
    tables: dict[Table, Description] = {}
    settings, progress, cache, strays = request.settings, request.progress, request.cache, []
    sources = find_sources(settings.path)
    rates = {source.path.resolve() for source in find_sources(settings.funding, "data.funding")}
    traded = not all(NOT_TRADED.search(source.name) for source in sources)
    for done, source in enumerate(sources):
        progress("Opening files", done, len(sources))
        if not source.named and any(map(source.path.is_relative_to, settings.actions)):
            continue
        if (kind := NOT_TRADED.search(source.name)) and kind[1] == "funding_rate":
            continue
        if kind and (traded or not source.named):
            strays.append(
                NotBarsError(f"{source.name} is freqtrade's {kind[1]} series, which cannot be traded.")
            )
            continue
        try:
            opened = open_tables(source, settings)
            if rates and source.path.resolve() in rates:
                opened = [table for table in opened if rate_column(table.names) is None]
            for table in opened:
                table.size = max(source.size // len(opened), 1)
                table.origin = cache.origin(source, settings, request.prefix) if cache else None
            tables |= {table: detect_columns(table, settings.columns) for table in opened}
        except NotBarsError as error:
            if source.named:
                raise
            strays.append(error)
    progress("Opening files", len(sources), len(sources))
    if not tables:
        others = NotBarsError("data.path holds only actions or funding rates. Name the prices too.")
        raise strays[0] if strays else others
    return tables, [_STRAY(why=error) for error in strays]


def load_tables(tables: Mapping[Table, Description], request: Request) -> Loaded:
    bar_files, tick_files, request = describe_files(tables, request)
    if not (bar_files or tick_files):
        return Loaded([], [], Counter(), request.settings)
    duplicates: Counter[str] = Counter()
    parts = list(read_bar_files(bar_files, request, duplicates))
    if (calendar := request.calendar) is None:
        by_ticks = not parts or (tick_files and parts[0].bar_ns >= DAY)
        evidence = traded_minutes(tick_files, request.progress) if by_ticks else parts[0]
        calendar = resolve_calendar("infer", request.zone, evidence)
    for counting in ("each", "cumulative"):
        if alike := [file for file in tick_files if file.description.ticks == counting]:
            parts.append(read_tick_files(alike, request, calendar))
    simulated = any(table.metadata.get("simulated") for table in tables)
    parts = [replace(part, calendar=calendar, simulated=simulated) for part in parts]
    duplicates = Counter({request.prefix + symbol: count for symbol, count in duplicates.items()})
    files = list(map(_report, bar_files + tick_files))
    return Loaded(parts, files, duplicates, request.settings, request.prefix)


def _report(file: ParsedFile) -> FileReport:
    table, description = file.table, file.description
    doubtful = [symbol for symbol in description.symbols if not symbol.isascii() and symbol not in table.name]
    if doubtful and table.guessed_encoding and "".join(table.names).isascii():
        table.warn(
            "encoding guessed",
            "The text is not UTF-8, and was read as {encoding}. If the symbol {symbol} looks wrong, set "
            "data.encoding.",
            encoding=table.guessed_encoding,
            symbol=doubtful[0],
        )
    rows = "ticks" if description.ticks else f"{format_duration(description.bar)} bars"
    return FileReport(table.name, description, (rows, *table.notes), tuple(table.warnings))
