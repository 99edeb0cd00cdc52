"""Past firings of rules, with what each would have earned and cost on attainable prices."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress, count

import numpy as np

from tailedge.core.bars import Bars, Floats
from tailedge.core.mixed_rows import rows_around
from tailedge.core.time import DAY
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import BPS
from tailedge.execution.outcomes import Batch, Offers, Outcomes, Signals, mean_bps
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import Learned, learn
from tailedge.research.fitting.fit_job import closes_of
from tailedge.research.rules.basket import Hedge
from tailedge.research.rules.gains import MarketScale
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.watched import Fired, fired_moves
from tailedge.research.stats.scaling import Scaler
from tailedge.signals.engine import Signaller, engine_rows
from tailedge.strategies.evidence import EvidenceReader, Firing
from tailedge.strategies.protocol import Bar, Intent, Signal
from tailedge.strategies.settings import StrategySettings


class _Wishes(dict[int, list[Intent]]):
    """A strategy that knows its intents by their time."""

    def on_bar(self, bar: Bar) -> list[Intent]:
        return self.get(bar.time, [])


def fired_by_row(rules: RuleSet, bars: Bars) -> dict[int, Fired]:
    """What a strategy's `Triggers` would find, bar by bar."""
    returns, scaled, found = bars.returns(), None, defaultdict[int, Fired](list)
    if rules.scaling is not None:
        scaled = np.array(list(map(Scaler(rules.scaling, bars.symbols).update, bars.times.tolist(), returns)))
    for at, (rows, moves) in enumerate(fired_moves(rules, bars.symbols, returns, scaled)):
        for row, move in zip(rows.tolist(), moves.tolist(), strict=True):
            found[row].append((at, move))
    return found


def firings_in(bars: Bars, start: int, stop: int, rules: RuleSet, market: MarketScale) -> list[Firing]:
    """What `expected_gain` would read on those rows, each at the time when the engine would let it trade.

    That is later than the trigger if the target's market closes at other times than the leader's.
    """
    # The row before gives the first return, and has none of its own to fire on.
    bars, reader = bars.rows(max(start - 1, 0), stop), EvidenceReader(rules, market)
    reader.lay_out(bars.symbols)
    moves, wishes, firings = reader.moves.market(bars.returns()).tolist(), {}, dict[int, Firing]()
    for row, fired in fired_by_row(rules, bars).items():
        quotes = (None if own is None else own[row] for own in (bars.bid, bars.ask))
        found = reader.firings(bars.times.item(row), fired, moves[row - 1 : row + 1], *quotes)
        wishes[row] = [Intent(one.target, 1, leader=one.strongest[one.direction].leader) for one in found]
        firings |= zip(map(id, wishes[row]), found, strict=True)
    pairs = (
        (signal, firings[id(intent)]) for signal, intent in accepted(bars, wishes, rules, StrategySettings())
    )
    return [one if one.time == signal.time else one._replace(time=signal.time) for signal, one in pairs]


def accepted(
    bars: Bars, wishes: Mapping[int, list[Intent]], rules: RuleSet, strategy: StrategySettings, delay: int = 0
) -> Iterator[tuple[Signal, Intent]]:
    """The signals that the engine makes of these rows' intents."""
    known = _Wishes({bars.times.item(row): intents for row, intents in wishes.items()})
    engine = Signaller(bars.symbols, bars.bar, bars.calendar, strategy, delay=delay, strategy=known)
    engine.set_rules(rules)
    shown, waiting = rows_around(bars, np.fromiter(wishes, np.intp), 0, hedged=bool(strategy.hedge))
    for time, fields in compress(engine_rows(closes_of(bars)), shown if bars.calendar.is_mixed else waiting):
        if signals := engine.signals(time, fields, trade=True):
            yield from zip(signals, engine.accepted, strict=True)


class Valuer:
    """Values trades in these bars, in basis points, as the attainable account would fill them.

    Without `taught`, each symbol is filled as it would be on the day after the bars.
    """

    def __init__(
        self,
        bars: Bars,
        execution: ExecutionSettings,
        taught: Learned | None = None,
        hedge: Hedge | None = None,
    ) -> None:
        taught, self._hedge = taught or learn(bars), hedge
        if bars.bid is not None and bars.ask is not None:
            # A last trade beside its quotes still bounces, and the mid does not.
            quoted = (bars.bid < bars.ask) & np.isfinite(bars.close)
            bars = replace(bars, close=np.where(quoted, (bars.bid + bars.ask) / 2, bars.close))
        self.history = PriceHistory(bars, taught=taught)
        self.offers = Offers(self.history, execution, on_offer=True)
        self.instruments, self.columns = self.offers.instruments, dict(zip(bars.symbols, count()))

    def gains(self, signals: Signals) -> Floats:
        """What each signal would have earned before its usual costs. NaN if it could not have been held."""
        batch = self.offers.batch(signals)
        gains = self.offers.outcomes(batch).gross - self._pulled(batch)
        gains += hedge_outcomes(self.offers, batch, self._hedge).gross
        return np.where(self.offers.fit_sessions(batch), gains / BPS, np.nan)

    def costs(self, signals: Batch) -> Floats:
        """The round trips of one target's signals with their hedges, apart from the target's quoted spread.

        Limit orders cross it only on some exits, so theirs include that. They are NaN if none was filled.
        """
        history, (rows, columns, *_) = self.history, signals
        prices, instrument = history.bars.close[rows, columns], self.instruments[columns[0]]
        rates = np.nan_to_num(self.offers.rates(rows, columns[0], prices), nan=1.0)
        costs: Floats = instrument.round_trip(prices, rates, same_day=history.bars.bar_ns < DAY)
        if instrument.resting:
            costs = np.full(len(rows), mean_bps(self.offers.outcomes(signals).costs), float) * BPS
        return (costs + hedge_outcomes(self.offers, signals, self._hedge).costs) / BPS

    def _pulled(self, signals: Batch) -> Floats:
        """How far the mid moved against each signal only because one side of the book stepped away.

        It comes back with that side, but an order has to cross to the other, which never moved.
        """
        bars, (rows, columns, _, directions, _) = self.history.bars, signals
        if bars.bid is None or bars.ask is None:
            return np.zeros(len(rows))
        now, before = (rows, columns), (np.maximum(rows - 1, 0), columns)
        widening = (bars.ask[now] - bars.bid[now]) - (bars.ask[before] - bars.bid[before])
        against = (bars.close[before] - bars.close[now]) * directions
        at_close = np.array([own.cross_spread and not own.bars_to_fill for own in self.instruments])[columns]
        pulled: Floats = np.fmax(np.minimum(widening / 2, against) / bars.close[now], 0) * at_close
        return pulled


def hedge_outcomes(offers: Offers, signals: Batch, hedge: Hedge | None) -> Outcomes:
    """What each signal's hedge adds to its gain and its costs. One that could not be held adds nothing."""
    (rows, columns, holds, directions, _), symbols = signals, offers.history.bars.symbols
    if hedge is None or not hedge.betas:
        return Outcomes(*np.zeros((2, len(rows))))
    sizes = np.array([hedge.betas.get(symbol, 0.0) for symbol in symbols])[columns] * directions
    legs = Batch(rows, np.full(len(rows), symbols.index(hedge.symbol)), holds, np.where(sizes > 0, -1, 1))
    at_market = Offers(
        offers.history, offers.execution.model_copy(update={"order": "market"}), on_offer=offers.on_offer
    )
    return Outcomes(*(np.abs(sizes) * np.nan_to_num(own) for own in at_market.outcomes(legs)))


def as_signal(firing: Firing, direction: int, hold: int) -> Signal:
    return Signal(firing.time, "", "", firing.target, direction, "", hold, 1.0)
