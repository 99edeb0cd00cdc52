"""Simulated markets of steady noise, with effects planted by hand."""

from datetime import timedelta

import numpy as np

from tailedge.core.calendars.base import AlwaysOpen
from tailedge.feeds import Bars
from tailedge.research import ResearchSettings, fit

DAY = 480
QUICK = {"placebo": False}


def noise(days=30, assets=4, seed=0):
    """Returns with a deviation of 10 bp."""
    return 1e-3 * np.random.default_rng(seed).standard_normal((days * DAY, assets))


def extremes(moves, side):
    return side * moves > np.quantile(side * moves, 0.995, axis=0)


def plant(returns, fired, bps):
    """After each row on which `fired`, a matrix like `returns`, is true, add these moves bar by bar."""
    for lag, move in enumerate(bps, 1):
        returns[lag:] += 1e-4 * move * fired[:-lag]
    return returns


def following(bps, returns=None, sides=(-1,)):
    """B moves by `bps` after each of A's largest falls, and the other way after its rises if those count."""
    returns = noise() if returns is None else returns
    fired = np.zeros(returns.shape)
    fired[:, 1] = sum(-side * extremes(returns[:, 0], side) for side in sides)
    return plant(returns, fired, bps)


def bars_of(returns, prices="quotes"):
    """Three-minute bars around the clock. Quotes are 2 bp apart. An open is a hair off the last close."""
    close = 100 * np.cumprod(1 + returns, axis=0)
    fields = {
        "quotes": {"bid": close * (1 - 1e-4), "ask": close * (1 + 1e-4)},
        "opens": {"open": np.vstack([close[:1], close[:-1]]) * (1 + 1e-6)},
        "closes": {},
    }[prices]
    names = (
        tuple("ABCDEFGH"[: close.shape[1]])
        if close.shape[1] <= 8
        else tuple(map("S{:02}".format, range(close.shape[1])))
    )
    times = 180 * 10**9 * np.arange(1, len(close) + 1)
    return Bars(times, names, close, timedelta(minutes=3), AlwaysOpen(), simulated=True, **fields)


def fitted(returns, prices="quotes", *, effects=False, **research):
    return fit(bars_of(returns, prices), ResearchSettings(**QUICK, **research), effects=effects)


def held(found):
    return [(r.leader, r.side, r.target, r.direction, r.hold) for r in found.rules.rules]
