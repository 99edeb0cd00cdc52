"""Reads the checkpoints of release 1.1, which hold its objects' attributes by name, into today's `State`."""

from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from tailedge.core.calendars.base import NEVER
from tailedge.core.clock import ClockState
from tailedge.execution.account import AccountState, Obstacles
from tailedge.execution.book import BookState
from tailedge.execution.following import Trade
from tailedge.execution.price_guard import GuardState, Suspect
from tailedge.execution.tape import TapeState
from tailedge.research.rules import RuleSet
from tailedge.signals.engine import EngineState
from tailedge.signals.live._paper import PaperState
from tailedge.signals.live.checkpoint import Published, State, Tree, as_tree, content_of, tail_pairs
from tailedge.strategies.netting import Hold
from tailedge.strategies.protocol import Intent, Signal


class _Objects(Tree):
    """An object becomes a dict. One met before is given by its number, in the order of their ends."""

    def __init__(self, given: list[Any]) -> None:
        self._seen = given

    def value(self, node: Any) -> Any:
        value: Any
        match node:
            case ["same", number]:
                return self._seen[number]
            case ["fixed"] | ["constant", *_]:
                value = None
            case ["timedelta", *parts]:
                value = timedelta(*parts)
            case ["zone", key]:
                value = ZoneInfo(key)
            case ["own", state]:
                value = {"own": self.value(state)}
            case ["object", name, parts]:
                value = {key: self.value(part) for key, part in parts.items()}
                if name.endswith(":TailPairs"):
                    value = tail_pairs(value["_sizing"], value["_triggers"]["rule_set"], _levels(value))
            case _:
                value = super().value(node)
        if isinstance(node, list) and node[0] != "int":
            self._seen.append(value)
        return value


def migrated(trading_bytes: bytes, paper_bytes: bytes, rules: RuleSet | None, capital: float) -> State:
    """The account keeps its profit on this `capital`. The next `execution` event gives it its orders."""
    trading, paper = (
        _Objects(given).value(msgspec.msgpack.decode(content_of(data)[1]))
        for data, given in ((trading_bytes, [rules]), (paper_bytes, []))
    )
    engine, target, guard = trading["_engine"], trading["target"], trading["gate"]["guard"]
    for time, close in guard["_unnoted"]:
        guard["_last"][close > 0], guard["_times"][close > 0] = close[close > 0], time
    # All markets counted on one clock, and their holds were postponed instead.
    count, markets = target["_clock"], engine["_markets"]["markets"]
    waiting = engine["_deferral"]["_waiting"] if engine["_deferral"] else []
    books, terms = paper["_account"], paper["terms"][0]
    old_capital, account = terms.get("capital", 1e6), books["_account"]
    weights = {books["_columns"][name]: weight for name, weight in account["_weights"].items()}
    profit, moved = paper["_profit"], count - books["_clock"]
    return State(
        GuardState(
            guard["_last"], guard["_times"], {at: Suspect(**one) for at, one in guard["_suspects"].items()}
        ),
        EngineState(
            ClockState(engine["_time"], count, {one["symbols"][0]: (one["time"], count) for one in markets}),
            engine["_previous"],
            engine["_phase_ends"],
            engine["_shut"],
            [
                (time, Intent(**intent) if isinstance(intent, dict) else Intent(*intent))
                for time, _, intent in waiting
            ],
        ),
        as_tree(_strategy(engine["_strategy"])),
        _tape(books, paper["_fallback"]["_had"]),
        BookState(
            [Hold(*hold) for hold in target["_netting"]["_holds"]],
            dict(trading["published"]),
            {},
            0,
            AccountState(
                account["cash"] + capital - old_capital,
                books["_costs"],
                account["positions"],
                weights={
                    at: w * terms.get("leverage", 1) * old_capital / capital for at, w in weights.items()
                },
                opened=account["_opened"],
                obstacles=Obstacles(**account["obstacles"]),
            ),
        ),
        PaperState(
            paper["_curve"],
            paper["_bars"],
            paper["_stride"],
            profit,
            books["_day_start_equity"] - old_capital,
            [
                Trade(
                    signal := Signal(**one["signal"]),
                    begins := one["begins"] + moved,
                    begins + signal.hold,
                    one["entry"],
                )
                for one in books["_holds"]
            ],
            books["_gains"],
            missed=paper["_missed"],
        ),
        Published(dict(trading["published"]), trading["published_until"], trading["_published_late"]),
        trading["_ready"],
        trading["_drop_holds"],
        False,
        trading["_halted_after"],
        target["_passed"],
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
        had={**had, "bid": quoted, "ask": quoted.copy(), "volume": books["_volume_since"] != NEVER},
        quotes={name: row for name, row in books["_last_bar"].items() if name in ("bid", "ask")},
        recent=list(books["_recent"]),
    )
