"""How well a fit groups its rules into effects, and the size and power of each effect's two tests.

Name sections to run only those: `grouping`, `size` and `power`.
Every market is seeded, so the figures do not depend on the machine.
"""

import argparse
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from calibration import bars_of, with_garch

from tailedge.feeds import SimulationSettings, simulate_market
from tailedge.research import ResearchSettings, fit

QUICK = {"placebo": False, "adaptive": False, "permutations": 10_000, "horizons": [1], "pooled": False}
TESTS = ("beyond_market", "beyond_linear")
PAIRS = [(0, -1, 1, -1), (2, 1, 3, 1), (4, -1, 5, 1), (6, 1, 7, -1)]  # leader, side, target, direction


def simulated(seed, **changes):
    """The simulator's market. Its market-wide effect follows the assets' mean move."""
    return simulate_market(SimulationSettings(**{"assets": 12, "days": 60, "seed": seed} | changes)).bars


def hidden_factor(seed, effect=1.5, pairs=PAIRS, assets=12, loadings=(0.4, 0.8)):
    """Every asset follows the jumps of a factor that nobody sees, and loads on it by its own amount."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_t(4, (27_000, assets + 1)) / np.sqrt(2)
    factor, loadings = draws[:, 0], rng.uniform(*loadings, assets)
    shocks = factor[:, None] * loadings + draws[:, 1:] * np.sqrt(1 - loadings**2)
    jumps = np.sign(factor) * (np.abs(factor) > np.quantile(np.abs(factor), 0.99))
    returns = shocks.copy()
    returns[1:] += effect * jumps[:-1, None] * loadings / loadings.mean()
    for leader, side, target, direction in pairs:
        moves = side * shocks[:-1, leader]
        returns[1:, target] += 2 * direction * (moves > np.quantile(moves, 0.995))
    return in_short_days(bars_of(returns))


def linear(seed, market=0.0, own=0.0, lead=0.0):
    """Skewed GARCH returns that follow the market, their own last move or one leader, all linearly."""
    draws = np.random.default_rng(seed).standard_normal((18_000, 7))
    draws = (draws - 0.09 * (draws**2 - 1)) / np.sqrt(1 + 2 * 0.09**2)
    shocks = with_garch(np.sqrt(0.4) * draws[:, :1] + np.sqrt(0.6) * draws[:, 1:])
    slopes = market / 6 + own * np.eye(6)
    slopes[1, 0] += lead
    for row in range(1, len(shocks)):
        shocks[row] += slopes @ shocks[row - 1]
    return in_short_days(bars_of(shocks))


def in_short_days(bars):
    """The same bars three minutes apart, which makes 480 a day."""
    return replace(bars, times=3 * bars.times, bar=3 * bars.bar)


def effects_of(bars, **settings):
    return fit(bars, ResearchSettings(**QUICK | settings)).summary["effects"]


def apart(effects, symbols):
    """Whether there is one market-wide effect, and each planted pair is in an effect of its own."""
    homes = {
        number
        for leader, side, target, _ in PAIRS
        for number, effect in enumerate(effects)
        for rule in effect["rules"]
        if (rule["leader"], rule["side"] == "up", rule["target"])
        == (symbols[leader], side > 0, symbols[target])
        and effect["kind"] == "lead"
    }
    return len(homes) == 4 and sum(effect["kind"] == "market" for effect in effects) == 1


def grouping(markets):
    print("One market-wide effect and four pairs. Scattered rules count as one more effect.")
    kinds = {
        "market effect 1": partial(simulated, market_effect=1),
        "market effect 1.5": partial(simulated, market_effect=1.5),
        "market effect 2": partial(simulated, market_effect=2),
        "market effect 1, correlation 0.6": partial(simulated, market_effect=1, correlation=0.6),
        "hidden factor": hidden_factor,
    }
    for name, make in kinds.items():
        found = [(effects_of(bars), bars.symbols) for bars in map(make, markets)]
        rules = np.median([sum(len(effect["rules"]) for effect in effects) for effects, _ in found])
        right = sum(len(effects) == 5 and apart(effects, symbols) for effects, symbols in found)
        counts = dict(sorted(Counter(len(effects) for effects, _ in found).items()))
        print(f"  {name}: {rules:.0f} rules; the right five in {right} of {len(found)}; counts {counts}")


def size(markets):
    print("Markets in which any effect is wrongly said to add, at 5%. Rules are picked at a raw p < 0.05.")
    small = partial(simulated, assets=6, days=40, pairs=0)
    loose = {"correction": "none", "level": 0.05, "permutations": 512}
    kinds = {
        "efficient and skewed": (partial(small, skew=-0.5), TESTS),
        "market effect": (partial(small, market_effect=1), TESTS[:1]),
        "hidden factor": (partial(hidden_factor, pairs=[], assets=6, loadings=(0.6, 0.6)), TESTS[:1]),
        "linear in the market and the own move": (partial(linear, market=0.3, own=-0.15), TESTS),
        "linear in one leader": (partial(linear, lead=0.2), TESTS[1:]),
    }
    for name, (make, nulls) in kinds.items():
        wrong = Counter()
        for bars in map(make, markets):
            # With one leader and one target the correction has little slack to hide a fault in.
            for scope, roles in {
                "all pairs": {},
                "one pair": {"leaders": bars.symbols[0], "targets": bars.symbols[1]},
            }.items():
                effects = effects_of(bars, **loose, **roles)
                wrong.update({f"{scope}, {test}": any(adds(e, test) for e in effects) for test in nulls})
        print(
            f"  {name}, of {len(markets)}: { {key: int(count) for key, count in wrong.items()} }", flush=True
        )


def power(markets):
    print("Planted effects that are said to add")
    for effect in (1, 2):
        found = [e for seed in markets for e in effects_of(simulated(seed, effect=effect, market_effect=1))]
        for kind in ("lead", "market"):
            own = [e for e in found if e["kind"] == kind]
            counts = {test: sum(adds(e, test) for e in own) for test in TESTS}
            print(f"  pairs of {effect} deviations, {kind} effects: {counts} of {len(own)}")


def adds(effect, test):
    return bool(effect[test] and effect[test]["adds"])


if __name__ == "__main__":
    sections = {"grouping": (grouping, 20), "size": (size, 60), "power": (power, 10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["grouping", "size", "power"])
    for chosen in parser.parse_args().sections:
        section, count = sections[chosen]
        section(range(count))
