"""Whether the bars hold the prices and the symbols that the execution settings trade."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress

import numpy as np

from tailedge.core.bars import Bars, Flags
from tailedge.core.calendars.base import NEVER
from tailedge.core.phrases import listed
from tailedge.core.settings import suggest
from tailedge.core.time import format_duration
from tailedge.errors import ConfigError
from tailedge.execution.instrument import Instrument, fill_type, instruments_for
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.clean.selection import SymbolFilter

_NO_VOLUMES = (
    "execution.{key} needs volumes, and the data have none for {symbols}. Add a volume column, or leave the "
    "setting out."
)
_REFUSALS = {
    "open": "execution.fill: next_open needs opens, and the data have none for {symbols}. Add an open "
    "column, or use execution.delay: 1.",
    "late_bid": "execution.latency_ms needs ticks with quotes, and there are none for {symbols}. Point "
    "data.path at tick files, or use execution.delay.",
    "cross_spread": "execution.cross_spread needs quotes, and the data have none for {symbols}. Assume a "
    "spread with execution.spread_ticks, or turn it off and set execution.slippage_bps.",
    "spread_ticks": "execution.spread_ticks: the tick of {symbols} is not known. Set execution.tick, or tick "
    "under execution.products, or give the cost as execution.slippage_bps.",
    "impact": _NO_VOLUMES,
    "max_participation": _NO_VOLUMES,
}


def check_prices(bars: Bars, execution: ExecutionSettings) -> None:
    """Refuse settings that need prices the data lack. They would give no fills, or fills for free."""
    if execution.latency_ms and execution.latency_ms * 1e6 >= bars.bar_ns:
        raise ConfigError(
            f"execution.latency_ms: {execution.latency_ms:g} is not shorter than a bar of "
            f"{format_duration(bars.bar)}. Give whole bars as execution.delay."
        )
    known = {name: has_values(bars, name) for name in needed_fields(execution)}
    stated = instruments_for(bars.symbols, execution, bars.calendar, bars.terms, NEVER)
    if all(own.index for own in stated):
        raise ConfigError(
            f"{listed(bars.symbols)}: an index cannot be traded. Add the funds or contracts that follow it, "
            "or say what you would trade at these prices, as in execution.kind: future."
        )
    instruments = dict(zip(bars.symbols, stated, strict=True))
    for key, symbols in unserved_settings(instruments, known, execution).items():
        refusal = _REFUSALS[fill_type(execution).needs if key == "fill" else key]
        raise ConfigError(refusal.format(key=key, symbols=listed(symbols)))


def refuse_untradable(targets: Iterable[str], execution: ExecutionSettings) -> None:
    """Given rules and a user's strategy may name any symbol, and nothing has checked its costs or prices."""
    wanted = SymbolFilter(execution.targets)
    if others := [name for name in sorted(targets) if not wanted(name)]:
        raise ConfigError(
            f"The rules or the strategy trade {listed(others)}, which research.targets leaves out. Add "
            "them to it, or remove it."
        )


def check_hedge(hedge: str | None, symbols: Sequence[str], instruments: Sequence[Instrument]) -> None:
    if hedge is not None and hedge not in symbols:
        hint = suggest(hedge, symbols) or f" Name one of {listed(symbols)}."
        raise ConfigError(f"strategy.hedge: the data have no symbol {hedge!r}.{hint}")
    if hedge is not None and not instruments[symbols.index(hedge)].tradable:
        raise ConfigError(
            f"strategy.hedge: {hedge} is an index, or execution.targets leaves it out. Name a fund or a "
            "contract that you can trade."
        )


def needed_fields(execution: ExecutionSettings) -> set[str]:
    return {"close", *(name for names in _needs(execution).values() for name in names)}


def unserved_settings(
    instruments: Mapping[str, Instrument], known: Mapping[str, Flags], execution: ExecutionSettings
) -> dict[str, list[str]]:
    """The symbols for which each setting cannot be served. `known` says which have had each needed field."""
    traded = known["close"] & np.array([own.tradable for own in instruments.values()], np.bool_)
    no_tick = [symbol for symbol, own in instruments.items() if own.tradable and own.lacks_tick]
    unserved = {"spread_ticks": no_tick} if no_tick else {}
    for key, names in _needs(execution).items():
        lacking = traded & ~np.any([known[name] for name in names], axis=0)
        symbols = list(compress(instruments, lacking.tolist()))
        if key == "cross_spread":
            symbols = [symbol for symbol in symbols if not instruments[symbol].half_spread]
        if symbols:
            unserved[key] = symbols
    return unserved


def _needs(execution: ExecutionSettings) -> dict[str, tuple[str, ...]]:
    """For each setting in use, the fields of which a symbol needs one."""
    needs = {
        "fill": (fill_type(execution).needs,),
        "cross_spread": ("bid",),
        "impact": ("volume",),
        "max_participation": ("volume", "bid_size"),
    }
    return {key: names for key, names in needs.items() if getattr(execution, key)}


def has_values(bars: Bars, name: str) -> Flags:
    """For each symbol, whether the named field has any value at all."""
    if (matrix := getattr(bars, name)) is None:
        return np.zeros(len(bars.symbols), np.bool_)
    return np.asarray(np.isfinite(matrix).any(axis=0))
