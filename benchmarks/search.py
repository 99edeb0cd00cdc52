"""What the search over horizons and shared effects finds, what it invents, and whether it knows its power.

python benchmarks/search.py [SECTION ...] [--markets N] [--first-seed N]

Every market is simulated and seeded, except in `planting`, which reads TAILEDGE_REAL_DATA.
"""

import argparse
import os
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
from calibration import efficient, skewed, skewed_garch
from real_data import config_of, print_header, print_row
from scipy.stats import t as student

from tailedge.backtest.compute import compute_map
from tailedge.backtest.settings import ComputeSettings, VerdictSettings, WalkForwardSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import fit_windows, plan_windows, select_for_trading
from tailedge.core.bars import Bars, matrices
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.fields import PRICES
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds import SimulationSettings, read_bars, simulate_market
from tailedge.research import ResearchSettings
from tailedge.research.fitting.fit_job import FitJob
from tailedge.research.fitting.window import run_fit, with_effects
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings

DAYS, DAY, ASSETS, SIZE = 40, 1440, 6, 1e-3
EXECUTION = ExecutionSettings(fee_bps=1)
"""With a spread of 2 bp, a round trip costs 4."""
QUICK = ResearchSettings(placebo=False, threads=1)
NARROW = QUICK.model_copy(update={"horizons": (1,), "pooled": False})
EFFECTS = {
    "20 bp in the second bar": [0, 20],
    "20 bp over 5 bars": [4] * 5,
    "20 bp over 10 bars": [2] * 10,
    "20 bp over 20 bars": [1] * 20,
    "An overreaction of 60 bp, 40% of it back over 5 bars": [-4.8] * 5,
}


def on_cores(function, shared, seeds):
    return compute_map(function, shared, seeds, ComputeSettings(workers=os.cpu_count()))


def fitted(bars, research=QUICK, *, power=False):
    return run_fit(FitJob(lambda: bars, research, 0.995), power=power)[0]


def quoted(returns):
    """One-minute bars around the clock, with firm quotes 2 bp apart."""
    close = 100 * np.cumprod(1 + returns, axis=0)
    times, symbols = 60 * 10**9 * np.arange(1, len(close) + 1), [f"SIM{n:02}" for n in range(close.shape[1])]
    quotes = {"bid": close * (1 - 1e-4), "ask": close * (1 + 1e-4), "simulated": True}
    return Bars(times, tuple(symbols), close, timedelta(minutes=1), AlwaysOpen(), **quotes)


def noise(seed, rows=DAYS * DAY, assets=ASSETS):
    return SIZE * np.random.default_rng(seed).standard_t(6, (rows, assets)) * np.sqrt(4 / 6)


def slow_market(path, seed):
    """Two pairs, or three assets that overreact. Gives the bars, and each trigger's sign by target."""
    returns, signs = noise(seed), np.zeros((DAYS * DAY, ASSETS))
    if path[0] < 0:
        signs[:, :3] = np.random.default_rng([seed, 1]).choice(
            [-1, 0, 1], (len(signs), 3), p=[0.005, 0.99, 0.005]
        )
        returns += 60e-4 * signs
    else:
        leads = returns[:, [0, 2]]
        signs[:, [1, 3]] = np.sign(leads) * (np.abs(leads) > np.quantile(np.abs(leads), 0.99, axis=0))
    for lag, bps in enumerate(path, 1):
        returns[lag:] += 1e-4 * bps * signs[:-lag]
    return quoted(returns), signs * np.sign(sum(path))


def judged(bars, *names, execution=EXECUTION):
    """With a folder's windows. The strategies share their fits."""
    windows = plan_windows(bars, WalkForwardSettings(train=20, test=5))
    strategies = [StrategySettings(name=name) for name in names]
    windows = fit_windows(bars, windows, QUICK, strategies[0])
    runs = (
        simulate(bars, select_for_trading(bars, windows, one, execution), one, execution)
        for one in strategies
    )
    return [assess(run, VerdictSettings()) for run in runs]


def earned(like, trades):
    """The net return of trades given as row, column, direction and hold, on the same account."""
    bars, first = like.bars, like.windows[0].start
    signals = [
        Signal(bars.times.item(row), "", "", bars.symbols[column], int(way), "", int(hold), 0.1)
        for row, column, way, hold in sorted(trades)
        if first <= row < len(bars) - hold - 1
    ]
    return like.filled({}, strategy=StrategySettings(), signals=signals).net.total_return


def event_study(run):
    """A t-test of every pair over 1 to 16 bars, with Bonferroni. Each pair trades its best horizon."""
    returns, horizons = np.nan_to_num(run.bars.returns()), np.array([1, 2, 4, 8, 16])
    path = np.cumsum(returns, axis=0)
    for window in run.windows:
        for leader, side in np.ndindex(ASSETS, 2):
            moves = returns[:, leader] * (1 - 2 * side)
            rows = np.flatnonzero(moves > np.quantile(moves[window.train_start : window.start], 0.995))
            past = rows[(rows >= window.train_start) & (rows < window.start - 16)]
            gains = path[past + horizons[:, None]] - path[past]
            t = gains.mean(axis=1) / gains.std(axis=1, ddof=1) * np.sqrt(len(past))
            for target, best in enumerate(np.abs(t).argmax(axis=0)):
                if 2 * student.sf(abs(t[best, target]), len(past) - 1) < 0.05 / (2 * t.size * ASSETS):
                    later = rows[(rows >= window.start) & (rows < window.stop)]
                    yield from ((row, target, np.sign(t[best, target]), horizons[best]) for row in later)


def _slow(path, seed):
    bars, signs = slow_market(path, seed)
    found = judged(bars, "expected_gain", "tail_pairs")
    run, (rows, columns) = found[0].attainable, signs.nonzero()
    truth = earned(run, [(*cell, signs[cell], len(path)) for cell in zip(rows, columns, strict=True)])
    own = [figure for one in found for figure in (one.label == "edge", one.attainable.net.total_return)]
    return truth, earned(run, event_study(run)), *own


def slow(seeds):
    print_header("Effect", "Knows the truth", "Event study", "`expected_gain`", "`tail_pairs`")
    for name, path in EFFECTS.items():
        truth, study, *own = np.array(on_cores(_slow, path, seeds)).mean(axis=0)
        cells = [
            f"{net:+.1%} ({net / truth:.0%}), `edge` in {round(edge * len(seeds))} of {len(seeds)}"
            for edge, net in (own[:2], own[2:])
        ]
        print_row(name, f"{truth:+.1%}", f"{study:+.1%} ({study / truth:.0%})", *cells)


def _linear(lead, seed):
    returns = noise(seed)
    forecasts = np.zeros(returns.shape)
    forecasts[:, 1::2] = lead * returns[:, ::2]
    returns[1:] += forecasts[:-1]
    [found] = judged(quoted(returns), "linear")
    trades = [
        (*cell, np.sign(forecasts[cell]), 1)
        for cell in zip(*(np.abs(forecasts) > 4e-4).nonzero(), strict=True)
    ]
    return earned(found.attainable, trades), found.attainable.net.total_return, found.label


def linear(seeds):
    print_header("Market", "Knows the truth", "`linear`", "Verdicts")
    for name, lead, own in (
        ("Followed by 0.3", 0.3, seeds[:5]),
        ("Efficient", 0, range(seeds.start, seeds.start + 40)),
    ):
        truth, net, labels = zip(*on_cores(_linear, lead, own), strict=True)
        print_row(
            name, f"{np.mean(truth):+.1%}", f"{np.mean(net):+.1%}", pd.Series(labels).value_counts().to_dict()
        )


def coarse(seed):
    """Skewed, with a common factor of 0.6 and 80% zero returns."""
    settings = {"assets": 10, "days": 67, "pairs": 0, "zero_share": 0.8, "skew": -1, "correlation": 0.6}
    return simulate_market(SimulationSettings(**settings, seed=seed)).bars


def _size(make, seed):
    summary = fitted(make(seed), QUICK.model_copy(update={"seed": seed})).summary
    return summary["rejected"], bool(summary["significant"] or summary["shared"]), bool(summary["shared"])


def size(seeds):
    print_header("Efficient market", "Market test rejects", "Any finding", "A shared one")
    seeds = range(seeds.start, seeds.start + 10 * len(seeds))
    for make in (efficient, skewed, skewed_garch, coarse):
        print_row(make.__name__, *(f"{rate:.1%}" for rate in np.mean(on_cores(_size, make, seeds), axis=0)))


def _one_bar(effect, seed):
    market = simulate_market(SimulationSettings(assets=12, days=60, pairs=4, effect=effect, seed=seed))
    truth = set(market.to_frame().itertuples(index=False, name=None))
    found = (fitted(market.bars, research).rules.rules for research in (NARROW, QUICK))
    return [len(truth & {(r.leader, r.side, r.target, r.direction) for r in rules}) / 4 for rules in found]


def one_bar(seeds):
    print_header("Move in the next bar, in standard deviations", "λ alone finds", "The whole search")
    for effect in (0.5, 0.75, 1.0):
        seeds_ = range(seeds.start, seeds.start + 2 * len(seeds))
        print_row(effect, *(f"{rate:.0%}" for rate in np.mean(on_cores(_one_bar, effect, seeds_), axis=0)))


def _shared(case, seed):
    """Forty assets go back by 0.2 standard deviations after their own extremes."""
    clustered, net, sides = case
    returns = noise(seed, 17_000, 40)
    if clustered:
        bars = simulate_market(SimulationSettings(assets=40, days=38, pairs=0, seed=seed)).bars
        returns = np.nan_to_num(bars.returns())[:17_000]
    own = returns - net * returns.mean(axis=1, keepdims=True)
    for side in sides:
        returns[1:] -= side * 0.2 * returns.std() * (side * own > np.quantile(side * own, 0.995, axis=0))[:-1]
    found = with_effects(fitted(bars := quoted(returns)), bars)
    effects = [one for one in found.summary["effects"] if one["kind"] == "own" or one["shared"]]
    return len(effects) == 1 and effects[0]["shared"] and len(effects[0]["rules"]) >= 36


def shared(seeds):
    print_header("Volatility", "Trigger", "After falls alone", "After falls and rises")
    for clustered, net in ((False, True), (True, True), (True, False)):
        found = (sum(on_cores(_shared, (clustered, net, sides), seeds)) for sides in ([-1], [-1, 1]))
        names = "Clustered" if clustered else "Steady", "Net of the market" if net else "Raw"
        print_row(*names, *(f"{count} of {len(seeds)}" for count in found))


def _planted(task, draw):
    """Whether a fit finds a random pair whose target moves by `bps`, evenly over `horizon` bars."""
    bars, horizon, bps = task
    rng = np.random.default_rng([draw, horizon])
    (leader, target), (side, way) = rng.choice(len(bars.symbols), 2, replace=False), rng.choice([-1, 1], 2)
    moves = side * bars.returns()[:, leader]
    steps = np.convolve(moves > np.nanquantile(moves, 0.995), [0, *[way * bps / 1e4 / horizon] * horizon])
    factors, fields = np.cumprod(1 + steps[: len(bars)]), {}
    for name, matrix in matrices(bars, PRICES).items():
        fields[name] = matrix.copy()
        fields[name][:, target] *= np.append(1, factors[:-1]) if name == "open" else factors
    key = bars.symbols[leader], "up" if side > 0 else "down", bars.symbols[target], way
    return key in {
        (r.leader, r.side, r.target, r.direction) for r in fitted(replace(bars, **fields)).rules.rules
    }


def planting(seeds):
    print_header("Data", "1 bar", "4 bars", "16 bars")
    for name in ("china_1m", "china_5m", "crypto_1m", "perps_1m", "us_1m"):
        bars = read_bars(config_of(name).data)
        bars = bars.rows(0, min(len(bars), 15_000)).select(bars.symbols[:16])
        least, cells = fitted(bars, power=True).summary["detectable_bps"], []
        for horizon in (1, 4, 16):
            task, draws = (
                (bars, horizon, least[str(horizon)]),
                range(seeds.start, seeds.start + 3 * len(seeds)),
            )
            cells.append(f"{task[2]} bp: {np.mean(on_cores(_planted, task, draws)):.0%}" if task[2] else "–")
        print_row(name, *cells)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (size, slow, one_bar, shared, linear, planting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--markets", type=int, default=20, help="for each row; some rows take a multiple")
    parser.add_argument("--first-seed", type=int, default=1000, help="the design used seeds below 1,000")
    options = parser.parse_args()
    for section in options.sections or sections:
        sections[section](range(options.first_seed, options.first_seed + options.markets))
