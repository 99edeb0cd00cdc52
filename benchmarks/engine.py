"""The trading loop beside NautilusTrader and backtrader, on the same simulated bars, rules and orders.

Each checks 300 rules on 55 assets, fills the same market orders at the close, and keeps an account. They must
agree on the signals and the profit. Loading the bars is not timed. The peers live in their own environment,
which `make bench` builds; name its interpreter with --peers.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import Rule, RuleSet
from tailedge.strategies import StrategySettings

ASSETS, RULES, DAYS = 55, 300, 10
PEERS = {"NautilusTrader": "run_nautilus.py", "backtrader": "run_backtrader.py"}


def random_rules(bars):
    rng = np.random.default_rng(0)
    limits = dict(zip(("down", "up"), np.nanquantile(bars.returns(), [0.005, 0.995], axis=0), strict=True))
    rules = []
    for number in rng.choice(2 * ASSETS * ASSETS, RULES, replace=False):
        leader, target, up = np.unravel_index(number, (ASSETS, ASSETS, 2))
        side = "up" if up else "down"
        threshold, direction = float(limits[side][leader]), int(rng.choice([-1, 1]))
        rules.append(Rule(bars.symbols[leader], side, threshold, bars.symbols[target], direction))
    return RuleSet(id="benchmark", rules=tuple(rules))


def run_ours(bars, rules):
    times, execution = [], ExecutionSettings(fill="close", whole_lots=True)
    for _ in range(5):
        started = time.process_time()
        run = simulate(bars, [Window(0, 0, len(bars), rules)], StrategySettings(), execution)
        times.append(time.process_time() - started)
    result = {"seconds": float(np.median(times)), "signals": len(run.signals), "profit": run.net.profit}
    return result, run.net.fills


def run_peer(python, script, bars, rules, fills):
    column = bars.symbols.index
    table = [(column(rule.leader), 1 if rule.side == "up" else -1, rule.threshold) for rule in rules.rules]
    orders = np.zeros(bars.close.shape, int)
    orders[fills["row"], fills["column"]] = fills["amount"].round()
    with tempfile.TemporaryDirectory() as folder:
        path, last = Path(folder, "market.npz"), bars.times == bars.session_closes(0)
        np.savez(path, times=bars.times, close=bars.close, session_end=last, rules=table, orders=orders)
        command = [python, Path(__file__).parent / "peers" / script, path]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="a Python with nautilus_trader and backtrader")
    python = parser.parse_args().peers
    bars = simulate_market(SimulationSettings(assets=ASSETS, days=DAYS, pairs=0, prices="closes")).bars
    rules = random_rules(bars)
    ours, fills = run_ours(bars, rules)

    print(f"{ASSETS} simulated assets, {len(bars):,} bars, {len(fills):,} orders\n")
    print("| Engine | Orders a second | Time over tailedge's | Profit |\n|---|---|---|---|")
    for name, script in {"tailedge": None, **PEERS}.items():
        own = run_peer(python, script, bars, rules, fills) if script else ours
        cells = f"{name} {own.get('version', '')}".strip(), f"{len(fills) / own['seconds']:,.0f}"
        print(
            "|", " | ".join([*cells, f"{own['seconds'] / ours['seconds']:.0f}", f"{own['profit']:,.2f}"]), "|"
        )
        if own["signals"] != ours["signals"] or abs(own["profit"] - ours["profit"]) > 0.01:
            raise SystemExit(f"{name} gave {own}, and tailedge {ours}")


if __name__ == "__main__":
    main()
