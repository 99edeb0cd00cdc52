"""Resting orders and stops on simulated martingales, where nothing can be earned before fees and rebates.

python benchmarks/orders.py [--markets N]

Each market is a random walk on a tick grid, with a spread of one tick, and is read as ticks and as bars.
"""

import argparse
import os
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from real_data import print_header, print_row

from tailedge.backtest.compute import compute_map
from tailedge.backtest.settings import ComputeSettings, VerdictSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.ticks._builder import TickBuilder
from tailedge.strategies import Intent, StrategySettings

DAYS, BARS_A_DAY, TICKS_A_BAR, TICK = 20, 144, 30, 0.02
BAR = timedelta(days=1) / BARS_A_DAY
CHEAP = {"fee_bps": 0.01, "maker_fee_bps": 0, "kind": "future", "multiplier": 1, "capital": 1000}
"""Higher fees would only hide a false edge."""
ORDERS = {
    "Limit orders": ({"order": "limit", "limit_ttl": 2}, {}),
    "The same, with a rebate of 2 bp": ({"order": "limit", "limit_ttl": 2, "maker_fee_bps": -2}, {}),
    "10 bp away, exits rested again": (
        {"order": "limit", "limit_offset_bps": 10, "unfilled_exit": "replace"},
        {},
    ),
    "A stop 5 bp away": ({}, {"stop": 5}),
    "A stop and a take-profit, with limit orders": ({"order": "limit"}, {"stop": 10, "take_profit": 10}),
}


class Fade:
    """Bets against each large move, for five bars."""

    def __init__(self, stop=None, take_profit=None):
        self.distances = stop and -stop, take_profit

    def on_bar(self, bar):
        for column in np.flatnonzero(np.abs(bar.returns) > 25e-4):
            side = -int(np.sign(bar.returns[column]))
            stop, take = (bps and bar.close[column] * (1 + side * bps / 1e4) for bps in self.distances)
            yield Intent(bar.symbols[column], side, hold=5, stop=stop, take_profit=take)


def martingale(seed):
    """As ticks with a book, as bars of their quotes, and as bars of their trades. Some steps are leaps."""
    rng, shape = np.random.default_rng(seed), (3, DAYS * BARS_A_DAY * TICKS_A_BAR)
    bids = 100 + TICK * np.cumsum(np.round(0.8 * rng.standard_t(3, shape)), axis=1)
    trades, volumes = bids + TICK * rng.integers(2, size=shape), rng.integers(1, 20, shape).astype(float)
    step = int(BAR.total_seconds() * 1e9) // TICKS_A_BAR
    times = 19_723 * 86_400 * 10**9 + step * np.arange(shape[1]) + step // 2
    builder, names = TickBuilder(BAR, AlwaysOpen(), cumulative=False), ("SIM01", "SIM02", "SIM03")
    for name, bid, last, volume in zip(names, bids, trades, volumes, strict=True):
        sizes = dict(
            zip(("bid_size", "ask_size"), rng.integers(1, 60, (2, shape[1])).astype(float), strict=True)
        )
        builder.add_many(
            [name], times, {"bid": bid, "ask": bid + TICK, "last": last, "volume": volume, **sizes}
        )
    ticks = replace(builder.finish(), simulated=True)
    by_bar = trades.reshape(3, -1, TICKS_A_BAR).T
    candles = {
        "open": by_bar[0],
        "high": by_bar.max(axis=0),
        "low": by_bar.min(axis=0),
        "volume": ticks.volume,
    }
    return {
        "ticks": ticks,
        "quotes": replace(ticks, hit_price=None, hit_volume=None, lift_price=None, lift_volume=None),
        "trades": Bars(ticks.times, names, by_bar[-1].copy(), BAR, AlwaysOpen(), simulated=True, **candles),
    }


def judged(orders, seed):
    """For each way of reading the market: whether it is an edge, and the gain a signal before costs."""
    strategy = StrategySettings(name="orders:Fade", folder=Path(__file__).parent, params=orders[1])
    found = []
    for bars in martingale(seed).values():
        run = simulate(bars, [Window(0, 0, len(bars))], strategy, ExecutionSettings(**CHEAP | orders[0]))
        found.append((assess(run, VerdictSettings()).label == "edge", run.gross_bps_per_signal))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=40)
    seeds, compute = range(parser.parse_args().markets), ComputeSettings(workers=os.cpu_count())
    print_header("Orders", "From ticks", "From bars of quotes", "From bars of trades")
    for name, orders in ORDERS.items():
        edges, gains = np.array(compute_map(judged, orders, seeds, compute)).T
        cells = zip(edges.sum(axis=1), gains.mean(axis=1), gains.std(axis=1) / len(seeds) ** 0.5, strict=True)
        print_row(
            name, *(f"{count:.0f} `edge`, {gain:+.2f} ± {error:.2f} bp" for count, gain, error in cells)
        )
