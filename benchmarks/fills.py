"""The same orders in tailedge and in a peer, on real ticks. `make check-fills` runs both comparisons.

TAILEDGE_REAL_DATA=FOLDER python benchmarks/fills.py [--nautilus PYTHON] [--hftbacktest PYTHON]

Each peer parses the raw files itself, and gets its orders' times from the signals, never from our fills.
The exit status is 1 on a miss.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.strategies import Intent
from tailedge.strategies.settings import StrategySettings

BROKERS, PAIRS, PIPETTE = {"oanda": "UTC", "fxcm": "Etc/GMT+5"}, ("eurusd", "nzdusd"), 1e-5
LATENCIES_MS = (0, 200)
CONTRACT_TICKS, CONTRACT_UNITS = {"AP010": 1, "AP101": 1, "ru1901": 5}, 10
BARS, LIFETIMES = ("1s", "5s", "30s", "1m"), (1, 3, 10)
LEAST_AGREEMENT = 0.95
DECLINED = {
    f"{quote} quote, we {did}" for quote in ("locked", "crossed") for did in ("waited", "never filled")
}
"""tailedge never trades on a quote whose bid is not below its ask. Any other difference is a miss."""


class Coin:
    """Buys or sells at random on one bar in `every`, so that no two signals overlap."""

    def __init__(self, every, hold, until):
        self.every, self.hold, self.until = every, hold, until
        self.bars, self.random = 0, np.random.default_rng(0)

    def on_bar(self, bar):
        self.bars += 1
        if self.bars % self.every or self.bars > self.until:
            return []
        return [Intent(bar.symbols[0], int(self.random.choice([1, -1])), hold=self.hold)]


def trade(bars, every, hold, **execution):
    """The run, and for each signal its fills."""
    params = {"every": every, "hold": hold, "until": len(bars) - every}
    strategy = StrategySettings(name="fills:Coin", params=params)
    run = simulate(bars, [Window(0, 0, len(bars))], strategy, ExecutionSettings(whole_lots=True, **execution))
    starts = bars.times[run.net.fills["row"]].searchsorted([signal.time for signal in run.signals])
    return run, np.split(run.net.fills, starts[1:])


def ask_peer(python, script, **job):
    command = [python, Path(__file__).parent / "peers" / script]
    done = subprocess.run(command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def listed(counts):
    return "; ".join(f"{kind}: {count:,}" for kind, count in sorted(counts.items())) or "none"


def market_orders(folder, latency_ms):
    """Our profit, each order's time and size, and each fill's price and delay in bars."""
    bars = read_bars(DataSettings(path=folder, bar="5s"), latency_ms=latency_ms or None)
    run, trades = trade(bars, every=100, hold=6, lot=1000, fee_bps=0, latency_ms=latency_ms or None)
    # A tick stamped at a close is the next bar's, and one stamped at an order's arrival comes before it.
    wait = latency_ms * 10**6 + 1 if latency_ms else -1
    orders, fills = [], []
    for signal, own in zip(run.signals, trades, strict=True):
        for number, due in enumerate((signal.time, signal.time + signal.hold * bars.bar_ns)):
            if len(own):
                fill = own[number]
                orders.append((due + wait, round(fill["amount"])))
                fills.append((fill["price"], (bars.times[fill["row"]] - due) // bars.bar_ns))
            else:
                orders.append((due + wait, signal.direction * (1000, -1000)[number]))
                fills.append((np.nan, 0))
    return run.net.profit, orders, fills


def market_difference(price, delay, their_price, bid, ask):
    if abs(price - their_price) < PIPETTE / 2 and not delay:
        return None
    quote = "crossed" if bid > ask else "locked" if bid == ask else "sound"
    return f"{quote} quote, " + (
        "we waited" if delay else "another price" if price > 0 else "we never filled"
    )


def compare_market_orders(python, data):
    print_row(
        "Ticks",
        "Latency, ms",
        "Orders",
        "Differences",
        "Our profit",
        "Theirs",
        "Ticks that we gained by them",
    )
    passed = True
    for broker, pair in product(BROKERS, PAIRS):
        folder = data / "fx_ticks" / broker / pair
        ours = [market_orders(folder, latency) for latency in LATENCIES_MS]
        runs = [orders for _, orders, _ in ours]
        theirs = ask_peer(python, "fill_nautilus.py", folder=str(folder), zone=BROKERS[broker], runs=runs)
        for latency, (profit, orders, fills), peer in zip(LATENCIES_MS, ours, theirs, strict=True):
            kinds, gains = Counter(), Counter()
            for at, ((_, units), fill, price) in enumerate(zip(orders, fills, peer["prices"], strict=True)):
                # An exit that we never made is put down to the quote that its entry met.
                quote = peer["quotes"][at if fill[0] > 0 else at - at % 2]
                if kind := market_difference(*fill, price, *quote):
                    kinds[kind] += 1
                    gains[kind] += round(np.nan_to_num(np.sign(units) * (price - fill[0]) / PIPETTE))
            profits = f"{profit:.2f}", f"{peer['profit']:.2f}"
            print_row(f"{broker} {pair}", latency, len(orders), listed(kinds), *profits, listed(gains))
            passed &= set(kinds) <= DECLINED and (bool(kinds) or abs(profit - peer["profit"]) < 0.005)
    return passed


def resting_orders(bars, lifetime):
    """Each entry's start, end and direction; its fill's bar and price; and the signals that placed none."""
    lot_and_a_half = 1.5 * CONTRACT_UNITS * float(np.nanmedian(bars.close))
    terms = {"order": "limit", "limit_ttl": lifetime, "limit_offset_bps": 0, "capital": 10 * lot_and_a_half}
    run, trades = trade(bars, every=2 * lifetime + 10, hold=lifetime + 2, **terms)
    orders, fills, held = [], [], 0.0
    for signal, own in zip(run.signals, trades, strict=True):
        # While the last exit still waits for a price, a signal gives no entry of one lot.
        if not held:
            orders.append((signal.time - 1, signal.time + lifetime * bars.bar_ns - 1, signal.direction))
            fills.append((int(bars.times[own[0]["row"]]), own[0]["price"]) if len(own) else None)
            assert np.allclose(own["amount"][:1], signal.direction * CONTRACT_UNITS), "It was not one lot"
        held = own[-1]["position"] if len(own) else held
    return orders, fills, len(run.signals) - len(orders)


def resting_difference(ours, theirs, bar_ns):
    """Which side was the bolder, and why; None if they agree."""
    if not theirs:
        return ours and ("tailedge", "only tailedge filled")
    stamp, price, cause = theirs
    close = (stamp // bar_ns + 1) * bar_ns
    if not ours or close < ours[0]:
        return "hftbacktest", f"{'hftbacktest filled first' if ours else 'only hftbacktest filled'}, {cause}"
    if close > ours[0]:
        return "tailedge", "tailedge filled first"
    return None if np.isclose(price, ours[1], rtol=1e-9) else ("tailedge", "another price")


def compare_resting_orders(python, data):
    cases = list(product(BARS, LIFETIMES))
    found, unplaced = {case: [] for case in cases}, 0
    for contract, tick in CONTRACT_TICKS.items():
        path = data / "ticks" / f"{contract}.zip"
        bars = {length: read_bars(DataSettings(path=path, bar=length)) for length in BARS}
        runs, fills, skipped = zip(
            *(resting_orders(bars[length], lifetime) for length, lifetime in cases), strict=True
        )
        unplaced += sum(skipped)
        theirs = ask_peer(python, "fill_hftbacktest.py", path=str(path), tick=tick, runs=runs)
        for case, own, peer in zip(cases, fills, theirs, strict=True):
            pairs = zip(own, peer, strict=True)
            found[case] += [(bool(a), resting_difference(a, b, bars[case[0]].bar_ns)) for a, b in pairs]
    print_row("Bar", "limit_ttl", "Orders", "We filled", "Agree", "Differences")
    passed = True
    for case, orders in found.items():
        differences = [difference for _, difference in orders if difference]
        bolder, kinds = Counter(side for side, _ in differences), Counter(kind for _, kind in differences)
        agreement, filled = 1 - len(differences) / len(orders), np.mean([filled for filled, _ in orders])
        print_row(*case, f"{len(orders):,}", f"{filled:.1%}", f"{agreement:.1%}", listed(kinds))
        passed &= agreement >= LEAST_AGREEMENT and bolder["tailedge"] <= bolder["hftbacktest"]
    print(f"Signals that came before the last exit had filled, and were not compared: {unplaced}")
    return passed


def main():
    os.environ["TAILEDGE_CACHE_GB"] = "0"  # Our speed includes reading the ticks.
    comparisons = {"nautilus": compare_market_orders, "hftbacktest": compare_resting_orders}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for peer in comparisons:
        parser.add_argument(f"--{peer}", metavar="PYTHON", help="a Python that has this peer")
    pythons = {peer: python for peer, python in vars(parser.parse_args()).items() if python}
    if not pythons:
        parser.error("name the Python of at least one peer")
    if not (folder := os.environ.get("TAILEDGE_REAL_DATA")):
        parser.error("set TAILEDGE_REAL_DATA to the folder that holds fx_ticks and ticks")
    missed = [peer for peer, python in pythons.items() if not comparisons[peer](python, Path(folder))]
    if missed:
        sys.exit(f"Missed the target against {' and '.join(missed)}.")


if __name__ == "__main__":
    main()
