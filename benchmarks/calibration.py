"""Size and power of the default fit, on simulated markets and on the files in TAILEDGE_REAL_DATA.

Name sections to run only those. `--full` adds `recipe`, `scaling` and `curve`, which take several minutes.
Every market and every flip is seeded, so the figures do not depend on the machine.
"""

import argparse
import os
from datetime import timedelta
from functools import cache
from pathlib import Path

import numba
import numpy as np
from scipy.stats import skew

from tailedge.core.calendars.base import AlwaysOpen
from tailedge.feeds import Bars, SimulationSettings, simulate_market
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings
from tailedge.research import ResearchSettings, fit

MARKETS = 200
SCALINGS = ("none", "targets", "test")
BRIEF = {"placebo": False, "adaptive": False, "permutations": 1024}
REAL = {
    "china_1m": {"timezone": "Asia/Shanghai", "start": "2023-12-01", "end": "2024-04-10"},
    "crypto_1m": {},
}


def efficient(seed, **changes):
    """Ten assets and 30,150 bars, with volatility clustering, a common factor and 40% zero returns."""
    settings = SimulationSettings(assets=10, days=67, pairs=0, zero_share=0.4, seed=seed, **changes)
    return simulate_market(settings).bars


def skewed(seed):
    return efficient(seed, skew=-0.5)


@numba.njit
def with_garch(shocks):
    returns, variance = np.empty_like(shocks), np.ones(shocks.shape[1])
    for row in range(len(shocks)):
        for asset in range(shocks.shape[1]):
            returns[row, asset] = np.sqrt(variance[asset]) * shocks[row, asset]
            variance[asset] = 0.02 + 0.08 * returns[row, asset] ** 2 + 0.9 * variance[asset]
    return returns


def skewed_garch(seed, rows=30_000, assets=10):
    """Unpredictable GARCH(1, 1) returns with a common factor, no tick grid and a skewness near -0.5."""
    bend = 0.09
    draws = np.random.default_rng(seed).standard_normal((rows, assets + 1))
    draws = (draws - bend * (draws**2 - 1)) / np.sqrt(1 + 2 * bend**2)
    return bars_of(with_garch(np.sqrt(0.2) * draws[:, :1] + np.sqrt(0.8) * draws[:, 1:]))


def bars_of(returns):
    times = 60 * 10**9 * np.arange(1, len(returns) + 1)
    symbols = tuple(f"SIM{number:02}" for number in range(returns.shape[1]))
    close = np.cumprod(1 + 5e-4 * returns, axis=0)
    return Bars(times, symbols, close, timedelta(minutes=1), AlwaysOpen(), simulated=True)


def planted(seed, effect):
    """Twenty assets and 60,300 bars, with ten planted pairs."""
    return simulate_market(SimulationSettings(assets=20, days=134, pairs=10, effect=effect, seed=seed))


@cache
def real_markets():
    folder = os.environ.get("TAILEDGE_REAL_DATA")
    if not folder:
        return {}
    return {name: read_bars(DataSettings(path=Path(folder, name), **keys)) for name, keys in REAL.items()}


def by_lambda(bars, **keys):
    """A fit with λ as its only test. `search.py` measures the whole search."""
    return fit(bars, ResearchSettings(horizons=[1], pooled=False, **keys), effects=False)


def summaries(make, markets, variants):
    """For each variant of the settings, its summary on each market."""
    found = [[] for _ in variants]
    for seed in range(markets):
        bars = make(seed)
        for own, keys in zip(found, variants, strict=True):
            own.append(by_lambda(bars, seed=seed, **keys).summary)
    return found


def recoveries(effect, markets, variants):
    """For each variant: the share of planted pairs that became rules, and of rules that are false."""
    counts = np.zeros((len(variants), 3))
    for seed in range(markets):
        market = planted(seed, effect)
        truth = {(pair.leader, pair.side, pair.target, pair.direction) for pair in market.planted}
        for own, keys in zip(counts, variants, strict=True):
            rules = by_lambda(market.bars, seed=seed, placebo=False, **keys).rules.rules
            found = {(rule.leader, rule.side, rule.target, rule.direction) for rule in rules}
            own += len(found & truth), len(found), len(truth)
    return [(true / there, (rules - true) / max(rules, 1)) for true, rules, there in counts]


def share(found, key):
    return np.mean([bool(summary[key]) for summary in found])


def under_1_percent(found):
    return sum(summary["below_1_percent"] for summary in found) / sum(summary["pairs"] for summary in found)


def size():
    [plain] = summaries(efficient, MARKETS, [{}])
    name = f"{MARKETS} efficient markets"
    yield f"{name}: market test rejects at 5%", "at most 9%", f"{share(plain, 'rejected'):.1%}"
    yield f"{name}: pairs under p = 0.01", "1%", f"{under_1_percent(plain):.2%}"
    yield f"{name}: fits with any rule", "5% nominal", f"{share(plain, 'selected'):.1%}"
    yield f"{name}: placebo warns", "about 1%", f"{share([s['placebo'] for s in plain], 'warned'):.1%}"
    for kind, make in {"such": skewed, "GARCH": skewed_garch}.items():
        [found] = summaries(make, MARKETS, [{"placebo": False}])
        returns = np.hstack([make(seed).returns() for seed in range(5)])
        name = f"{MARKETS} {kind} markets of skewness {np.mean(skew(returns, nan_policy='omit')):.2f}"
        yield f"{name}: pairs under p = 0.01", "at most 2%", f"{under_1_percent(found):.2%}"
        yield f"{name}: market test rejects at 5%", "5%", f"{share(found, 'rejected'):.1%}"


def power():
    [(found, false)] = recoveries(1.0, 20, [{}])
    yield "200 planted effects of one deviation: found", "at least 90%", f"{found:.1%}"
    yield "200 planted effects of one deviation: false rules", "at most 10%", f"{false:.1%}"


def real():
    for name, bars in real_markets().items():
        placebo = by_lambda(bars).summary["placebo"]
        counted = f"{placebo['share']:.2%} ({placebo['below_1_percent']} of {placebo['pairs']:,})"
        yield f"{name}: placebo pairs under p = 0.01", "at most 2%", counted


def recipe():
    """The three weaknesses of the published recipe."""

    def noise(seed):
        return bars_of(np.random.default_rng(seed).standard_t(4, (9_202, 55)))

    # Independent rows need no thinning, so these are the 9,200 rows that the paper's thinning leaves.
    [found] = summaries(noise, 30, [{"preset": "paper", "thinning": 1, "placebo": False}])
    name, counts = "30 markets of 55 independent assets", [summary["significant"] for summary in found]
    yield f"{name}: Benjamini-Yekutieli rejects at 1%", "1%", f"{share(found, 'rejected_by_by'):.0%}"
    yield f"{name}: shared flips reject at 1%", "1%", f"{share(found, 'rejected_by_max'):.0%}"
    yield f"{name}: pairs under p = 0.01", "60.5 by chance", f"{np.mean(counts):.1f} ± {np.std(counts):.1f}"

    variants = [{**BRIEF, "margins": "tail_index", "scaling": "none"}, {**BRIEF, "scaling": "none"}, BRIEF]
    names = ("tail-index margins", "rank margins", "default")
    runs = summaries(lambda seed: skewed_garch(seed, 92_000), 10, variants)
    for name, found in zip(names, runs, strict=True):
        yield f"Skewed GARCH, 92,000 rows, {name}: pairs under 0.01", "1%", f"{under_1_percent(found):.1%}"

    for name, bars in real_markets().items():
        for preset in ("paper", "robust"):
            found = by_lambda(bars.rows(0, int(0.7 * len(bars))), preset=preset).summary
            chance = f"{found['expected_by_chance']:.1f} by chance"
            counted = f"{found['significant']} of {found['pairs']:,}, market p {found['market_p_value']:.4f}"
            yield f"{name}, first 70%, {preset}: significant pairs", chance, counted
        placebo = by_lambda(bars, margins="tail_index", scaling="none").summary["placebo"]
        yield f"{name}, tail-index margins on all rows: placebo", "1%", f"{placebo['share']:.1%}"


def scaling():
    variants = [{"scaling": choice} for choice in SCALINGS]
    for name, make in {"Skewed": skewed, "Skewed GARCH": skewed_garch}.items():
        runs = summaries(make, MARKETS // 2, [{**BRIEF, **keys} for keys in variants])
        for choice, found in zip(SCALINGS, runs, strict=True):
            measured = f"{share(found, 'rejected'):.1%}, {under_1_percent(found):.2%}"
            yield f"{name}, scaling {choice}: market test rejects, pairs under 0.01", "5%, 1%", measured
    for choice, (found, false) in zip(SCALINGS, recoveries(0.5, 20, variants), strict=True):
        yield f"Effect 0.5, scaling {choice}: found, false rules", "", f"{found:.0%}, {false:.0%}"
    for name, bars in real_markets().items():
        for choice in SCALINGS:
            found = by_lambda(bars, scaling=choice).summary
            measured = f"{found['significant']}, {found['placebo']['share']:.2%}"
            yield f"{name}, scaling {choice}: significant pairs, placebo", "", measured


def curve():
    presets = ("robust", "paper")
    for effect in (0.25, 0.5, 0.75, 1.0, 1.5, 2.0):
        runs = recoveries(effect, 10, [{"preset": preset} for preset in presets])
        for preset, (found, false) in zip(presets, runs, strict=True):
            yield f"Effect {effect}, {preset}: found, false rules", "", f"{found:.0%}, {false:.0%}"


def main():
    sections = {section.__name__: section for section in (size, power, real, recipe, scaling, curve)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--full", action="store_true", help="run every section")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    print("| Figure | Target | Measured |\n|---|---|---|")
    for name in sections if arguments.full else arguments.sections or ("size", "power", "real"):
        for row in sections[name]():
            print(f"| {' | '.join(row)} |", flush=True)
    if not real_markets():
        print("\nTAILEDGE_REAL_DATA is not set, so the figures for real markets are left out.")


if __name__ == "__main__":
    main()
