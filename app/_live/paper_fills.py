"""The journal's fills, each with its order, the moment at which it was made, and the prices near it."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from math import isclose
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from tailedge.core.bars import Floats
from tailedge.core.calendars.base import NEVER
from tailedge.core.time import DAY, Times, nanoseconds
from tailedge.execution.attainable import attainable
from tailedge.execution.instrument import BPS, FileTerms, Instrument, instruments_for
from tailedge.execution.settings import ExecutionSettings
from tailedge.signals.live.market import Market
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.live.store.recording import Recording
from tailedge.wire.messages import PositionsMessage, read_time

_MARGIN = 14 * DAY  # Around the file's span, for the delays of daily bars.


class PaperFills:
    """`fills` are those from a little before `start` to a little after `end`, by symbol and then by time."""

    def __init__(self, journal: JournalReader, recording: Path, market: Market, start: int, end: int) -> None:
        self.market, self.bar, self.symbols = market, nanoseconds(market.bar), journal.symbols()
        self._span = start, end = start - _MARGIN, end + _MARGIN
        stated: list[tuple[int, ExecutionSettings, FileTerms]] = [
            (-NEVER, ExecutionSettings(fill="close"), {})
        ]
        for _, _, details, after, *_ in journal.events(["execution"]):
            stated.append((after or -NEVER, ExecutionSettings(**details["settings"]), details["terms"]))
        self.execution = stated[-1][1]
        self._periods = [
            (since, own, instruments_for(self.symbols, own, market.calendar, terms))
            for since, own, terms in stated
        ]
        blocks = Recording(recording, journal, market).blocks(after=start, until=end)
        self._bars = [(own.times, {"open": own.open, "close": own.close, "bid": own.bid}) for own in blocks]
        self._times = np.concatenate([np.empty(0, np.int64), *(times for times, _ in self._bars)])
        trades = pd.DataFrame(
            [one for batch in journal.trades(20_000) for one in batch if start < one.time < end]
        )
        changes = _target_changes(journal)
        groups = trades.groupby("symbol") if len(trades) and len(self._times) else ()
        self.fills = pd.DataFrame(
            [row for name, own in groups for row in self._described(str(name), own, changes[str(name)])]
        )

    def clock(self, symbol: str, times: Times) -> Floats:
        """Nanoseconds for which the symbol's market has been open. A night between two fills is no delay."""
        found = self.market.calendar.sessions(symbol, *self._span)
        edges = np.column_stack([found.opens, found.closes]).clip(*self._span).ravel() - self._span[0]
        passed = np.cumsum(np.diff(edges, prepend=0) * (np.arange(len(edges)) % 2))
        return np.asarray(np.interp(times - self._span[0], edges, passed))

    def bars_between(self, symbol: str, early: Floats, late: Floats) -> Floats:
        """From one reading of `clock` to another."""
        closes, rows = self.clock(symbol, self._times), np.arange(len(self._times))
        return np.asarray(np.interp(late, closes, rows) - np.interp(early, closes, rows))

    def price_after(self, fills: pd.DataFrame, delay: int) -> Floats:
        """The price before costs at which each fill would have been made under this `execution.delay`."""
        prices = fills["mid"].to_numpy(copy=True)
        for symbol, at in fills.groupby("symbol").indices.items():
            own, opens = fills.iloc[at], self.execution.fill == "next_open"
            rows = (own["row"] + delay - own["delay"] - own["at_open"] + opens).clip(0, len(self._times) - 1)
            later = self._field(str(symbol), "open" if opens else "close")[rows]
            prices[at] = np.where((own["delay"] != delay) & (later > 0), later, prices[at])
        return prices

    def _field(self, symbol: str, name: str) -> Floats:
        column = self.symbols.index(symbol)
        return np.concatenate(
            [
                np.full(len(times), np.nan) if (matrix := fields[name]) is None else matrix[:, column]
                for times, fields in self._bars
            ]
        )

    def _described(self, symbol: str, trades: pd.DataFrame, changes: list[int]) -> Iterator[dict[str, Any]]:
        rows = self._times.searchsorted(trades["time"]).clip(max=len(self._times) - 1)
        opens, closes, bids = (self._field(symbol, name)[rows] for name in ("open", "close", "bid"))
        records, column = trades.to_dict("records"), self.symbols.index(symbol)
        periods = [next(one for one in reversed(self._periods) if one[0] < time) for time in trades["time"]]
        rested = [_rested(trade, period[2][column]) for trade, period in zip(records, periods, strict=True)]
        # The journal does not say where in its bar an order filled, but the price does if the bar moved.
        on_open, on_close = (np.isclose(trades["mid"], own, rtol=1e-9, atol=0) for own in (opens, closes))
        shown_open = pd.Series(np.where((on_open == on_close) | rested, np.nan, on_open)).ffill().bfill() == 1
        order, last = 0, None
        for at, trade in enumerate(records):
            time, side, row, quoted = trade["time"], np.sign(trade["size"]), rows[at], bids[at] > 0
            _, execution, instruments = periods[at]
            own = instruments[column]
            slippage, at_open = own.slippage, own.fill.at_open and opens[at] > 0
            if execution.fill == "attainable":
                own = attainable(own, quoted, shown_open[at], 0.0)
                at_open = own.fill.at_open
                if not (own.cross_spread or own.half_spread or own.impact):
                    # An estimated spread may have stood in for the setting, and a new value replaces both.
                    slippage = side * (trade["price"] / trade["mid"] - 1)
            at_open = at_open or rested[at]  # A resting order may have filled at any time since the open.
            decided = self._times.item(max(row - own.delay - at_open, 0))
            signal = changes[known - 1] if (known := bisect_right(changes, decided)) else decided
            order += last != (signal, side, rested[at], row - 1)  # What one bar left fills in the next.
            last, begun = (signal, side, rested[at], row), time - self.bar
            opened = min(max(begun, self.market.calendar.session_at(symbol, begun + 1)[0]), time)
            yield {
                **{str(name): value for name, value in trade.items()},
                "side": side,
                "size": abs(trade["size"]),
                "order": order,
                "signal": signal,
                "made": opened if at_open else time,
                "row": row,
                "at_open": int(at_open),
                "rested": rested[at],
                "delay": own.delay,
                "slippage_bps": slippage / BPS,
                "multiplier": np.nan if own.inverse or own.rate else own.multiplier,
            }


def _rested(trade: dict[Any, Any], own: Instrument) -> bool:
    """The journal does not say. But such a fill pays no spread or slippage, and pays the maker's fee."""
    if not (own.resting and isclose(trade["price"], trade["mid"], rel_tol=1e-12)):
        return False
    maker, taker = (one.fees(trade["size"], trade["price"], 0.0) for one in (own.as_maker(), own))
    return bool(own.slippage or abs(trade["fees"] - maker) <= abs(trade["fees"] - taker))


def _target_changes(journal: JournalReader) -> dict[str, list[int]]:
    """When each symbol's published weight changed."""
    changes, before = defaultdict[str, list[int]](list), dict[str, float]()
    for body in journal.messages("positions", 1, journal.last_seq("positions")):
        message = msgspec.json.decode(body, type=PositionsMessage)
        for symbol in {symbol for symbol, _ in before.items() ^ message.weights.items()}:
            changes[symbol].append(read_time(message.time))
        before = message.weights
    return changes
