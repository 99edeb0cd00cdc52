"""Time and memory of whole `tailedge backtest` runs on a simulated market of the paper's size.

    python benchmarks/backtest.py           the first demo, the single split and the walk forward
    python benchmarks/backtest.py --full    also the other preset's walk forward, and ten times the bars
    python benchmarks/backtest.py --against COMMIT    in turns with another commit, and the ratio

Each run is a process of its own: imports, data, fits, engine, vectorbt, verdict, files and report.
The median of three runs is shown.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from itertools import product

import numpy as np
import psutil
from commands import Cost, Version, installed, row

from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research import Rule, RuleSet
from tailedge.signals import ExecutionSettings
from tailedge.strategies import StrategySettings

TURNS = 3
ASSETS = 55
DAYS = 247  # Of 450 bars each: the fewest that hold the paper's 110,985.
SPLIT = {"split": "83%"}  # The paper trains on a year and trades two months.
WALK = {"train": "60d", "test": "5d"}


def config(preset: str, walk_forward: dict[str, str], days: int = DAYS, assets: int = ASSETS) -> dict:
    return {
        "data": {"simulate": {"assets": assets, "days": days, "pairs": assets // 5, "effect": 3}},
        "research": {"preset": preset},
        "walk_forward": walk_forward,
        "execution": {"cross_spread": True, "fee_bps": 0.5, "paper_accounting": walk_forward is SPLIT},
    }


def measure(name: str, versions: list[Version], settings: dict | str, compiled: bool = True) -> Cost:
    turns = [[own.run("backtest", settings, compiled=compiled) for own in versions] for _ in range(TURNS)]
    ours, *others = (
        sorted(runs, key=lambda cost: cost.seconds)[TURNS // 2] for runs in zip(*turns, strict=True)
    )
    row(
        name,
        ours,
        *(f"{other}. Ours takes {ours.seconds / other.seconds:.2f} times as long" for other in others),
    )
    return ours


def against_dense_orders() -> str:
    """The strategy's equity as the backtest gets it, and from one plain `from_orders` over every cell."""
    import vectorbt as vbt

    market = simulate_market(SimulationSettings(assets=ASSETS, days=DAYS, pairs=ASSETS // 5))
    rules = tuple(
        Rule(pair.leader, pair.side, 0.0013 if pair.side == "up" else -0.0013, pair.target, pair.direction)
        for pair in market.planted
    )
    window = Window(0, 0, len(market.bars), RuleSet("planted", rules))
    ledger = simulate(market.bars, [window], StrategySettings(), ExecutionSettings(fee_bps=0.5)).net

    def dense() -> np.ndarray:
        size, price, fees = np.full((3, *ledger.marks.shape), np.nan)
        at = ledger.fills["row"], ledger.fills["column"]
        size[at], price[at], fees[at] = (ledger.fills[name] for name in ("amount", "price", "fees"))
        settings = {"price": price, "fixed_fees": fees, "init_cash": ledger.capital, "cash_sharing": True}
        return vbt.Portfolio.from_orders(ledger.marks, size, **settings).value().to_numpy()

    def timed(work: Callable[[], np.ndarray]) -> tuple[float, int, np.ndarray]:
        work()
        tracemalloc.start()
        started = time.process_time()
        equity = work()
        seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak, equity

    ours, theirs = timed(lambda: Valuation(ledger).equity), timed(dense)
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)
    return f"{theirs[0] / ours[0]:.0f} times faster, in 1/{theirs[1] / ours[1]:.0f} of the memory"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--against", nargs=1, default=[], metavar="COMMIT")
    options = parser.parse_args()
    with ExitStack() as stack:
        versions = [stack.enter_context(installed(commit)) for commit in ("HEAD", *options.against)]
        for version, preset in product(versions, ("paper", "robust")):  # Compiles.
            version.run("backtest", config(preset, SPLIT, days=70, assets=5))
        print(f"{ASSETS} simulated assets, {DAYS * 450:,} bars, {psutil.cpu_count()} cores.\n")
        row("Run", "Measured", *options.against)
        row(*["---"] * (1 + len(versions)))
        measure("The first demo, compiling", versions, "demo", compiled=False)
        split = measure("Single split, `paper` preset", versions, config("paper", SPLIT))
        measure("Single split, `robust` preset", versions, config("robust", SPLIT))
        measure("Walk forward 60d/5d, `robust` preset", versions, config("robust", WALK))
        if options.full:
            measure("Walk forward 60d/5d, `paper` preset", versions, config("paper", WALK))
            large = versions[0].run("backtest", config("paper", SPLIT, days=10 * DAYS))
            print(f"\nTen times the bars take {large.seconds / split.seconds:.1f} times as long: {large}.")
    print(f"\nvectorbt on the busy bars alone, against all bars: {against_dense_orders()}.")


if __name__ == "__main__":
    main()
