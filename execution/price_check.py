"""Whether the bars hold the prices that the execution settings fill on."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from tailedge.core.bars import Bars, Flags
from tailedge.core.phrases import listed
from tailedge.core.time import format_duration
from tailedge.errors import ConfigError
from tailedge.execution.instrument import Instrument, fill_type, instrument_for
from tailedge.execution.settings import ExecutionSettings
from tailedge.execution.tradable import tradable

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
    instruments = {symbol: instrument_for(symbol, execution, bars.calendar) for symbol in bars.symbols}
    for key, symbols in unserved_settings(instruments, known, execution).items():
        refusal = _REFUSALS[fill_type(execution).needs if key == "fill" else key]
        raise ConfigError(refusal.format(key=key, symbols=listed(symbols)))


def needed_fields(execution: ExecutionSettings) -> set[str]:
    return {"close", *(name for names in _needs(execution).values() for name in names)}


def unserved_settings(
    instruments: Mapping[str, Instrument], known: Mapping[str, Flags], execution: ExecutionSettings
) -> dict[str, list[str]]:
    """The symbols for which each setting cannot be served. `known` says which have had each needed field."""
    unserved, traded = {}, known["close"] & tradable(list(instruments), execution)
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
