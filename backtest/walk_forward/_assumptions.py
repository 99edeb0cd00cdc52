"""What a backtest assumed about fills and costs, in words, and where the data cannot bear it out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tailedge.backtest.walk_forward._ledger import Ledger
from tailedge.core.bars import Bars
from tailedge.core.notices import Doubt, Limit, Note
from tailedge.core.phrases import counted, listed
from tailedge.core.settings import suggest
from tailedge.execution.account import default_margin
from tailedge.execution.attainable import prices_of
from tailedge.execution.carry import NO_FUNDING
from tailedge.execution.guards.price_check import has_values
from tailedge.execution.instrument import BPS, Instrument, fill_type, product_keys
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.settings import StrategySettings

_SIZING = {"equal": "", "lambda": ", scaled by |λ|", "inverse_volatility": ", scaled by inverse volatility"}

_NO_COSTS = Doubt(
    "zero costs",
    "COSTS ARE ZERO: no fees, spread or slippage were stated{instant}. No real account earns this. Set "
    "execution.fee_bps, slippage_bps or cross_spread{delay}.",
    "COSTS ARE ZERO. Set execution.fee_bps, slippage_bps or cross_spread.",
)
_NO_PRICE = Note(
    "orders that waited",
    "{orders} met a missing, stale or locked price. An entry waits only while its hold lasts. An exit waits "
    "for the next real price, and what happens meanwhile counts.",
)
_AT_A_LIMIT = Note(
    "price limits",
    "{orders} of those met a sealed price limit or an empty side of the book. Nothing is bought at an upper "
    "limit, or sold at a lower one.",
)
_TOO_LARGE = Limit(
    "partial fills",
    "{orders} exceeded the size that a bar could take, and filled only in part or over several bars.",
)
_TOO_SMALL = Limit(
    "orders under a lot",
    "{entries} came to less than one lot and gave no position. Raise execution.capital or strategy.weight.",
)
_NO_SHORTS = Limit(
    "short signals",
    "{signals} could not be traded on symbols that are long only, and earn nothing. If you can borrow them, "
    "set execution.shortable.",
)
_NO_MARGIN = Limit(
    "margin",
    "{entries} had to be cut, because the equity that was left did not cover the margin (execution.margin).",
)


def describe(
    offers: Offers, tradables: Mapping[str, Instrument], strategy: StrategySettings, days_per_year: int
) -> list[str]:
    """The assumptions, as sentences for a report."""
    bars, execution, instruments = offers.history.bars, offers.execution, list(tradables.values())
    bars = bars if len(tradables) == len(bars.symbols) else bars.select(list(tradables))
    changes = _changes_of_terms(bars, instruments)
    instruments = [own.on(int(bars.days[-1].astype(np.int64))) for own in instruments]
    lots = execution.whole_lots or any(own.fee_per_lot or own.today_fee_per_lot for own in instruments)
    sentences = [
        *(attainable_fills(offers, tradables) if offers.on_offer else [_timing(execution)]),
        *_resting(execution),
        _usable_prices(bars),
        *_costs(bars.symbols, instruments),
        *changes,
        f"A signal stakes {strategy.weight * 100:g}% of the capital{_SIZING[strategy.sizing]}. Signals on "
        f"one asset are netted and capped at {strategy.max_weight * 100:g}%, and all positions together at "
        f"{strategy.max_gross * 100:g}%"
        + (f"; leverage then multiplies them by {execution.leverage:g}." if execution.leverage != 1 else "."),
        f"The capital is {execution.capital:,.0f} throughout: profit is not reinvested. Positions are "
        + ("rounded down to whole lots." if execution.whole_lots else "not rounded to lots.")
        + f" {_size_limits(offers)} Cash earns and costs no interest.",
        *[f"Each position is hedged in {strategy.hedge}, by market orders."] * bool(strategy.hedge),
        *["Funding is paid on the positions held just before each settlement."]
        * (bars.funding_rate is not None),
    ]
    if lots:
        sentences += _by_symbol(
            "Units in a contract", bars.symbols, instruments, lambda own: f"{own.multiplier:g}"
        )
    if any(own.long_only or own.t_plus_1 for own in instruments):
        sentences += _by_symbol("Venue rules", bars.symbols, instruments, _venue_rules)
    usual = default_margin(strategy, execution)
    sentences += _by_symbol(
        "The share of a position that equity must cover, or entries are cut",
        bars.symbols,
        instruments,
        lambda own: f"{(usual if own.margin is None else own.margin) * 100:.3g}%",
    )
    if bars.roll is not None and bars.roll.any():
        sentences.append("The step into a contract roll is no return, for the strategy or the baseline.")
    return [
        *sentences,
        _baseline(bars),
        f"Sharpe ratios come from trading-day returns, at {days_per_year} days a year and no interest.",
    ]


def price_groups(offers: Offers, symbols: Mapping[str, object]) -> list[dict[str, Any]]:
    """These symbols by what their attainable fills are on, each group with a phrase for it."""
    groups: dict[tuple[str, str], list[str]] = {}
    for symbol, own in zip(offers.history.bars.symbols, offers.instruments, strict=True):
        close = f"the close {counted(own.delay, 'bar')} later" if own.delay else "the trigger's close"
        phrase = own.fill.description.format(close=close, latency_ms=offers.execution.latency_ms)
        if symbol in symbols:
            groups.setdefault(
                (prices_of(own), phrase + ", crossing the quote" * own.cross_spread), []
            ).append(symbol)
    return [{"kind": kind, "fills": text, "symbols": names} for (kind, text), names in groups.items()]


def estimated_spreads(offers: Offers, stated: Mapping[str, Instrument]) -> dict[str, float]:
    """On the last day and in basis points, for the symbols whose slippage does not cover the estimate."""
    own = dict(zip(offers.history.bars.symbols, offers.instruments, strict=True))
    return {
        name: 2 * own[name].slippage / BPS for name in stated if own[name].slippage > stated[name].slippage
    }


def attainable_fills(offers: Offers, stated: Mapping[str, Instrument]) -> list[str]:
    groups = price_groups(offers, stated)
    ways = [f"{listed(group['symbols'])} " * (len(groups) > 1) + group["fills"] for group in groups]
    lines = [
        f"The attainable account, on which the verdict rests, fills {'; '.join(ways)}. Each day's prices are "
        "chosen from the days before, and these are the last day's."
    ]
    if spreads := estimated_spreads(offers, stated):
        named = [f"{symbol} {spread:.2g} bp" for symbol, spread in spreads.items()]
        lines.append(
            f"No spread was given or quoted for {counted(len(spreads), 'symbol')}, so it was estimated "
            f"from the bars: {listed(named)}. Half of that takes the place of the slippage. Set "
            "execution.spread_ticks to give your own."
        )
    rules = {
        "It sells no short": [name for name, own in stated.items() if own.venue.shortable is False],
        "It sells nothing on the day of purchase": [n for n, own in stated.items() if own.venue.t_plus_1],
        "It pays stamp duty on sales": [name for name, own in stated.items() if own.venue.stamp_duty],
    }
    lines += [f"{rule} in {listed(names, 3)}." for rule, names in rules.items() if names]
    return lines


def cost_warnings(
    symbols: Sequence[str], instruments: Sequence[Instrument], execution: ExecutionSettings
) -> Iterator[str]:
    free = [symbol for symbol, own in zip(symbols, instruments, strict=True) if own.free]
    if len(free) == len(symbols):
        instant = not execution.bars_to_fill
        at_once = ", and every order filled at the very close that triggered it"
        yield _NO_COSTS(instant=at_once * instant, delay=", and execution.delay" * instant)
    elif free:
        yield Doubt(
            "symbols without costs",
            "COSTS ARE ZERO for {symbols}. Give their terms under execution.products.",
        )(symbols=free)
    keys = {symbol: product_keys(symbol, execution) for symbol in symbols}
    unused = [key for key in execution.products if not any(key in own for own in keys.values())]
    # A table for a whole exchange may well list products that these data lack, if it covers those they have.
    if unused and (bare := [symbol for symbol in symbols if not keys[symbol]]):
        yield Doubt(
            "unknown product terms",
            "execution.products lists {products}, which the data lack, and has no terms for {symbols}, "
            "which got the general ones.{hint}",
        )(products=unused, symbols=bare, hint=suggest(unused[0], bare))


def session_warnings(bars: Bars, strategy: StrategySettings, execution: ExecutionSettings) -> Iterator[str]:
    """Why a run gave no signal, if its delay and hold are the cause."""
    groups = bars.calendar.group(bars.symbols)
    room = max(int(np.max(bars.session_closes(group[0]) - bars.times)) for group in groups) // bars.bar_ns
    if (needed := execution.bars_to_fill + (strategy.hold or 1)) > room:
        yield Doubt(
            "holds too long",
            "No signal can be held: delay and hold take {needed}, and no session has more than {room:,} "
            "after a trigger. Lower strategy.hold or execution.delay.",
        )(needed=counted(needed, "bar"), room=room)


def fill_warnings(ledger: Ledger) -> Iterator[str]:
    found = ledger.obstacles

    def entries(count: int) -> str:
        return counted(count, "entry", "entries")

    if found.entries_without_price or found.exits_without_price:
        orders = [entries(found.entries_without_price)] if found.entries_without_price else []
        orders += [counted(found.exits_without_price, "exit")] if found.exits_without_price else []
        yield _NO_PRICE(orders=" and ".join(orders))
    if found.orders_at_a_limit:
        yield _AT_A_LIMIT(orders=counted(found.orders_at_a_limit, "order"))
    if found.orders_cut_by_volume:
        yield _TOO_LARGE(orders=counted(found.orders_cut_by_volume, "order"))
    if found.entries_under_one_lot:
        yield _TOO_SMALL(entries=entries(found.entries_under_one_lot))
    if found.entries_cut_by_margin:
        yield _NO_MARGIN(entries=entries(found.entries_cut_by_margin))
    if found.bars_without_funding:
        yield NO_FUNDING(bars=counted(found.bars_without_funding, "bar"))
    if found.short_signals_dropped:
        yield _NO_SHORTS(signals=counted(found.short_signals_dropped, "short signal"))


def _resting(execution: ExecutionSettings) -> list[str]:
    entry = "is cancelled" if execution.unfilled_entry == "cancel" else "goes to the market"
    exit_ = "rests again" if execution.unfilled_exit == "replace" else "goes to the market"
    text = (
        f"First, each order rests {execution.limit_offset_bps:g} bp from the quote on its own side, or else "
        f"the close, for {counted(execution.limit_ttl, 'bar')}. It fills at its price if the market goes "
        f"through that, or if ticks show its queue traded away. Then an entry {entry}, and an exit "
        f"{exit_}."
    )
    return [text] * (execution.order == "limit")


def _size_limits(offers: Offers) -> str:
    execution, size = offers.execution, "Any size fills"
    if share := execution.max_participation:
        size = f"A bar fills at most {share * 100:g}% of the quoted size or the volume"
    elif any(own.capped for own in offers.instruments):
        size = "Where the data give sizes, a bar fills at most the quoted size or 10% of the volume"
    impact = f"{execution.impact:g} × volatility × √(order ÷ volume)"
    return size + (
        f", and moves the price by {impact}." if execution.impact else ", without moving the price."
    )


def _venue_rules(own: Instrument) -> str:
    return " and ".join(["long only"] * own.long_only + ["T+1"] * own.t_plus_1) or "none"


def _timing(execution: ExecutionSettings) -> str:
    close = "the close that triggered them"
    if execution.delay:
        close = f"the close {counted(execution.delay, 'bar')} after their trigger"
    where = fill_type(execution).description.format(close=close, latency_ms=execution.latency_ms)
    return f"Orders fill {where}" + ("." if execution.bars_to_fill else ", with no delay.")


def _usable_prices(bars: Bars) -> str:
    quoted, counts_volume = has_values(bars, "bid").any(), has_values(bars, "volume").any()
    refused = ["a missing bar"] + ["a suspended one"] * (bars.suspended is not None)
    refused += ["a stale one (no volume and an unchanged price)"] if counts_volume else []
    refused += ["a locked or crossed quote, or the empty side of a book"] if quoted else []
    stated = has_values(bars, "upper_limit").any()
    if stated or not (quoted or bars.calendar.always_open):
        refused.append(
            "the sealed side of a price limit" + ("" if stated else ", as far as the bars show one")
        )
    blind = "" if counts_volume else "; without volumes a stale price cannot be seen"
    return f"Nothing fills on {', nor on '.join(refused)}{blind}."


def _costs(symbols: Sequence[str], instruments: Sequence[Instrument]) -> list[str]:
    if all(own.free for own in instruments):
        return ["The stated costs are ZERO: no fees, no spread and no slippage."]

    def fee(rate: float, per_lot: float) -> str:
        parts = [f"{rate / BPS:g} bp"] * bool(rate) + [f"{per_lot:g} a lot"] * bool(per_lot)
        return " and ".join(parts) or "nothing"

    def cost(own: Instrument) -> str:
        usual, today = fee(own.fee, own.fee_per_lot), fee(own.today_fee, own.today_fee_per_lot)
        parts = ["no fee" if usual == "nothing" else f"a fee of {usual}"]
        parts[0] += f" ({today} to close the same day)" if today != usual else ""
        assumed = f"half an assumed spread of {2 * own.half_spread:g}"
        if own.cross_spread:
            parts.append("half the quoted spread" + (f" or else {assumed}" if own.half_spread else ""))
        else:
            parts.append(assumed if own.half_spread else "no spread")
        parts[0] += f", and at least {own.min_fee:g}" * bool(own.min_fee)
        parts.append(f"{own.slippage / BPS:g} bp of slippage" if own.slippage else "no slippage")
        parts += [f"{own.maker_fee / BPS:g} bp alone for a resting order"] * bool(own.resting)
        parts += [f"{own.borrow_rate * 100:g}% a year on shorts"] * bool(own.borrow_rate)
        parts += [f"{own.stamp_duty / BPS:g} bp of stamp duty on sales"] * bool(own.stamp_duty)
        return ", ".join(parts)

    return _by_symbol("Costs on each side", symbols, instruments, cost)


def _changes_of_terms(bars: Bars, instruments: Sequence[Instrument]) -> list[str]:
    first, last = bars.days[[0, -1]].astype(np.int64).tolist()
    changed = [
        f"{symbol} on {np.datetime64(day, 'D')}"
        for symbol, own in zip(bars.symbols, instruments, strict=True)
        for day, _ in own.changes
        if first < day <= last
    ]
    each_day = "Each day has its own, and the figures here are the last day's."
    return [f"The exchange changed the terms of {listed(changed)}. {each_day}"] if changed else []


def _by_symbol(
    subject: str, symbols: Sequence[str], instruments: Sequence[Instrument], say: Callable[[Instrument], str]
) -> list[str]:
    groups: dict[str, list[str]] = {}
    for symbol, own in zip(symbols, instruments, strict=True):
        groups.setdefault(say(own), []).append(symbol)
    if len(groups) == 1:
        return [f"{subject}: {next(iter(groups))}."]
    return [f"{subject}. " + "; ".join(f"{listed(names)}: {text}" for text, names in groups.items()) + "."]


def _baseline(bars: Bars) -> str:
    priced, at_start = has_values(bars, "close"), np.isfinite(bars.close[0])
    late = [bars.symbols[column] for column in np.flatnonzero(priced & ~at_start)]
    absent = [bars.symbols[column] for column in np.flatnonzero(~priced)]
    return (
        f"The baseline buys equal amounts of {counted(int(priced.sum()), 'asset')} at the first "
        "out-of-sample close and holds them, free of costs."
        + (f" With no price then, and so bought at their first: {listed(late)}." if late else "")
        + (f" With no out-of-sample price, and so left out: {listed(absent)}." if absent else "")
    )
