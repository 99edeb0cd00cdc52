"""The steps of detection, in order. Tables are described together, since one may settle another's doubt."""

from collections.abc import Mapping
from dataclasses import replace

from tailedge.core.calendars.resolve import resolve_calendar
from tailedge.errors import DataError
from tailedge.feeds.files.action_columns import drop_action_columns, find_action_columns
from tailedge.feeds.files.description import Description
from tailedge.feeds.files.detect.bars import detect_bar_times, detect_values
from tailedge.feeds.files.detect.notation import detect_date_orders, detect_thousands_points
from tailedge.feeds.files.detect.symbols import detect_symbol, pair_files, refuse_two_venues
from tailedge.feeds.files.detect.ticks import detect_ticks
from tailedge.feeds.files.detect.time_columns import has_false_utc
from tailedge.feeds.files.detect.zones import detect_zones
from tailedge.feeds.files.parse.parsed_file import ParsedFile, parse_bars
from tailedge.feeds.files.parse.rows import RowReader
from tailedge.feeds.files.parse.strays import sound_sample, without_strays
from tailedge.feeds.files.request import Request
from tailedge.feeds.files.table import Meter, Table
from tailedge.feeds.files.threads import map_ahead


def describe_files(
    tables: Mapping[Table, Description], request: Request
) -> tuple[list[ParsedFile], list[ParsedFile], Request]:
    """Complete the descriptions that `detect_columns` began.

    Returns the wanted bar files and tick files, and the request with its market's zone and calendar.
    """
    for table, description in tables.items():
        find_action_columns(table, description)
    settings, tables = request.settings, pair_files(tables)
    detect_date_orders(tables, settings.date_order)
    files = []
    meter = Meter("Reading files", tables, request.progress)
    parsed = map_ahead(lambda pair: _parse(*pair, request, meter), tables.items())
    for table, file in zip(tables, parsed, strict=True):
        files += [file] if file else []
        meter.past(table)
    if not files and not any(description.symbols for description in tables.values()):
        raise DataError(f"{next(iter(tables)).name} has no prices. Export it again, or check data.columns.")
    files = without_strays(files)
    bar_files = [file for file in files if not file.description.ticks]
    tick_files = [file for file in files if file.description.ticks]
    refuse_two_venues(tick_files)
    market = detect_zones(bar_files + tick_files, settings)
    calendar = None if settings.calendar.name == "infer" else resolve_calendar(settings.calendar, market)
    detect_bar_times(bar_files, settings, market, calendar)
    detect_values(bar_files, settings.values)
    for file in tick_files:
        drop_action_columns(file.description)
        file.description.night_dates = settings.night_dates
        if file.description.newest_first:
            file.table.note("newest first")
    return bar_files, tick_files, replace(request, zone=market, calendar=calendar)


def _parse(table: Table, description: Description, request: Request, meter: Meter) -> ParsedFile | None:
    """Bars are parsed whole, once, for both steps. Ticks may not fit in memory, so they are only sampled."""
    description.false_utc = description.layout.sampled and has_false_utc(table, description.time)
    if not request.settings.decimal:
        detect_thousands_points(table, description)
    reader = RowReader(table, description)
    detect_symbol(reader)
    sample = sound_sample(reader)
    named_ahead = not any(isinstance(group.symbol, int) for group in description.groups)
    if sample and named_ahead:
        symbols = tuple(series.symbols[0] for series in sample.series)
        # `sum`, not `any`: the filter must see every symbol to know which names matched nothing.
        if not sum(map(request.wants, symbols)):
            description.symbols = symbols
            return None
    file = (sample and detect_ticks(reader, sample, request.settings)) or parse_bars(reader, meter)
    found = (symbol for batch in file.batches for series in batch.series for symbol in series.symbols)
    description.symbols = tuple(filter(None, dict.fromkeys(found)))
    return file if description.ticks or sum(map(request.wants, description.symbols)) else None
