"""What `tailedge data` prints: how files were read, what is known of each instrument, and what is wrong."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tailedge._config.costs import typical_costs
from tailedge._terminal import out, print_rows, warn
from tailedge.core.bars import Bars, matrices
from tailedge.core.fields import NUMBERS, STORED
from tailedge.core.instruments.description import Fact, values_of
from tailedge.core.phrases import counted, listed
from tailedge.core.time import format_duration, format_time
from tailedge.execution.currency import account_currency
from tailedge.execution.instrument import descriptions_of, instruments_for
from tailedge.execution.settings import ExecutionSettings, ProductSettings
from tailedge.feeds.read import FileReport, Reading

_SOURCES = {"set": "as set", "file": "the file", "download": "download", "table": "the table"}
_ALWAYS_SHOWN = ("kind", "currency", "volume_unit", "shortable")
_MOST_GROUPS = 100
_QUALITY = ("Symbol", "Bars", "From", "To", "Cover", "Holes", "Dupes", "Stale", "Zero", "Rolls?", "Prints?")


def print_reading(reading: Reading, execution: ExecutionSettings) -> None:
    for line in (*_describe(reading), *_instruments(reading.bars, execution)):
        out.print(line, soft_wrap=True)
    print_rows(_QUALITY, list(_quality(reading)))
    warn(reading.bars.warnings)


def _describe(reading: Reading) -> list[str]:
    """A paragraph for each set of files that were read alike, then one on the result."""
    alike: dict[str, list[FileReport]] = {}
    for file in reading.files:
        alike.setdefault(_how([file], shared_only=True), []).append(file)
    lines = [f"{listed([file.name for file in files], 30)}\n{_how(files)}" for files in alike.values()]
    bars, zone = reading.bars, reading.bars.calendar.timezone
    fields = [name for name in matrices(bars, STORED) if name in NUMBERS]
    return [
        *lines,
        f"\n{len(bars):,} {'simulated ' * bars.simulated}bars of {format_duration(bars.bar)} for "
        f"{counted(len(bars.symbols), 'symbol')}, with {', '.join(fields)}",
        f"Closes from {format_time(int(bars.times[0]), zone)} to {format_time(int(bars.times[-1]), zone)}",
        *[f"{counted(reading.held_out, 'later day')} held out (walk_forward.holdout)"]
        * bool(reading.held_out),
        *_funding(bars),
        f"Recognised as {typical_costs(bars).market}",
        f"Calendar {bars.calendar.name} in {zone}; trading days: {len(bars.day_starts) - 1:,}\n",
    ]


def _funding(bars: Bars) -> list[str]:
    if bars.funding_rate is None or not (known := ~np.isnan(bars.funding_rate)).any():
        return []
    symbols, rated = np.array(bars.symbols), known.any(axis=0)
    first, last = (
        format_time(int(t), bars.calendar.timezone) for t in bars.times[known.any(axis=1)][[0, -1]]
    )
    share = known.sum() / np.isfinite(bars.close[:, rated]).sum()
    others = "" if rated.all() else f"; none for {listed(symbols[~rated].tolist(), 5)}"
    return [
        f"Funding rates for {listed(symbols[rated].tolist(), 5)} from {first} to {last}, "
        f"on {math.floor(1000 * share) / 10:g}% of their bars{others}"
    ]


def _how(files: Sequence[FileReport], *, shared_only: bool = False) -> str:
    """How the files were read, with a line each for what was stated, known and guessed."""
    description = files[0].description
    each = [file.description.facts() for file in files]
    symbols = list(dict.fromkeys(symbol for file in files for symbol in file.description.symbols))
    days = sorted({facts.get("day", "") for facts in each})
    own = {"symbols": listed(symbols, 5), "day": " to ".join(dict.fromkeys([days[0], days[-1]]))}
    facts = each[0] | (dict.fromkeys(own, "") if shared_only else own)
    lines = [f"  {description.layout.name}: {'; '.join(files[0].notes)}"]
    for basis in ("stated", "known", "guessed"):
        names = [name for name, why in description.reasons.items() if why.basis == basis]
        found = "; ".join(f"{name.replace('_', ' ')} {facts[name]}" for name in names)
        lines += [f"  {basis + ':':<9}{found}"] if found else []
    return "\n".join(lines)


def _instruments(bars: Bars, execution: ExecutionSettings) -> Iterator[str]:
    """A paragraph for each set of symbols that are alike on the last day, in the names of the settings."""
    arguments = bars.symbols, execution, bars.calendar, bars.terms
    facts = [own.facts(bars.days[-1].astype(int).item()) for own in descriptions_of(*arguments)]
    alike: dict[str, list[str]] = {}
    for symbol, own in zip(bars.symbols, facts, strict=True):
        alike.setdefault(_paragraph(own), []).append(symbol)
    for paragraph, symbols in list(alike.items())[:_MOST_GROUPS]:
        yield f"{listed(symbols, 8)}\n{paragraph}"
    if len(alike) > _MOST_GROUPS:
        yield f"And {len(alike) - _MOST_GROUPS:,} more. Name fewer in data.symbols to see them."
    if currency := account_currency(list(map(values_of, facts)), execution):
        pairs = zip(bars.symbols, instruments_for(*arguments), strict=True)
        lacking = [symbol for symbol, own in pairs if own.unconverted and own.tradable]
        no_rate = f" No rate is known for {listed(lacking)}: give it under execution.rates." * bool(lacking)
        yield f"The account is in {currency}, as is any symbol whose currency is not known.{no_rate}"
    yield "To correct or add a fact, set it under `execution` or `execution.products`.\n"


def _paragraph(facts: Mapping[str, Fact]) -> str:
    def spelled(name: str) -> str:
        value = facts[name].value
        return f"{name} {str(value).lower() if isinstance(value, bool) else value}".removesuffix(".0")

    names = [name for name in ProductSettings.model_fields if name in facts]
    # The table's spread is only what a run without a config assumes.
    names = [n for n in names if n not in ("slippage_bps", "spread_ticks") or facts[n].source == "set"]
    lines = {
        label: [spelled(n) for n in names if facts[n].source == source] for source, label in _SOURCES.items()
    }
    lines["not known"] = [name for name in _ALWAYS_SHOWN if name not in facts]
    return "\n".join(f"  {label + ':':<11}{'; '.join(parts)}" for label, parts in lines.items() if parts)


def _quality(reading: Reading) -> Iterator[list[str]]:
    for own in reading.quality.symbols:
        first, last = map(str, reading.bars.calendar.trading_days(np.array([own.first, own.last])))
        shares = own.coverage, own.stale, own.zero_returns
        counts = own.bars, own.holes, own.duplicates, len(own.suspected_rolls), len(own.bad_prints)
        cover, stale, zero = ("-" if math.isnan(share) else f"{share:.1%}" for share in shares)
        bars, holes, dupes, rolls, prints = (f"{count:,}" for count in counts)
        yield [own.symbol, bars, first, last, cover, holes, dupes, stale, zero, rolls, prints]
