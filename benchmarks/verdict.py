"""How often the verdict is wrong, on simulated markets whose truth is known.

python benchmarks/verdict.py          # 100 efficient markets a row, and 20 planted ones
python benchmarks/verdict.py --full   # five times as many
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tailedge.backtest.compute import compute_map
from tailedge.backtest.settings import VerdictSettings, WalkForwardSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.verdict.inference import total_estimate
from tailedge.backtest.verdict.tries import deflated_score
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._windows import Window, fit_windows, plan_windows
from tailedge.core.bars import Bars, Floats, matrices
from tailedge.core.fields import PRICES
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.research.settings import ResearchSettings
from tailedge.strategies.settings import StrategySettings

TRAIN = 20
FREE = ExecutionSettings()
PREDICTS = ("edge", "unproven", "gross only")
Outcomes = dict[str, tuple[str, bool]]
"""For each case, the verdict and whether anything was traded."""


def market(seed: int, days: int, **settings: object) -> Bars:
    return simulate_market(SimulationSettings.model_validate({"seed": seed, "days": days, **settings})).bars


def fitted(bars: Bars, preset: str) -> Simulation:
    research = ResearchSettings.model_validate({"preset": preset, "placebo": False})
    windows = plan_windows(bars, WalkForwardSettings(train=TRAIN, test=10))
    return simulate(bars, fit_windows(bars, windows, research, StrategySettings()), StrategySettings(), FREE)


def herding(bars: Bars, days: int) -> Simulation:
    """Fixed rules that buy everything when either of two leaders falls, so that signals fire together."""
    rules = [
        Rule(leader, "down", -1.2e-3, target, 1) for leader in bars.symbols[:2] for target in bars.symbols
    ]
    window = Window(0, 0, int(bars.day_starts[days]), RuleSet("herding", tuple(rules)))
    return simulate(bars, [window], StrategySettings(), FREE)


def outcome(simulation: Simulation) -> tuple[str, bool]:
    return assess(simulation, VerdictSettings()).label, bool(simulation.signals)


def efficient(_: None, seed: int) -> Outcomes:
    plain = market(seed, 40, assets=12, pairs=0)
    rough = market(seed, 20, assets=6, pairs=0, skew=-1, correlation=0.7)
    drift = np.exp(2e-4 * np.arange(len(rough)))[:, None]
    rising = replace(rough, **{name: matrix * drift for name, matrix in matrices(rough, PRICES).items()})
    return {
        "`robust` preset, 20 days": outcome(fitted(plain, "robust")),
        "`paper` preset, 20 days": outcome(fitted(plain, "paper")),
        "12 rules that fire together, skew -1, 10 days": outcome(herding(rough, 10)),
        "the same rules, 20 days": outcome(herding(rough, 20)),
        "the same rules in a market that rises 2 bp a bar": outcome(herding(rising, 20)),
    }


def planted(_: None, seed: int) -> Outcomes:
    """Each of four bars moves by about 12 bp. The low costs are about 1.3 bp a side."""
    effect = {"assets": 8, "effect": 12, "effect_duration": "2m"}
    four, one = (fitted(market(seed, TRAIN + 15, pairs=n, **effect), "robust") for n in (4, 1))
    low, high = ExecutionSettings(cross_spread=True, fee_bps=0.5), ExecutionSettings(fee_bps=8)

    def two_weeks(run: Simulation) -> Simulation:
        return simulate(run.bars, run.windows[:1], run.strategy, low)

    return {
        "4 pairs, 10 days, low costs": outcome(two_weeks(four)),
        "4 pairs, 15 days, low costs": outcome(replace(four, execution=low)),
        "1 pair, 10 days, low costs": outcome(two_weeks(one)),
        "1 pair, 15 days, low costs": outcome(replace(one, execution=low)),
        "4 pairs, 15 days, 8 bp a side": outcome(replace(four, execution=high)),
    }


def print_markets(study: Callable[[None, int], Outcomes], count: int) -> None:
    results = compute_map(study, None, range(count))
    for case in results[0]:
        labels = Counter(result[case][0] for result in results)
        traded = sum(result[case][1] for result in results)
        if study is efficient:
            # Counting only `edge` would let the costs hide a false result.
            measured = f"{sum(labels[label] for label in PREDICTS)} of {count} pass; {traded} traded"
        else:
            measured = (
                ", ".join(f"{number} `{label}`" for label, number in labels.most_common()) + f", of {count}"
            )
        print(f"| {study.__name__.capitalize()}: {case} | {measured} |", flush=True)


def print_test_sizes(draws: int) -> None:
    """The test of daily returns alone, on days with a mean of zero, beside a plain percentile bootstrap."""
    rng, settings = np.random.default_rng(0), VerdictSettings(resamples=399)

    def autocorrelated(days: int) -> Floats:
        return np.convolve(rng.standard_normal(days + 19), 0.3 ** np.arange(20), "valid")

    laws: dict[str, Callable[[int], Floats]] = {
        "normal": rng.standard_normal,
        "Student's t(3)": lambda days: rng.standard_t(3, days),
        "skew -1": lambda days: 1 - rng.gamma(4, 0.25, days),
        "skew -2": lambda days: 1 - rng.exponential(size=days),
        "autocorrelation 0.3": autocorrelated,
    }
    for name, law in laws.items():
        ours, plain = [], []
        for days in (10, 40):
            samples = [law(days) for _ in range(draws)]
            ours.append(
                np.mean([total_estimate(sample, settings).p_value <= settings.level for sample in samples])
            )
            lows = [
                np.quantile(rng.choice(sample, (399, days)).mean(axis=1), settings.level)
                for sample in samples
            ]
            plain.append(np.mean(np.array(lows) > 0))
        measured = f"{ours[0]:.1%}, {ours[1]:.1%} (percentile bootstrap: {plain[0]:.1%}, {plain[1]:.1%})"
        print(f"| Return test alone, 10 and 40 days, {name} | {measured} |", flush=True)


def print_sweep_size(draws: int) -> None:
    rng = np.random.default_rng(0)
    best = [max(deflated_score(days, 50) or 0 for days in rng.standard_t(4, (50, 40))) for _ in range(draws)]
    passed = np.mean(np.array(best) > 1.96)
    print(f"| Best of 50 worthless trials has a deflated Sharpe above 0.975 | {passed:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="five times as many markets")
    scale = 5 if parser.parse_args().full else 1
    print("| Figure | Measured |\n|---|---|")
    print_markets(efficient, 100 * scale)
    print_markets(planted, 20 * scale)
    print_test_sizes(2000 * scale)
    print_sweep_size(500 * scale)


if __name__ == "__main__":
    main()
