"""Signals written by hand, accounted for as a backtest does it; and random markets full of faults."""

from dataclasses import replace

import numpy as np

from support.markets import closes
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.backtest.walk_forward._windows import Window
from tailedge.execution.settings import ExecutionSettings
from tailedge.strategies.protocol import Signal
from tailedge.strategies.settings import StrategySettings


def having(bars, **fields):
    """A one-symbol market with more fields, each a list with a value for every bar."""
    kinds = {name: bool if name in ("roll", "suspended") else float for name in fields}
    return replace(bars, **{name: np.array(fields[name], kinds[name])[:, None] for name in fields})


def buy(row, target="a", *, hold=1, weight=0.1):
    return row, target, 1, hold, weight


def sell(row, target="a", *, hold=1, weight=0.1):
    return row, target, -1, hold, weight


def account(bars, *wishes, strategy=None, **execution):
    """The simulation of these wishes on a capital of 10,000, so that a usual signal stakes 1,000."""
    signals = [
        Signal(int(bars.times[row]), "leader", "up", target, direction, "test", hold, weight)
        for row, target, direction, hold, weight in sorted(wishes, key=lambda wish: wish[0])
    ]
    settings = ExecutionSettings(**{"capital": 10_000, "fill": "close", **execution})
    return Simulation(bars, (Window(0, 0, len(bars)),), strategy or StrategySettings(), settings, signals)


def trades(simulation):
    """vectorbt's trades, as named tuples."""
    return list(Valuation(simulation.net).trades().itertuples())


def profit(simulation):
    """vectorbt's."""
    return Valuation(simulation.net).equity[-1] - simulation.execution.capital


def faulty_market(rng, rows=120):
    """Hourly bars of three assets, with holes, a late listing, rolls, stale bars and locked quotes."""
    shape = (rows, 3)
    roll = rng.random(shape) < 0.02
    moves = rng.normal(0, 0.01, shape) * (rng.random(shape) < 0.8) + roll * rng.normal(0, 0.2, shape)
    close = [50, 200, 3000] * np.exp(np.cumsum(moves, axis=0))
    close[rng.random(shape) < 0.08] = np.nan
    close[: rng.integers(30), 2] = np.nan
    jump = np.where((rng.random(shape) < 0.02) & ~roll & (close > 0), rng.choice([0.8, 1.25], shape), np.nan)
    close *= np.nancumprod(jump, axis=0)
    half = close * rng.uniform(1e-4, 1e-3, shape) * (rng.random(shape) < 0.95)
    bid, ask = close - half, close + half
    ask[rng.random(shape) < 0.03] = np.nan
    bid[:, 0] = ask[:, 0] = np.nan
    late = close * np.exp(rng.normal(0, 0.002, shape))
    times = (
        np.cumsum(rng.choice([1, 2, 7], rows, p=[0.92, 0.05, 0.03])) * 3600 * 10**9 + 1_700_002_800 * 10**9
    )
    return replace(
        closes(bar=3600, a=close[:, 0], b=close[:, 1], c=close[:, 2]),
        times=times,
        open=close * np.exp(rng.normal(0, 0.005, shape)),
        bid=bid,
        ask=ask,
        late_bid=late - half,
        late_ask=late + half,
        volume=np.where(np.isnan(close), np.nan, rng.integers(0, 3, shape)),
        roll=roll,
        share_ratio=1 / jump,
        scale_jump=jump,
    )


def random_account(seed, **fixed):
    rng = np.random.default_rng(seed)
    bars = faulty_market(rng)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    wishes = [
        (int(row), one_of("a", "b", "c"), one_of(1, -1), one_of(1, 1, 2, 9), one_of(0.1, 0.1, 0.17))
        for row in rng.integers(len(bars), size=90)
    ]
    execution = {
        "capital": 1e6,
        "delay": one_of(0, 0, 1, 3),
        **one_of({}, {}, {"fill": "next_open"}, {"latency_ms": 250}),
        "fee_bps": one_of(0, 2),
        "fee_per_lot": one_of(0, 1.5),
        "close_today_fee_bps": one_of(None, 0, 7),
        "slippage_bps": one_of(0, 3),
        "cross_spread": one_of(False, True),
        "spread_ticks": 1,
        "tick": 0.02,
        "multiplier": 5,
        "whole_lots": one_of(False, True),
        "leverage": one_of(1, 4),
        "margin": 0,
    }
    strategy = StrategySettings(max_gross=one_of(0.3, 1))
    return account(bars, *wishes, strategy=strategy, **(execution | fixed))
