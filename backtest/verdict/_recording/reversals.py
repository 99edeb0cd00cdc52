"""Trading against a target's own last move: bid-ask bounce, bad prints and pulled quotes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tailedge.backtest.verdict._recording import Finding
from tailedge.core.bars import Bars, Flags, Floats
from tailedge.core.jumps import is_spike
from tailedge.core.mixed_rows import own_rows
from tailedge.core.phrases import counted
from tailedge.execution.attainable import rolls_spread
from tailedge.execution.history import Rows

_SPREADS_OF_BOUNCE = 3  # A spread is several times its usual width just after an extreme move.
_SPIKE = 6  # times the symbol's mean absolute return
_SHARED = 4  # A peer that moves this many times its own mean absolute return shares the spike.
_PEERS = 2
_PULLED = 4  # times the symbol's usual spread


class Reversals:
    """The signals that bet against their target's move in the trigger bar."""

    def __init__(self, bars: Bars, returns: Floats, signals: pd.DataFrame) -> None:
        self._bars, self._returns, self._signals = bars, np.nan_to_num(returns), signals
        self._usual = np.abs(self._returns).sum(axis=0) / np.maximum(np.isfinite(returns).sum(axis=0), 1)
        self._rows, self._columns = signals["row"].to_numpy(), signals["column"].to_numpy()
        self._moves = self._returns[self._rows, self._columns]
        # A user's own strategy need not name a leader.
        own = (signals["leader"] == signals["target"]) | ~signals["leader"].isin(bars.symbols)
        self._reverses = own.to_numpy() & (self._moves * signals["direction"].to_numpy() < 0)
        self._gains = np.nan_to_num(signals["gain"].to_numpy())

    def bounce(self) -> Finding:
        """Targets whose ordinary returns reverse too, by enough to explain the gain."""
        found = Finding(np.zeros(len(self._rows), np.bool_), {})
        for symbol, column, own in self._by_target():
            moves = self._returns[
                np.unique(own_rows(self._bars, np.arange(len(self._bars)), column, 0)), column
            ]
            products = moves[1:] * moves[:-1]
            signs = np.sign(products)
            if products.sum() >= 0 or signs.sum() > -3 * np.sqrt(np.count_nonzero(signs)):
                continue
            spread, gain = rolls_spread(products.mean()) * 1e4, self._gains[own].mean() * 1e4
            if gain <= _SPREADS_OF_BOUNCE * spread:
                found.suspects[own] = True
                found.notes[symbol] = f"gain {gain:.1f} bp, implied spread {spread:.1f} bp"
        return found

    def bad_prints(self) -> Finding:
        """Targets whose gain is mostly made on lone spikes that the next bar takes back."""
        following = self._returns[own_rows(self._bars, self._rows, self._columns, 1), self._columns]
        spikes = self._reverses & is_spike(self._moves, following, _SPIKE * self._usual[self._columns])
        spikes[spikes] = ~self._shared(self._rows[spikes], np.sign(self._moves[spikes]))
        return self._where_they_pay(spikes, "spike", "that no other asset shared and the next bar took back")

    def pulled_quotes(self) -> Finding:
        """Targets whose gain is mostly made where one side of the book was far away, and moved the mid."""
        pulled = np.zeros(len(self._rows), np.bool_)
        if self._bars.bid is not None and self._bars.ask is not None:
            for _, column, own in self._by_target():
                spreads = (self._bars.ask[:, column] - self._bars.bid[:, column]) / self._bars.close[
                    :, column
                ]
                if len(known := spreads[spreads > 0]):
                    then = spreads[self._rows[own]]
                    pulled[own] = (then > _PULLED * np.median(known)) & (self._gains[own] < then)
        return self._where_they_pay(pulled, "signal", "on a spread wider than the gain")

    def _where_they_pay(self, events: Flags, noun: str, what: str) -> Finding:
        found = Finding(np.zeros(len(self._rows), np.bool_), {})
        for symbol, _, own in self._by_target():
            if self._gains[own & events].sum() > max(self._gains[own].sum() / 2, 0):
                found.suspects[own] = True
                found.notes[symbol] = f"{counted(len(np.unique(self._rows[own & events])), noun)} {what}"
        return found

    def _shared(self, rows: Rows, sides: Floats) -> Flags:
        """Whether several other assets leapt the same way in that bar. The target itself is one more."""
        leaps = self._returns[rows] * sides[:, None] > _SHARED * self._usual
        peers = len(self._usual) - 1
        return np.asarray(leaps.sum(axis=1) > max(min(_PEERS, peers), peers // 10, 1))

    def _by_target(self) -> Iterator[tuple[str, int, Flags]]:
        for column in np.unique(self._columns[self._reverses]).tolist():
            yield self._bars.symbols[column], column, self._reverses & (self._columns == column)
