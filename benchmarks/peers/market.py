"""The bars, rules and orders that benchmarks/engine.py hands to a peer, and the rules' plain logic."""

import json
import sys
import time

import numpy as np

_stored = np.load(sys.argv[1])
times, close, orders = _stored["times"], _stored["close"], _stored["orders"].tolist()
CAPITAL = 10**8


class Triggers:
    """Counts the signals that the rules give, from one asset's close at a time."""

    def __init__(self):
        self.signals = 0
        self._session_end = _stored["session_end"].tolist()
        self._rows = [0] * close.shape[1]
        self._previous = [None] * close.shape[1]
        self._rules = [[] for _ in self._rows]
        for leader, sign, threshold in _stored["rules"].tolist():
            self._rules[int(leader)].append((sign, sign * threshold))

    def see(self, column, price):
        """Returns the units to buy on this bar, or to sell if negative."""
        previous, ends = self._previous[column], self._session_end[self._rows[column]]
        self._rows[column] += 1
        self._previous[column] = None if ends else price
        if previous is not None and not ends:
            move = price / previous - 1
            self.signals += sum(sign * move > limit for sign, limit in self._rules[column])
        return orders[self._rows[column] - 1][column]


def report(run, equity, triggers, version):
    started = time.process_time()
    run()
    seconds, profit = time.process_time() - started, equity() - CAPITAL
    print(json.dumps({"seconds": seconds, "signals": triggers.signals, "profit": profit, "version": version}))
