"""The strategy's stage of the loop: bars in, signals out. `Engine` is the public way to drive it alone."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import repeat
from math import inf, isnan, nan
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from tailedge.core.bars import Bars, Flags, Floats, MarketBar
from tailedge.core.calendars.base import NEVER, Calendar
from tailedge.core.clock import BarClock, ClockState
from tailedge.core.settings import suggest
from tailedge.core.time import DAY, format_duration, format_time, nanoseconds
from tailedge.errors import DataError, InputError
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.build import build_strategy
from tailedge.strategies.netting import Netting
from tailedge.strategies.protocol import Bar, Intent, Signal, Strategy
from tailedge.strategies.settings import StrategySettings

ENGINE_FIELDS = ("close", "bid", "ask", "volume", "roll", "share_ratio", "open", "high", "low")
"""The fields of a bar that `Engine.step` takes."""
_FLAT: Mapping[str, float] = MappingProxyType({})


class Step(NamedTuple):
    """What one bar led to."""

    time: int
    signals: Sequence[Signal]
    weights: Mapping[str, float]
    """The target weights from this close on, before any execution delay. A symbol left out is flat."""
    changed: bool
    """Whether `weights` differ from the bar before."""


class EngineState(Struct):
    clock: ClockState
    previous: Floats
    """The closes that the next returns start from."""
    phase_ends: list[int]
    """For each column, when its session ends; for one whose market is shut, when that ends."""
    shut: set[int]
    deferred: list[tuple[int, Intent]]
    """Intents that wait for their target's market, each with the last time for it."""


class Signaller:
    """Shows a strategy each bar, and makes signals of the intents that can be held."""

    def __init__(
        self,
        symbols: Sequence[str],
        bar: timedelta,
        calendar: Calendar,
        settings: StrategySettings,
        *,
        delay: int = 0,
        strategy: Strategy | None = None,
    ) -> None:
        self.strategy = strategy if strategy is not None else build_strategy(settings)
        self._hold, self._weight, self.delay = settings.hold or 1, settings.weight, delay
        self._bar, self._calendar = nanoseconds(bar), calendar
        self.clock = BarClock(calendar, self._bar)
        self._rule_set: RuleSet | None = None
        self._rules_id = ""
        self._previous: Floats = np.empty(0)
        self._symbols: tuple[str, ...] = ()
        self._phase_ends: list[int] = []
        self._shut: set[int] = set()
        self._deferred: list[tuple[int, Intent]] = []
        self.returns: Floats = np.empty(0)
        """The last bar's."""
        self.accepted: list[Intent] = []
        """The intents behind the latest signals."""
        self.ending: Sequence[str] = ()
        """The symbols whose earlier holds the last bar's intents end."""
        self._hedge = settings.hedge
        self.add_symbols(symbols)

    @property
    def symbols(self) -> tuple[str, ...]:
        return self._symbols

    @property
    def rules(self) -> RuleSet | None:
        return self._rule_set

    @property
    def session_closes(self) -> set[int]:
        """When the sessions that are open end."""
        return {self._phase_ends[at] for at in self._groups_first if at not in self._shut}

    def save(self) -> EngineState:
        return EngineState(self.clock.save(), self._previous, self._phase_ends, self._shut, self._deferred)

    def load(self, state: EngineState) -> None:
        self.clock.load(state.clock)
        self._previous, self._phase_ends = state.previous, state.phase_ends
        self._shut, self._deferred = state.shut, state.deferred
        self.add_symbols(())

    def add_symbols(self, symbols: Sequence[str]) -> None:
        self._symbols = tuple(dict.fromkeys([*self._symbols, *symbols]))
        self._columns = {symbol: column for column, symbol in enumerate(self._symbols)}
        added = len(self._symbols) - len(self._previous)
        self._previous = np.append(self._previous, np.full(added, np.nan))
        self._groups = self._calendar.group(self._symbols)
        self._groups_first = [group[0] for group in self._groups]
        self.clock.set_symbols(self._symbols)
        # Daily bars know no breaks. Any other new column has its session looked up at the next bar.
        self._next_turn = NEVER if self._bar >= DAY else -NEVER
        self._phase_ends += [self._next_turn] * added

    def set_rules(self, rules: RuleSet | None) -> None:
        if rules is not None and rules.bar is not None and nanoseconds(rules.bar) != self._bar:
            raise DataError(
                f"Rule set {rules.id} was fitted on {format_duration(rules.bar)} bars, and these bars are "
                f"{format_duration(self._bar)}. Fit again on this bar size, or set data.bar to match."
            )
        self._rule_set, self._rules_id = rules, rules.id if rules else ""
        if on_rules := getattr(self.strategy, "on_rules", None):
            on_rules(rules)

    def signals(
        self, time: int, fields: Iterable[Any], *, trade: bool, held: Mapping[str, float] = _FLAT
    ) -> Sequence[Signal]:
        """Take the next bar, as the rows of `ENGINE_FIELDS`. Without `trade` the strategy only sees it."""
        close, bid, ask, volume, roll, share_ratio, first, high, low = fields
        latest, self.ending = self._advance(time, close), ()
        self.returns = returns = close / self._previous
        if share_ratio is not None:
            np.multiply(returns, share_ratio, out=returns, where=share_ratio > 0)
        returns -= 1.0
        if roll is not None:
            returns[roll] = np.nan
        self._previous = latest
        if self._shut:
            self._previous[self._shut_columns] = np.nan

        # Copies, because a view of a backtest's matrix would lead to the rows still to come.
        bar = Bar(
            time,
            self._symbols,
            close.copy(),
            returns,
            None if bid is None else bid.copy(),
            None if ask is None else ask.copy(),
            None if volume is None else volume.copy(),
            None if first is None else first.copy(),
            None if high is None else high.copy(),
            None if low is None else low.copy(),
            MappingProxyType(held) if held else _FLAT,
        )
        answer = self.strategy.on_bar(bar)
        intents = answer if type(answer) is list else _listed(answer)
        if self.clock.mixed:
            intents = self._release(time, intents) if trade else []
            self._deferred = self._deferred if trade else []
        return self._accept(time, intents) if intents and trade else ()

    def _advance(self, time: int, close: Floats) -> Floats:
        """Forget the prices that no return may start from. Gives those that the next returns start from."""
        clock, latest = self.clock, close.copy()
        if clock.time is not None and time <= clock.time:
            raise InputError(
                f"The bar at {format_time(time)} is not after the one before. Send bars in order."
            )
        clock.advance(time, close)
        if clock.after_hole:
            self._previous.fill(np.nan)
        if time > self._next_turn:
            self._turn_sessions(time)
        for market in clock.markets.values():
            if market.time != time:
                latest[market.columns] = self._previous[market.columns]
            elif market.after_hole:
                self._previous[market.columns] = np.nan
        return latest

    def _release(self, time: int, intents: list[Any]) -> list[Any]:
        """Mixed markets close at different times, and no order may take a close from before its trigger.

        Gives the earlier intents whose target's close has come, then those of this bar that need not wait.
        """
        markets, daily = self.clock.by_symbol, self._bar >= DAY
        alive = [waiting for waiting in self._deferred if time <= waiting[0]]
        ready = [intent for _, intent in alive if markets[intent.target].time == time]
        self._deferred = [waiting for waiting in alive if markets[waiting[1].target].time != time]
        for intent in (self._checked(time, intent) for intent in intents):
            target, leader = markets[intent.target], markets.get(intent.leader)
            # A date with unknown hours is stamped at midnight, but only a 24x7 market trades until then.
            triggers = () if target.always_open or not daily else [leader] if leader else markets.values()
            if target.time == time and not any(own.always_open and own.time == time for own in triggers):
                ready.append(intent)
            else:
                # Within the day, a market with no bar for a whole bar's length is shut, or in a hole.
                self._deferred.append((time + (target.longest_step if daily else self._bar - 1), intent))
        return ready

    def _turn_sessions(self, time: int) -> None:
        for columns in self._groups:
            ended = [column for column in columns if time > self._phase_ends[column]]
            if ended:
                opened, closed = self._calendar.session_at(self._symbols[ended[0]], time)
                self._previous[ended] = np.nan
                for column in ended:
                    self._phase_ends[column] = closed if opened < time else opened
                self._shut = self._shut - set(ended) if opened < time else self._shut | set(ended)
        self._shut_columns = np.array(sorted(self._shut), dtype=np.intp)
        self._next_turn = min(self._phase_ends, default=NEVER)

    def _accept(self, time: int, intents: list[Intent]) -> list[Signal]:
        signals, self.accepted = [], []
        betas = self._rule_set.hedge.betas if self._hedge and self._rule_set and self._rule_set.hedge else {}
        for given in intents:
            target, direction, size, own_hold, leader, side, expected, stop, take = intent = self._checked(
                time, given
            )
            if not direction:
                self.ending = [*self.ending, target]
                continue
            hold = int(own_hold or self._hold)
            ends = time + (self.delay + hold) * self._bar
            hedged = not self._hedge or (target in betas and self._can_hold(self._hedge, ends))
            if hedged and self._can_hold(target, ends):
                own = int(direction), self._rules_id, hold, float(size) * self._weight, expected
                signals.append(Signal(time, leader, side, target, *own, stop, take, betas.get(target, 0.0)))
                self.accepted.append(intent)
        return signals

    def _can_hold(self, symbol: str, until: int) -> bool:
        column = self._columns.get(symbol)
        return (
            column is not None
            and until <= self._phase_ends[column]
            and not isnan(self._previous.item(column))
        )

    def _checked(self, time: int, given: Any) -> Intent:
        try:
            intent = given if type(given) is Intent else Intent(*given)
            target, direction, size, hold = intent[:4]
            whole = hold is None or (hold >= 1 and hold == int(hold))
            if target in self._columns and direction in (1, -1, 0) and 0 < size < inf and whole:
                if intent.stop is None and intent.take_profit is None:
                    return intent
                stop, take = (None if level is None else float(level) for level in intent[-2:])
                # A level on the wrong side of the close is a mistake, unless its intent had to wait.
                close = nan if self.clock.mixed else self._previous.item(self._columns[target])
                sides = ((stop, -direction), (take, direction))
                if all(at is None or (0 < at < inf and not (at - close) * way <= 0) for at, way in sides):
                    return intent._replace(stop=stop, take_profit=take)
        except (TypeError, ValueError, OverflowError):
            pass
        raise self._refusal(time, given)

    def _refusal(self, time: int, intent: object) -> InputError:
        place = f"{type(self.strategy).__name__}.on_bar answered {intent!r} at {format_time(time)}."
        if isinstance(intent, Intent) and str(intent.target) not in self._columns:
            hint = suggest(str(intent.target), self._symbols) or " Use one of bar.symbols."
            return InputError(f"{place} There is no such symbol.{hint}")
        return InputError(
            f"{place} Answer a list of Intent, each with a direction of 1, -1 or 0, a size above zero and a "
            "whole hold of at least 1. A stop is a price on the losing side of the close, and a "
            "take-profit one on the winning side."
        )


class Engine:
    """Bars in, signals and target weights out. It reads no clock, and sees one bar at a time.

    Parameters
    ----------
    delay
        Bars from a signal to its fill. A signal is given only if delay and hold fit in the target's session.
    strategy
        An object to use in place of the one that `settings` names.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        bar: timedelta,
        calendar: Calendar,
        settings: StrategySettings | None = None,
        *,
        delay: int = 0,
        strategy: Strategy | None = None,
    ) -> None:
        settings = settings or StrategySettings()
        self._signaller = Signaller(symbols, bar, calendar, settings, delay=delay, strategy=strategy)
        self._netting, self.strategy, self._hold = Netting(settings), self._signaller.strategy, settings.hold

    @property
    def symbols(self) -> tuple[str, ...]:
        return self._signaller.symbols

    @property
    def rules(self) -> RuleSet | None:
        return self._signaller.rules

    @property
    def weights(self) -> Mapping[str, float]:
        return self._netting.weights

    def add_symbols(self, symbols: Sequence[str]) -> None:
        """Append a column for each symbol not yet known. Later bars must include them."""
        self._signaller.add_symbols(symbols)

    def set_rules(self, rules: RuleSet | None) -> None:
        """Use these rules from the next bar on. Holds that are open run their course."""
        self._signaller.set_rules(rules and rules.with_hold(self._hold))

    def step(
        self,
        time: int,
        close: Floats,
        bid: Floats | None = None,
        ask: Floats | None = None,
        volume: Floats | None = None,
        roll: Flags | None = None,
        share_ratio: Floats | None = None,
        open: Floats | None = None,
        high: Floats | None = None,
        low: Floats | None = None,
        *,
        trade: bool = True,
    ) -> Step:
        """Take the market's next bar. Arrays follow `symbols`, with NaN for a symbol that has none.

        With `trade=False` the strategy sees the bar, but nothing is signalled and every hold is dropped:
        that serves for warming up on history and for a pause.
        """
        netting, clock = self._netting, self._signaller.clock
        fields = close, bid, ask, volume, roll, share_ratio, open, high, low
        signals = self._signaller.signals(time, fields, trade=trade, held=netting.weights)
        if netting.holds and not trade:
            netting.keep(())
        elif netting.holds:
            if netting.has_levels:
                rows = {name: row for name, row in zip(ENGINE_FIELDS, fields, strict=True) if row is not None}
                list(netting.stop(MarketBar(time, self.symbols, rows).value))
            if self._signaller.ending:
                netting.drop(self._signaller.ending)
            list(netting.end(clock))
        for signal in signals:
            netting.add(signal, clock)
        changed = netting.settle()
        return Step(time, signals, netting.weights, changed)

    def run(self, bars: Bars, *, trade: bool = True) -> Iterator[Step]:
        """Step through `bars`, and yield the steps that gave a signal or changed a weight."""
        if bars.symbols != self.symbols:
            raise InputError("The bars' symbols differ from the engine's. Use bars.select(engine.symbols).")
        for time, fields in engine_rows(bars):
            step = self.step(time, *fields, trade=trade)
            if step.changed or step.signals:
                yield step


def engine_rows(bars: Bars) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Each bar's time, and its rows of `ENGINE_FIELDS`."""
    rows = (repeat(None) if (own := getattr(bars, name)) is None else own for name in ENGINE_FIELDS)
    return zip(bars.times.tolist(), zip(*rows, strict=False), strict=False)


def _listed(answer: Any) -> list[Any]:
    """A generator or tuple as a list. Anything else counts as one intent, which may then be refused."""
    if answer is None:
        return []
    return (
        list(answer)
        if isinstance(answer, Iterable) and not isinstance(answer, Intent | Mapping)
        else [answer]
    )
