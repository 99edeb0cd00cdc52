"""Past firings of rules, with what each would have earned and cost on attainable prices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from tailedge.core.bars import Bars, Floats
from tailedge.core.time import DAY
from tailedge.execution.history import PriceHistory
from tailedge.execution.instrument import BPS
from tailedge.execution.outcomes import Batch, Offers, Outcomes, Signals, mean_bps
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.habits import Learned, learn
from tailedge.research.rules.basket import Hedge
from tailedge.research.rules.gains import MarketScale
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.watched import fired_rows
from tailedge.signals.engine import Signaller, engine_rows
from tailedge.strategies.evidence import EvidenceReader, Firing
from tailedge.strategies.protocol import Bar, Intent, Signal
from tailedge.strategies.settings import StrategySettings


class _Watcher:
    """Asks to trade every firing, and remembers it by its intent."""

    def __init__(self, reader: EvidenceReader) -> None:
        self._reader = reader
        self.firings: dict[int, tuple[Intent, Firing]] = {}

    def on_bar(self, bar: Bar) -> list[Intent]:
        intents = []
        for firing in self._reader.read(bar):
            leader = firing.strongest[firing.direction].leader
            intents.append(intent := Intent(firing.target, 1, leader=leader))
            self.firings[id(intent)] = intent, firing
        return intents


def firings_in(bars: Bars, start: int, stop: int, rules: RuleSet, market: MarketScale) -> list[Firing]:
    """What `expected_gain` would read on those rows, each at the time when the engine would let it trade.

    That is later than the trigger if the target's market closes at other times than the leader's.
    """
    watcher = _Watcher(EvidenceReader(rules, market))
    engine = Signaller(bars.symbols, bars.bar, bars.calendar, StrategySettings(), strategy=watcher)
    # The row before gives the first return, and has none of its own to fire on.
    return [
        watcher.firings[id(intent)][1]._replace(time=time)
        for time, _ in signals_of(engine, bars.rows(max(start - 1, 0), stop), rules)
        for intent in engine.accepted
    ]


def signals_of(engine: Signaller, bars: Bars, rules: RuleSet) -> Iterator[tuple[int, Sequence[Signal]]]:
    """The bars with signals, for a strategy that acts only when these rules fire.

    Such a bar needs only the two before it, so the engine is spared all others. Scaled thresholds, and
    markets that wait for each other, need every bar.
    """
    fired = np.full(len(bars) + 2, bars.calendar.is_mixed or rules.scaling is not None)
    if not fired.any():
        for rows in fired_rows(rules, bars.symbols, bars.returns()):
            fired[rows] = True
    needed = fired[:-2] | fired[1:-1] | fired[2:]
    for row, (time, fields) in compress(enumerate(engine_rows(bars)), needed):
        if signals := engine.signals(time, fields, trade=fired.item(row)):
            yield time, signals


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
        self.instruments = self.offers.instruments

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
