"""Keeps a fit from giving rules on series that a verdict would not accept."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, product
from typing import Any

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.mixed_rows import own_rows
from tailedge.core.notices import Doubt, Notice
from tailedge.execution.fills import holding_return
from tailedge.execution.guards.price_check import has_values
from tailedge.execution.history import PriceHistory
from tailedge.execution.outcomes import Offers
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import Learned
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.rules.watched import fired_rows
from tailedge.signals.training.conditions import RECENT_ROWS, Pair, find_links, thin_entries
from tailedge.signals.training.made_up import on_made_up_bars
from tailedge.signals.training.rule_check import hold_of
from tailedge.strategies.settings import StrategySettings

SMOOTHED = Doubt(
    "rules on prices that were not traded",
    "Rules on {symbols} are withheld: these prices follow their own ordinary moves, as Heikin-Ashi candles "
    "and mark prices do. Use traded prices. If they are firm quotes, list them under verdict.trusted_stamps.",
)
MADE_UP = Doubt(
    "rules on bars that were filled in",
    "Rules on {symbols} are withheld: they gained only where bars repeat a price or a step, move outside "
    "their own range, or go missing as the market leaps. Use files that nobody has cleaned.",
)
LATE = Doubt(
    "rules on a file out of step",
    "Rules on {symbols} are withheld: they follow their leaders late on ordinary moves too, as a file on a "
    "wrong clock would. Check data.stamp and the zone. If you have proved the clocks right, list both "
    "symbols under verdict.trusted_stamps.",
)
THIN = Doubt(
    "rules without the size",
    "Rules on {symbols} are withheld: they gained only in bars that could fill next to nothing of an order. "
    "Check execution.volume_unit, or lower execution.capital.",
)
KINDS = SMOOTHED, MADE_UP, LATE, THIN
_STANDARD_ERRORS = 3
_MOST_RULES = 5000
"""Of more, the size and the bars are judged on so many, which are spread over them all."""


def objections(
    rules: RuleSet, bars: Bars, strategy: StrategySettings, execution: ExecutionSettings
) -> dict[Notice, Callable[[Rule], bool]]:
    """Each reason to withhold some of the rules, with a test of whether it applies to one."""
    # Which prices fill matters little here, and learning that would take longer than all the rest.
    habits: Any = has_values(bars, "bid"), has_values(bars, "open"), np.zeros(len(bars.symbols))
    taught = Learned(*(np.tile(own, (len(bars.day_starts) - 1, 1)) for own in habits))
    offers = Offers(PriceHistory(bars, taught), execution)

    def pairs_of(rule: Rule) -> Iterator[Pair]:
        return product(bars.symbols if rule.reads_market else [rule.leader], [rule.target])

    reach = max(hold_of(rule, strategy) for rule in rules.rules) + execution.delay
    pairs = chain.from_iterable(map(pairs_of, rules.rules))
    links = find_links(bars.rows(-RECENT_ROWS), pairs, offers.stated, reach)
    made_up, thin = _unsound_targets(rules, offers, strategy)
    late = sorted({target for _, target in links.late} - links.smoothed)
    found: dict[Notice, Callable[[Rule], bool]] = {
        SMOOTHED(symbols=sorted(links.smoothed)): lambda rule: rule.target in links.smoothed,
        MADE_UP(symbols=made_up): lambda rule: rule.target in made_up,
        LATE(symbols=late): lambda rule: not links.late.isdisjoint(pairs_of(rule)),
        THIN(symbols=thin): lambda rule: rule.target in thin,
    }
    return {notice: applies for notice, applies in found.items() if notice.fields["symbols"]}


def _unsound_targets(rules: RuleSet, offers: Offers, strategy: StrategySettings) -> Iterator[list[str]]:
    """Those whose training gain is plain on made-up bars and mostly absent elsewhere. Then on thin ones."""
    bars, chosen = offers.history.bars, rules.rules[:: len(rules.rules) // _MOST_RULES + 1]
    column_of = {symbol: column for column, symbol in enumerate(bars.symbols)}
    each = fired_rows(replace(rules, rules=chosen), bars.symbols, bars.returns())
    parts = [
        (column_of[r.symbols[0]], column_of[r.target], r.direction, hold_of(r, strategy)) for r in chosen
    ]
    leaders, columns, directions, holds = np.repeat(parts, list(map(len, each)), axis=0).T
    rows, stake = np.concatenate(each), strategy.weight * offers.execution.leverage
    marks, ends = offers.history.marks, own_rows(bars, rows, columns, holds)
    gains = directions * holding_return(marks[rows, columns], marks[ends, columns])
    # Signals of one bar share one move of their target, and are one observation of it.
    cells, cell_of = np.unique(rows * len(column_of) + columns, return_inverse=True)
    for flags in (
        on_made_up_bars(bars, offers.stated, rows, leaders, columns),
        thin_entries(offers, rows, columns, directions, np.full(len(rows), stake)),
    ):
        there, elsewhere = (
            np.bincount(cell_of, np.nan_to_num(gains) * own, len(cells)) for own in (flags, ~flags)
        )
        lost, squares, had = (
            np.bincount(cells % len(column_of), own) for own in (there, there**2, elsewhere)
        )
        unsound = (lost > _STANDARD_ERRORS * np.sqrt(squares)) & (3 * had < lost)
        yield [bars.symbols[column] for column in np.flatnonzero(unsound)]
