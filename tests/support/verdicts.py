"""Small markets and runs for testing the verdict. All prices are invented."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np

from tailedge.backtest.settings import VerdictSettings
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.verdict.judging import judge as full_judge
from tailedge.backtest.walk_forward._simulation import simulate
from tailedge.backtest.walk_forward._windows import Window
from tailedge.core.bars import Bars
from tailedge.core.calendars.base import AlwaysOpen
from tailedge.core.time import DAY
from tailedge.execution.settings import ExecutionSettings
from tailedge.research.rules.rule_set import Rule, RuleSet
from tailedge.strategies.settings import StrategySettings

QUICK = VerdictSettings(resamples=399, placebos=79)
PER_DAY = 96
TRIGGER = 0.002
FOLLOW = Rule("a", "up", TRIGGER, "b", 1)


def noise(days=15, assets=3, seed=0):
    """Independent returns of 10 bp. About two a day are beyond TRIGGER."""
    return np.random.default_rng(seed).normal(0, 0.001, (days * PER_DAY, assets))


def planted(days=15, effect=0.003, seed=0, bars=1):
    """b rises in each of so many bars after a has jumped. It takes two to prove an edge."""
    returns = noise(days, seed=seed)
    for later in range(1, bars + 1):
        returns[later:, 1] += effect * (returns[:-later, 0] > TRIGGER)
    return returns


def market(returns, symbols="abcdefghijklmnopqrstuvwxyz"):
    bar = DAY // PER_DAY
    times = 19_723 * DAY + bar * np.arange(1, len(returns) + 1)
    close = 100 * np.cumprod(1 + returns, axis=0)
    return Bars(times, tuple(symbols[: close.shape[1]]), close, timedelta(minutes=15), AlwaysOpen())


def quoted(bars):
    """The same closes as the mids of very tight quotes, which makes them attainable."""
    return replace(bars, bid=bars.close * (1 - 1e-12), ask=bars.close * (1 + 1e-12))


def judge(simulation, **settings):
    verdict = full_judge(assess(simulation, QUICK.model_copy(update=settings)))
    json.dumps(verdict.summary, allow_nan=False)
    return verdict


def traded(bars, *rules, train_end=None, **execution):
    """Fixed rules over all the bars. Unless told otherwise they were trained before the first.

    Returns in place of bars give a market with quotes.
    """
    bars = bars if isinstance(bars, Bars) else quoted(market(bars))
    rule_set = RuleSet("test", rules, train_end=int(bars.times[0]) - DAY if train_end is None else train_end)
    return in_windows(bars, [Window(0, 0, len(bars), rule_set)], **execution)


def in_windows(bars, windows, hold=1, **execution):
    return simulate(bars, windows, StrategySettings(hold=hold), ExecutionSettings(**execution))


SMALL_MARKET = {
    "data": {"simulate": {"assets": 4, "days": 32, "pairs": 2, "effect": 4, "seed": 1}},
    "walk_forward": {"train": "12d", "test": "10d"},
    "execution": {"cross_spread": True},
    "verdict": {"resamples": 199, "placebos": 79},
}
"""A config whose two windows find both planted pairs, in a fraction of a second."""
