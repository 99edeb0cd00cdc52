"""Forty backtests by hand in one folder, on simulated markets whose effect just pays its costs.

python benchmarks/tries.py [--markets N]

A target moves by 4.4 bp in the second bar after the largest 5% of its leader's moves. With the rules that
chance adds, the mean signal then earns one round trip of 4 bp.
"""

import argparse
import tempfile
from dataclasses import replace
from itertools import product

import numpy as np
from real_data import print_header, print_row
from search import DAY, noise, on_cores, quoted

from tailedge import run_backtest

TRIES = list(product((2, 3, 4, 6), (0.975, 0.98, 0.985, 0.99, 0.993), (10, 15)))


def labels(_, seed):
    returns = noise(seed, 30 * DAY // 5, 2)
    moves = returns[:-2, 0]
    returns[2:, 1] += 4.4e-4 * np.sign(moves) * (np.abs(moves) > np.quantile(np.abs(moves), 0.95))
    bars, found = quoted(returns), []
    bars = replace(bars, times=5 * bars.times, bar=5 * bars.bar)
    with tempfile.TemporaryDirectory() as folder:
        for hold, quantile, train in np.random.default_rng(seed).permutation(TRIES).tolist():
            config = {
                "research": {"placebo": False, "threads": 1, "tail_quantile": 0.975},
                "walk_forward": {"train": int(train), "test": 20},
                "strategy": {"hold": int(hold), "trigger_quantile": quantile},
                "execution": {"fee_bps": 1, "shortable": True},
            }
            summary = run_backtest(bars, config).save(folder).summary
            found.append([summary[key] == "edge" for key in ("verdict_alone", "verdict")])
            found[-1] += [summary["gross_bps_per_signal"] or np.nan, summary["trials"]]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--markets", type=int, default=20)
    alone, counted, gains, trials = np.array(on_cores(labels, None, range(parser.parse_args().markets))).T
    print_header("Tries", "Gain, bp", "Markets with an `edge`: each try alone", "Counted", "On the last try")
    edges = (flags.any(axis=0).sum() for flags in (alone, counted, counted[-1:]))
    print_row(f"{trials.max():.0f}", f"{np.nanmean(gains):.2f}", *edges)
