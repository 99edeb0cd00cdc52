"""`expected_gain` on simulated markets, beside `tail_pairs` and a trader who knows the truth.

python benchmarks/expected_gain.py [planted | worthless] [--markets N] [--first-seed N] [--rows TEXT]

A planted market has 12 assets and 40 days to train on, and a worthless one 8 and 20. Each is then traded
for 20 days. Every figure is on attainable prices.
"""

import argparse
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from real_data import print_header, print_row
from scipy.optimize import isotonic_regression

from tailedge.backtest.settings import VerdictSettings, WalkForwardSettings
from tailedge.backtest.verdict._assessment import Assessment, assess
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._windows import fit_windows, plan_windows, select_for_trading
from tailedge.core.bars import Floats
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulatedMarket, SimulationSettings, simulate_market
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

TEST = 20
EXECUTION = ExecutionSettings(fee_bps=1)
TRADERS = {
    # The cap gives every position the stake of the trader who knows the truth, so none wins by staking more.
    "equal": StrategySettings(name="expected_gain", weight=1e6, max_weight=0.1),
    "sized": StrategySettings(name="expected_gain"),
    "tail_pairs": StrategySettings(),
    "cost_aware": StrategySettings(cost_aware=True),
}
MIXED = {"correlation": 0.5, "pair_effects": (0.5, 1, 3, 5)}
BOUNCE = {"prices": "trades", "artefact": "bounce", "artefact_size": 0.1}
PLANTED: dict[str, dict[str, Any]] = {
    "Quotes, market-wide above costs": {**MIXED, "market_effect": 3},
    "Quotes, market-wide below costs": {**MIXED, "market_effect": 0.7},
    "Bounce, market-wide above costs": {**MIXED, **BOUNCE, "market_effect": 4},
    "Bounce, market-wide below costs": {**MIXED, **BOUNCE, "market_effect": 1},
}
WORTHLESS: dict[str, dict[str, Any]] = {
    "Efficient": {"pairs": 0},
    "Efficient, with bounce": {"pairs": 0, **BOUNCE, "artefact_size": 1},
    "Every effect below costs": {
        "correlation": 0.5,
        "pair_effects": (0.4, 0.5, 0.6, 0.7),
        "market_effect": 0.7,
    },
}


def run_traders(market: SimulatedMarket, names: list[str]) -> dict[str, Assessment]:
    """They share one fit, and those of `expected_gain` their estimates too."""
    bars, research = market.bars, ResearchSettings(placebo=False)
    windows = plan_windows(bars, WalkForwardSettings(train=len(bars.day_starts) - 1 - TEST, test=TEST))
    windows = fit_windows(bars, windows, research, TRADERS["sized"])
    valued, found = select_for_trading(bars, windows, TRADERS["sized"], EXECUTION), {}
    for name in names:
        strategy, own = TRADERS[name], valued
        if strategy.name != "expected_gain":
            own = select_for_trading(bars, windows, strategy, EXECUTION)
        found[name] = assess(simulate(bars, own, strategy, EXECUTION), VerdictSettings())
    return found


def best_guess(market: SimulatedMarket) -> Floats:
    """Each planted move's expected size, for one who knows the market's law and sees the recorded prices.

    Rounding and bounce blur whether a trigger was passed. So each effect is regressed on the recorded move
    that sets it off, over all the days and with nothing assumed but that it rises with that move.
    """
    drift, symbols = true_drift(market), market.bars.symbols
    shocks = np.nan_to_num(market.bars.returns() - np.roll(drift, 1, axis=0))

    def rising(effect: Floats, trigger: Floats) -> Floats:
        order, fitted = np.argsort(trigger), np.empty(len(effect))
        fitted[order] = isotonic_regression(effect[order]).x
        return fitted

    common = np.median(drift, axis=1)
    guess = np.repeat(rising(common, shocks.mean(axis=1))[:, None], len(symbols), axis=1)
    for pair in market.planted:
        target, trigger = symbols.index(pair.target), shocks[:, symbols.index(pair.leader)]
        own = pair.direction * (drift[:, target] - common)
        guess[:, target] += pair.direction * rising(own, trigger if pair.side == "up" else -trigger)
    return guess


def true_drift(market: SimulatedMarket) -> Floats:
    return market._drift


def knowing(drift: Floats, like: Simulation) -> float:
    """The net return from taking every one of these expected moves that beats its round trip."""
    bars, drift = like.oos, drift[like.windows[0].start :]
    rows, columns = np.nonzero(np.abs(drift) > 2e-4 * EXECUTION.fee_bps)
    moves = drift[rows, columns]
    signals = [
        Signal(bars.times.item(row), "", "", bars.symbols[column], 1 if move > 0 else -1, "", 1, 0.1)
        for row, column, move in zip(rows, columns, moves, strict=True)
    ]
    paying = np.abs(moves) > like.offers.outcomes(signals).costs
    run = like.filled({}, strategy=StrategySettings(), signals=list(compress(signals, paying)), kept=None)
    return run.net.total_return


def markets(settings: dict[str, Any], seeds: range) -> Iterator[SimulatedMarket]:
    for seed in seeds:
        yield simulate_market(SimulationSettings.model_validate({**settings, "seed": seed}))


def planted(seeds: range, cases: dict[str, dict[str, Any]]) -> None:
    print_header(
        *(
            "Market",
            "Knows the truth",
            "Equal stakes",
            "Worst market",
            "Default sizes",
            "`tail_pairs`",
            "`cost_aware`",
        ),
        *("Beats both", "Sees true prices", "Slope", "Realised ÷ expected"),
    )
    for name, settings in cases.items():
        rows, expected, realised = [], [], []
        for market in markets({**settings, "days": 40 + TEST}, seeds):
            found = run_traders(market, list(TRADERS))
            run, row = found["sized"], {name: own.attainable.net.total_return for name, own in found.items()}
            row["truth"] = knowing(best_guess(market), run.attainable)
            rows.append({**row, "true prices": knowing(true_drift(market), run.attainable)})
            expected += [signal.expected_bps for signal in run.attainable.signals]
            realised += (1e4 * run.attainable.signal_returns).tolist()
        table, gains = pd.DataFrame(rows), pd.DataFrame({"x": expected, "y": realised}).dropna()
        means, others = table.mean(), table[["tail_pairs", "cost_aware"]].max(axis=1)
        print_row(
            name,
            f"{means['truth']:+.2%}",
            f"{means['equal']:+.2%} ({means['equal'] / means['truth']:.0%})",
            f"{(table['equal'] / table['truth']).min():.0%}",
            f"{means['sized']:+.2%} ({means['sized'] / means['truth']:.0%})",
            f"{means['tail_pairs']:+.2%}",
            f"{means['cost_aware']:+.2%}",
            f"{(table['sized'] > others).sum()} of {len(table)}",
            f"{means['true prices']:+.2%}",
            f"{np.polyfit(gains['x'], gains['y'], 1)[0]:.2f}",
            f"{gains['y'].sum() / gains['x'].sum():.2f}",
        )


def worthless(seeds: range, cases: dict[str, dict[str, Any]]) -> None:
    print_header(
        "Market", "`tail_pairs` trades in", "Its costs", "`expected_gain` trades in", "Its costs", "`edge`"
    )
    for name, settings in cases.items():
        costs, edges = [], 0
        for market in markets({**settings, "assets": 8, "days": 20 + TEST}, seeds):
            found = run_traders(market, ["tail_pairs", "sized"])
            costs.append([own.attainable.net.costs / EXECUTION.capital for own in found.values()])
            edges += found["sized"].label == "edge"
        cells = [
            cell for paid in np.array(costs).T for cell in (np.count_nonzero(paid), f"{paid.mean():.4%}")
        ]
        print_row(name, *cells, f"{edges} of {len(seeds)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=["planted", "worthless"])
    parser.add_argument("--markets", type=int, help="for each row; by default 5 planted and 60 worthless")
    parser.add_argument("--first-seed", type=int, default=100, help="the design used seeds below 100")
    parser.add_argument("--rows", default="", help="only those whose name holds this text")
    options = parser.parse_args()
    for study, cases, count in ((planted, PLANTED, 5), (worthless, WORTHLESS, 60)):
        if options.study in (None, study.__name__):
            seeds = range(options.first_seed, options.first_seed + (options.markets or count))
            study(seeds, {name: case for name, case in cases.items() if options.rows in name})
