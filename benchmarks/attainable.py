"""How often the verdict is wrong on simulated markets that are recorded as real feeds record them.

python benchmarks/attainable.py                 # every table
python benchmarks/attainable.py thin planted    # only these rows
"""

import argparse
from collections import Counter
from dataclasses import replace
from typing import Any, get_args

from tailedge.backtest.compute import compute_map
from tailedge.backtest.settings import VerdictSettings, WalkForwardSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._windows import Window, fit_windows, select_for_trading
from tailedge.core.bars import Bars
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds._simulated_feed import Artefact
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.settings import StrategySettings

TRADE = 40
TRAIN = {"efficient": 20, "planted": WalkForwardSettings().train}
"""Faults are found in few days. Planted pairs get the default training window."""
LEVELS = {"strong": 1.0, "mild": 0.3}
LOW_FEE = ExecutionSettings(fee_bps=0.5)
"""Higher costs would only hide a false edge."""
FEE_BPS = 3
"""With the spread, a round trip of about 7.4 bp. One standard deviation of a bar is 4 bp."""
PLANTED: dict[str, tuple[dict[str, Any], int, dict[str, Any]]] = {
    "Quotes": ({"prices": "quotes", "effect": 3.7}, 1, {"cross_spread": True}),
    "Real opens": ({"prices": "trades", "effect": 3.7}, 1, {}),
    "Closes alone, over 4 bars, `delay: 1`": (
        {"prices": "closes", "effect": 4.9, "effect_duration": "2m"},
        3,
        {"delay": 1},
    ),
}
"""The market, the hold and the execution. The planted move after the fill is twice the round trip."""


def runs(bars: Bars, execution: ExecutionSettings, *strategies: StrategySettings) -> list[Simulation]:
    """One fit, made as the last strategy needs it, and traded by each."""
    window = Window(0, int(bars.day_starts[-1 - TRADE]), len(bars))
    fitted = fit_windows(bars, [window], ResearchSettings(placebo=False), strategies[-1])
    return [
        simulate(bars, select_for_trading(bars, fitted, own, execution), own, execution) for own in strategies
    ]


def market(seed: int, train: int, **settings: Any) -> Bars:
    values = {"assets": 6, "days": train + TRADE, "pairs": 0, "seed": seed, **settings}
    return simulate_market(SimulationSettings.model_validate(values)).bars


def efficient(fault: dict[str, Any], seed: int) -> list[tuple[str, str, str]]:
    """With opens, and with the same closes alone: the label, the label as filled, and the cause named."""
    [with_opens] = runs(
        market(seed, TRAIN["efficient"], correlation=0.7, **fault), LOW_FEE, StrategySettings()
    )
    bare = dict.fromkeys(("open", "high", "low", "volume", "bid", "ask"))
    alone = replace(with_opens, bars=replace(with_opens.bars, **bare))
    found = [assess(simulation, VerdictSettings()) for simulation in (with_opens, alone)]
    return [(f.label, f.label_as_filled, f.artefacts[0].kind.name if f.artefacts else "") for f in found]


def planted(case: str, seed: int) -> list[str]:
    recording, hold, execution = PLANTED[case]
    bars = market(seed, TRAIN["planted"], pairs=3, **recording)
    strategies = StrategySettings(hold=hold), StrategySettings(name="expected_gain")
    found = runs(bars, ExecutionSettings(fee_bps=FEE_BPS, **execution), *strategies)
    return [assess(simulation, VerdictSettings()).label for simulation in found]


def print_efficient(artefact: str, prices: str, markets: int) -> None:
    for level, size in LEVELS.items():
        fault = {"artefact": artefact, "artefact_size": size, "prices": prices}
        cells, causes = [], Counter[str]()
        for outcomes in zip(*compute_map(efficient, fault, range(markets)), strict=True):
            labels, as_filled, named = zip(*outcomes, strict=True)
            cells.append(f"{labels.count('edge')} ({as_filled.count('edge')})")
            causes.update(name or "none" for name, was in zip(named, as_filled, strict=True) if was == "edge")
        said = ", ".join(f"{name} {count}" for name, count in causes.most_common()) or "–"
        name = f"`{artefact}`{' in quotes' * (prices == 'quotes')}, {level}"
        print(f"| {name} | {' | '.join(cells)} | {said} |", flush=True)


def print_planted(markets: int) -> None:
    print(f"\n| Data, `edge` of {markets} | `tail_pairs` | `expected_gain` |\n|---|---|---|")
    for case in PLANTED:
        counts = [
            labels.count("edge") for labels in zip(*compute_map(planted, case, range(markets)), strict=True)
        ]
        print(f"| {case} | {counts[0]} | {counts[1]} |", flush=True)


def main() -> None:
    faults = get_args(Artefact)[1:]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join([*faults, "quotes", "planted"]))
    parser.add_argument(
        "--markets", type=int, default=60, help="a row; a third as many with quotes or planted"
    )
    arguments = parser.parse_args()
    rows = arguments.rows or [*faults, "quotes", "planted"]
    print(
        "| Recording | With opens | Closes alone | Cause named, where `edge` as filled |\n|---|---|---|---|"
    )
    for artefact in (name for name in faults if name in rows):
        print_efficient(artefact, "trades", arguments.markets)
    for artefact in ("bad_prints", "late_file", "pulled_quotes") * ("quotes" in rows):
        print_efficient(artefact, "quotes", arguments.markets // 3)
    if "planted" in rows:
        print_planted(arguments.markets // 3)


if __name__ == "__main__":
    main()
