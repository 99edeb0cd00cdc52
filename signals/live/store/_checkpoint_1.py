"""Reads the checkpoints of release 1.1, which hold its objects' attributes by name, into today's `State`."""

from typing import Any

import msgspec
import numpy as np

from tailedge.core.calendars.base import NEVER
from tailedge.core.clock import ClockState
from tailedge.execution.book import BookState
from tailedge.execution.following import Trade
from tailedge.execution.guards.price_guard import GuardState, Suspect
from tailedge.execution.orders import AccountState, Obstacles, Order
from tailedge.execution.tape import TapeState
from tailedge.signals.engine import EngineState
from tailedge.signals.live.service._paper import PaperState
from tailedge.signals.live.store.checkpoint import Published, State, Tree, as_tree, content_of, tail_pairs
from tailedge.signals.loop import Loop
from tailedge.strategies.netting import Hold
from tailedge.strategies.protocol import Intent, Signal

_CAPITAL = 1e6  # The default, which the saved settings leave out.


class _Objects(Tree):
    """An object becomes a dict. One that was met before goes by its number, in the order of their ends."""

    def __init__(self, given: list[Any]) -> None:
        self._seen = given

    def value(self, node: Any) -> Any:
        value: Any
        match node:
            case ["same", number]:
                return self._seen[number]
            case ["fixed"] | ["constant", *_]:
                value = None
            case ["own", state]:
                value = {"own": self.value(state)}
            case ["object", name, parts]:
                value = {key: self.value(part) for key, part in parts.items()}
                if name.endswith(":TailPairs"):
                    value = tail_pairs(value["_sizing"], value["_triggers"]["rule_set"], _levels(value))
                elif name.endswith("Intent"):
                    value = Intent(**value)
            case _:
                value = super().value(node)
        if isinstance(node, list) and node[0] != "int":
            self._seen.append(value)
        return value


def migrated(trading_bytes: bytes, paper_bytes: bytes, loop: Loop, hold: int) -> State:
    """`loop` is a new one with the settings and rules of that moment. It is left unfit for use."""
    trading, paper = (
        _Objects(given).value(msgspec.msgpack.decode(content_of(data)[1]))
        for data, given in ((trading_bytes, [loop.engine.rules]), (paper_bytes, []))
    )
    engine, target, books = trading["_engine"], trading["target"], paper["_account"]
    # All markets counted on one clock, and their holds were postponed instead. The account had its own.
    count, moved = target["_clock"], target["_clock"] - books["_clock"]
    markets = {one["symbols"][0]: (one["time"], count) for one in engine["_markets"]["markets"]}
    waiting = engine["_deferral"]["_waiting"] if engine["_deferral"] else []
    deferred = [(time, Intent(*intent)) for time, _, intent in waiting]
    clock = ClockState(engine["_time"], count, markets)
    holds = [Hold(*one) for one in target["_netting"]["_holds"]]
    return State(
        _guard(trading["gate"]["guard"]),
        EngineState(clock, engine["_previous"], engine["_phase_ends"], engine["_shut"], deferred),
        as_tree(_strategy(engine["_strategy"])),
        _tape(books, paper["_fallback"]["_had"]),
        BookState(holds, target["_netting"]["weights"], {}, 0, _account(trading, paper, moved, loop)),
        _paper(paper, moved, hold),
        Published(dict(trading["published"]), trading["published_until"], trading["_published_late"]),
        ready=trading["_ready"],
        resting=trading["_drop_holds"],
        ruined=False,
        halted_after=trading["_halted_after"],
        expired_at=target["_passed"],
    )


def _guard(guard: dict[str, Any]) -> GuardState:
    for time, close in guard["_unnoted"]:
        guard["_last"][close > 0], guard["_times"][close > 0] = close[close > 0], time
    suspects = {column: Suspect(**one) for column, one in guard["_suspects"].items()}
    return GuardState(guard["_last"], guard["_times"], suspects)


def _account(trading: dict[str, Any], paper: dict[str, Any], moved: int, loop: Loop) -> AccountState:
    """It keeps its profit on today's capital. Its own delayed holds become the orders that are under way."""
    books, terms, netting = paper["_account"], paper["terms"][0], loop.book.netting
    old, columns, now = books["_account"], books["_columns"], books["_clock"]
    capital, old_capital = loop.book.execution.capital, terms.get("capital", _CAPITAL)
    scale = terms.get("leverage", 1) * old_capital / capital
    state = AccountState(
        old["cash"] + capital - old_capital,
        books["_costs"],
        old["positions"],
        weights={columns[symbol]: weight * scale for symbol, weight in old["_weights"].items()},
        opened=old["_opened"],
        obstacles=Obstacles(**old["obstacles"]),
    )
    holds = [(now, Hold(*hold)) for hold in old["_netting"]["_holds"]]
    for due, _, signal, bars in old["_queue"]:
        holds.append((due, Hold(due + bars, signal["target"], signal["direction"] * signal["weight"])))
    symbols = dict.fromkeys([*old["_weights"], *old["_unfinished"], *(hold.symbol for _, hold in holds)])
    dropped = symbols if trading["_drop_holds"] else trading["gate"]["_dropping"]
    changes = {now, *(count for begins, hold in holds for count in (begins, hold.until))}
    for due in sorted(count for count in changes if count <= now + loop.engine.delay):
        netting.keep(h for begins, h in holds if begins <= due < h.until and h.symbol not in dropped)
        netting.settle()
        for symbol in symbols:
            weight, begun = netting.weights.get(symbol, 0.0), due == now and symbol in old["_unfinished"]
            state.placed.append(Order(symbol, weight * scale, due + moved, begun))
    return state


def _paper(paper: dict[str, Any], moved: int, hold: int) -> PaperState:
    books, trades = paper["_account"], []
    for one in books["_holds"]:
        signal, begins = Signal(**one["signal"]), one["begins"] + moved
        trades.append(Trade(signal, begins, begins + signal.hold, one["entry"]))
    return PaperState(
        paper["_curve"],
        paper["_bars"],
        paper["_stride"],
        paper["_profit"],
        books["_day_start_equity"] - paper["terms"][0].get("capital", _CAPITAL),
        trades,
        {(key[0], key[1], key[2], key[3], hold): gain for key, gain in books["_gains"].items()},
        missed=paper["_missed"],
        drag=books["_costs"],
        drag_yesterday=books["_costs"],
    )


def _levels(owner: dict[str, Any]) -> Any:
    scaler = owner["_triggers"]["_scaler"]
    return scaler and scaler["_level"]


def _strategy(saved: Any) -> Any:
    """What its `on_save` gives today."""
    if not isinstance(saved, dict):
        return saved.on_save()
    if "own" in saved:
        return saved["own"]
    return saved["_reader"] and (_levels(saved["_reader"]), saved["_reader"]["_before"])


def _tape(books: dict[str, Any], had: dict[str, Any]) -> TapeState:
    if not books["_recent"]:
        return TapeState()
    quoted, rolling = books["_quoted_since"] != NEVER, books["_rolling"]
    return TapeState(
        day=books["_day"],
        bars_today=books["_bars_today"],
        adjustments=books["_adjustments"],
        first_marks=books["_first_marks"],
        marks_yesterday=books["_marks_yesterday"],
        priced_at=np.full(len(quoted), books["_time"]),
        rolling=set() if rolling is None else set(np.flatnonzero(rolling).tolist()),
        had={**had, "bid": quoted, "ask": quoted.copy(), "trades": books["_volume_since"] != NEVER},
        quotes={name: row for name, row in books["_last_bar"].items() if name in ("bid", "ask")},
        recent=list(books["_recent"]),
    )
