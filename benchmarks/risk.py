"""The warning about live gains: its false alarms and power by simulation. And what the risk checks cost.

Name sections to run only those. Every draw is seeded, so only the times depend on the machine.
"""

import argparse
from collections import deque
from time import process_time

import numpy as np
from scipy.stats import norm

from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import each_bar
from tailedge.execution.guards.price_guard import PriceGuard, guard_backtest
from tailedge.execution.guards.risk import RiskSettings
from tailedge.execution.guards.shortfall import ShortfallTest, promised_bps
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, fit
from tailedge.strategies.settings import StrategySettings

LEVEL = RiskSettings().shortfall_level
RUNS, MARKETS = 1000, 60
SIGNALS = 20  # a day
TRAIN, LIVE = 40, 120  # days


def first_warning(promised, earned):
    """The first day, from 1, on which the test warns when it is read every day; infinity if none."""
    test = ShortfallTest()
    for day, sums in enumerate(zip(promised.tolist(), earned.tolist(), strict=True), 1):
        if any(sums):
            test.add_day(*sums, signals=1)
            if test.evidence >= 1 / LEVEL:
                return day
    return np.inf


def false_alarms():
    """Gains that keep their promise exactly for 500 days. Beside it, a plain z-test on all signals so far."""
    rng, shape = np.random.default_rng(0), (RUNS, 500)
    skewed = np.exp(0.5 * rng.standard_normal(shape)), np.exp(rng.standard_normal(shape))
    days = {
        "independent signals": np.zeros(shape),
        "signals of a day move together": rng.standard_normal(shape),
        "and have heavy tails (t, 3 degrees)": rng.standard_t(3, shape) / np.sqrt(3),
        "and calm and wild months": rng.standard_normal(shape)
        * np.exp(rng.normal(0, 0.7, (RUNS, 25))).repeat(20, 1),
        "and a few days make much of the gain (skewness 1.7)": (skewed[0] - np.exp(0.125)) / 0.604,
        "and a few days make most of it (skewness 6)": (skewed[1] - np.exp(0.5)) / 2.161,
    }
    print("False alarms in 500 days | this test | a z-test on signals, read daily")
    for name, shared in days.items():
        surprises = SIGNALS * shared + np.sqrt(SIGNALS) * rng.standard_normal(shape)
        ours = np.mean([first_warning(np.zeros(shape[1]), run) < np.inf for run in surprises])
        scores = surprises.cumsum(1) / np.sqrt((SIGNALS * (1 + shared**2)).cumsum(1))
        print(f"{name} | {ours:.1%} | {(scores < norm.ppf(LEVEL)).any(1).mean():.0%}")


def power():
    """The whole gain goes, at once or after 250 days."""
    rng = np.random.default_rng(1)
    print("Promise over a day's standard deviation | good days | warned within 60 | 250 days | median days")
    for ratio in (0.25, 0.5, 1.0, 2.0):
        for good in (0, 250):
            earned = rng.standard_normal((RUNS // 2, good + 500)) + ratio * (np.arange(good + 500) < good)
            waits = np.array([first_warning(np.full(len(run), ratio), run) for run in earned]) - good
            waits = waits[waits > 0]
            shares = " | ".join(f"{np.mean(waits <= most):.0%}" for most in (60, 250))
            print(f"{ratio} | {good} | {shares} | {np.median(waits):.0f}")


def selection():
    """Rules from a real fit, kept for 120 days in the same market, and in one that has become efficient."""
    print("Effect | markets with rules | live over training gain | over promise | false alarms | with the")
    print("training gain as the promise | warned once the effect is gone | median days")
    research = ResearchSettings(placebo=False, adaptive=False, permutations=2048)
    sizes = {"assets": 6, "days": TRAIN + LIVE}
    efficient = [simulate_market(SimulationSettings(**sizes, pairs=0, seed=900 + n)).bars for n in range(10)]
    for effect in (0.5, 0.8, 2.0):
        found, sums = [], np.zeros(3)
        for seed in range(MARKETS):
            bars = simulate_market(SimulationSettings(**sizes, pairs=3, effect=effect, seed=seed)).bars
            if rules := fit(bars.rows(stop=bars.day_starts[TRAIN]), research).rules.rules:
                trained, promised, earned = live_days(bars, rules)
                _, *gone = live_days(efficient[seed % len(efficient)], rules)
                found.append(
                    [first_warning(promised, earned), first_warning(trained, earned), first_warning(*gone)]
                )
                sums += trained.sum(), promised.sum(), earned.sum()
        ours, naive, warned = np.isfinite(found).sum(axis=0)
        print(
            f"{effect} | {len(found)} | {sums[2] / sums[0]:.2f} | {sums[2] / sums[1]:.2f} | {ours} | "
            f"{naive} | {warned} | {np.median(np.array(found)[:, 2]):.0f}"
        )


def live_days(bars, rules):
    """By day after the training window, the sums of training gains, of promises and of next-bar gains."""
    bars = bars.rows(bars.day_starts[TRAIN])
    returns, sums = dict(zip(bars.symbols, bars.returns().T, strict=True)), np.zeros((3, len(bars)))
    for rule in rules:
        sign, after = 1 if rule.side == "up" else -1, returns[rule.target][1:]
        rows = np.flatnonzero((sign * returns[rule.leader][:-1] > sign * rule.threshold) & np.isfinite(after))
        sums[:2, rows] += [[rule.gain_bps], [promised_bps(rule, len(bars.symbols))]]
        sums[2, rows] += rule.direction * after[rows] * 1e4
    return np.add.reduceat(sums, bars.day_starts[:-1], axis=1)


def cost():
    """CPU time, the best of five."""

    def best(work):
        times = []
        for _ in range(5):
            start = process_time()
            work()
            times.append(process_time() - start)
        return min(times)

    bars = simulate_market(SimulationSettings(assets=55, days=20)).bars
    for names in (["close"], ["close", "open", "bid", "ask", "volume"]):
        rows = [bar._replace(values={name: bar.values[name] for name in names}) for bar in each_bar(bars)]
        seconds = best(lambda rows=rows: deque(map(PriceGuard(8).screen, rows), 0))
        print(f"The guard on 55 assets with {', '.join(names)}: {seconds / len(bars) * 1e6:.1f} µs a bar")
    given = (bars, [Window(0, 0, len(bars), fit(bars).rules)], StrategySettings(), ExecutionSettings())
    for name, work in {
        "A backtest's search for impossible prices": lambda: guard_backtest(bars, RiskSettings()),
        "Its engine without limits": lambda: simulate(*given),
        "With limits": lambda: simulate(*given, risk=RiskSettings(daily_loss_limit=0.02, max_drawdown=0.05)),
    }.items():
        print(f"{name}: {best(work) / len(bars) * 1e6:.1f} µs a bar")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (false_alarms, power, selection, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    for name in parser.parse_args().sections or sections:
        sections[name]()
