"""Write small, pruned state folders with the tailedge that is on the path, as fixtures of its release.

    PYTHONPATH=tests python tools/state_fixture.py tests/fixtures/release-X.Y

Each has open positions. Beside it go its config, some later bars, and what this release makes of those. A
folder that exists is left alone: what a release wrote is never written again. All prices are invented.
"""

import json
import shutil
import sys
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from support.live import Site
from support.live_scenarios import CRASH, PROMPT
from support.markets import closes, rule_set
from tailedge.execution.settings import ExecutionSettings
from tailedge.feeds.simulate import SimulationSettings, simulate_market
from tailedge.research.rules.basket import Basket, Hedge
from tailedge.research.rules.linear import Forecast, Linear
from tailedge.research.rules.rule_set import Rule
from tailedge.research.settings import ResearchSettings
from tailedge.signals.live.store.upkeep import back_up, prune
from tailedge.signals.training.fitting import fit_for_trading
from tailedge.strategies.settings import StrategySettings

PER_DAY = 12
STOP = 2 * PER_DAY + 6  # The first row that a state has not seen.
EXECUTION = {"fill": "close", "fee_bps": 1}
OWN_STRATEGY = '''"""Sizes each signal by all that it has saved."""

from collections import deque

import numpy as np

from tailedge.strategies import TailPairs


class Mindful:
    def __init__(self):
        self.pairs, self.recent, self.moves = TailPairs(), deque(maxlen=8), np.zeros(1)

    def on_rules(self, rules):
        self.pairs.on_rules(rules)

    def on_bar(self, bar):
        intents = self.pairs.on_bar(bar)
        self.recent.append(len(intents))
        self.moves += np.nansum(abs(bar.returns))
        size = round(sum(self.recent) / 8 + self.moves.item() / 8, 4)
        return [intent._replace(size=size) for intent in intents]

    def on_save(self):
        return {"pairs": self.pairs, "recent": self.recent, "moves": self.moves}

    def on_load(self, state):
        self.pairs, self.recent, self.moves = state["pairs"], state["recent"], state["moves"]
'''


def four_days(symbols, start="2024-03-04 01:00:30Z", step="30s", bar=30):
    """The first symbol drops by 3% on every fourth row, and the second on every fifth. The others wander."""
    first = pd.date_range(start, periods=PER_DAY, freq=step)
    times = [time + pd.Timedelta(days=day) for day in range(4) for time in first]
    moves = np.random.default_rng(0).normal(0, 0.002, (len(symbols), len(times)))
    moves[0, ::4] = moves[1, 1::5] = -0.03
    prices = (100 * np.exp(moves.cumsum(axis=1))).round(2)
    return closes(times=times, bar=bar, **dict(zip(symbols, prices, strict=True)))


def expected_gain():
    simulation = SimulationSettings(assets=2, days=12, pairs=1, effect=5, trigger_quantile=0.95)
    bars = simulate_market(simulation).bars
    strategy = {"name": "expected_gain", "trigger_quantile": 0.95, "hold": 3}
    research = ResearchSettings(scaling="triggers", permutations=999)
    train = bars.rows(stop=bars.day_starts[8])
    rules = fit_for_trading(train, research, StrategySettings(**strategy), ExecutionSettings(**EXECUTION))
    # Of each later day, the bars around the leader's largest move.
    returns = np.nan_to_num(bars.returns()[:, bars.symbols.index(rules.rules.rules[0].leader)])
    returns *= 1 if rules.rules.rules[0].side == "up" else -1
    peaks = [first + 10 + returns[first + 10 : first + 100].argmax() for first in bars.day_starts[8:12]]
    rows = np.concatenate([np.arange(PER_DAY) + peak - 4 for peak in peaks])
    prices = dict(zip(bars.symbols, bars.close[rows].T.round(4), strict=True))
    bars = closes(times=list(pd.to_datetime(bars.times[rows], utc=True)), **prices)
    return bars, rules.rules, {"strategy": strategy, "data": {"bar": "30s", "calendar": "china-futures-day"}}


def mixed_markets():
    """The coin's bars close on the hour and the share's at half past, so each of its triggers must wait."""
    bars = four_days(["c:BTC", "c:ETH", "s:A"], "2024-03-04 15:30Z", "30min", 3600)
    bars.close[::2, :2] = bars.close[1::2, 2] = np.nan
    rules = rule_set(*(Rule(coin, "down", -0.02, "s:A", -1) for coin in bars.symbols[:2]))
    entries = [{"path": "coins", "prefix": "c:"}, {"path": "shares", "prefix": "s:", "calendar": "XNYS"}]
    return bars, rules, {"strategy": {"hold": 2}, "data": {"path": entries, "bar": "1h"}}


def own_strategy():
    return four_days(["zn", "cu", "fu"]), CRASH, {"strategy": {"name": "mindful:Mindful", "hold": 3}}


def leveraged():
    """At its checkpoint al is held, a purchase of fu is under way, and a short sale of fu was refused."""
    trades = [("zn", "fu", 1), ("cu", "al", 1), ("cu", "fu", -1)]
    rules = rule_set(*(Rule(leader, "down", -0.02, target, side) for leader, target, side in trades))
    execution = {**EXECUTION, "leverage": 2, "long_only": True, "delay": 2, "capital": 5e5}
    return four_days(["zn", "cu", "fu", "al"]), rules, {"strategy": {"hold": 3}, "execution": execution}


def halted():
    """On the last bar, the short in fu breaches the limit and cu leaps to a level that will last."""
    bars = four_days(["zn", "cu", "fu", "al"])
    bars.close[STOP - 1 :, 1:3] *= [23.7, 1.25]
    rules = rule_set(*CRASH.rules, Rule("cu", "down", -0.02, "fu", -1), Rule("zn", "down", -0.02, "al", 1))
    risk = {"daily_loss_limit": 0.02, "blocked": ["al"]}
    return bars, rules, {"strategy": {"hold": 3}, "risk": risk}


def resting_orders():
    """Shared rules with their own holds, limit orders, a hedge, funding and interest on the shorts."""
    bars, names = four_days(["zn", "cu", "fu", "al"]), ("al", "cu", "fu", "zn")
    rates = np.where(np.arange(len(bars))[:, None] < STOP, 1e-4, np.full(bars.close.shape, np.nan))
    own = [Rule(name, "down", -0.01, name, 1, hold=4, shared="own") for name in ("zn", "cu")]
    basket = Basket(sizes=dict.fromkeys(names, 0.005), betas=dict.fromkeys(names, 0.001))
    hedge = Hedge(symbol="al", betas={"zn": 0.5, "cu": 0.8, "fu": 1.0})
    rules = replace(rule_set(*own, Rule("zn", "down", -0.02, "fu", -1, hold=2)), basket=basket, hedge=hedge)
    execution = {**EXECUTION, "order": "limit", "limit_ttl": 3, "maker_fee_bps": -0.5, "borrow_rate": 0.1}
    return replace(bars, funding_rate=rates), rules, {"strategy": {"hedge": "al"}, "execution": execution}


def linear():
    """Its checkpoint holds the returns of the last two bars."""
    targets = {"fu": Forecast(slopes=(0.1, 0.05, 0.2, 0.1), hurdle_bps=20)}
    rules = replace(rule_set(), linear=Linear(leaders=("cu", "zn"), lags=2, hold=3, targets=targets))
    return four_days(["zn", "cu", "fu"]), rules, {"strategy": {"name": "linear", "lags": 2, "hold": 3}}


def account(watcher):
    watcher.settle()
    paper = watcher.paper.result()
    return {"profit": paper.profit, "positions": paper.positions, "weights": watcher.status.weights}


def write(case, out, *, killed):
    """One that is `killed` has a bar after its newest checkpoint."""
    bars, rules, sections = case()
    sections = {"execution": EXECUTION, "refit": {"external": True, "train": "1d"}, "live": PROMPT} | sections
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
        (site.folder / "mindful.py").write_text(OWN_STRATEGY, encoding="utf-8")
        site.configure(**sections)
        site.setup.store.add(replace(rules, id="test"))
        site.setup.store.pin("test")
        for rows in ((0, PER_DAY + 5), (PER_DAY + 5, STOP - killed)):
            with site.service() as watcher:
                site.publish(bars.rows(*rows))
                left = account(watcher)
        prune(site.setup, 1)
        site.sql("DELETE FROM events WHERE kind = 'warning'")  # They may name this machine's folders.
        site.sql("VACUUM")
        with site.service() if killed else nullcontext() as watcher:
            if killed:
                site.publish(bars.rows(STOP - 1, STOP))
                left = account(watcher)
            back_up(site.state, out / "state")
        site.restore(out / "state")
        earlier, later = len(site.messages()), bars.rows(STOP)
        with site.service() as watcher:
            site.publish(later)
            then = account(watcher) | {"signals": site.messages()[earlier:]}
        if case is own_strategy:
            shutil.copy(site.folder / "mindful.py", out)
    prices = dict(zip(later.symbols, np.where(later.close > 0, later.close, None).T.tolist(), strict=True))
    facts = {"config": sections, "left": left, "times": later.times.tolist(), "closes": prices, "then": then}
    (out / "facts.json").write_text(json.dumps(facts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for case in (expected_gain, mixed_markets, own_strategy, leveraged, halted, resting_orders, linear):
        if not (out := Path(sys.argv[1]).absolute() / case.__name__.replace("_", "-")).exists():
            write(case, out, killed=case in (own_strategy, leveraged))
