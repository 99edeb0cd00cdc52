"""The market's move, and each asset's return net of it. Fits and strategies work them out in this one way."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PositiveFloat, model_validator

from tailedge.core.bars import Floats

THE_MARKET = "the market"
"""The leader of a rule that fires on the market's move."""
LEAST_ASSETS = 4
"""With fewer, "the market" would be another name for one of them."""
_LARGEST_MOVE = 12.0  # In usual sizes, so that one bad print cannot pass for a move of the whole market.
_CELLS_AT_ONCE = 50_000


class Stored(BaseModel):
    """A model in a rule file. A key from a later release could change the others, so none is ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Basket(Stored):
    """The assets that make the market."""

    sizes: dict[str, PositiveFloat]
    """Each one's mean absolute return in training."""
    betas: dict[str, float]
    """Its return for each unit of the other assets' move."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sizes.keys() != self.betas.keys():
            raise ValueError("sizes and betas must name the same assets. Fit again")
        return self


class Hedge(Stored):
    """What `strategy.hedge` needs: each symbol's return for a unit of the hedge's."""

    symbol: str
    betas: dict[str, float]


class Columns:
    """Picks named symbols from rows of returns. No result then depends on the order of a feed's symbols."""

    def __init__(self, names: Sequence[str], symbols: Sequence[str]) -> None:
        places = {symbol: column for column, symbol in enumerate(symbols)}
        self._columns = np.array([places.get(name, 0) for name in names], np.intp)
        self._absent = np.array([name not in places for name in names], np.bool_)

    def __call__(self, returns: Floats) -> Floats:
        """With zero for what is missing."""
        picked = returns.take(self._columns, axis=-1)
        np.putmask(picked, (picked != picked) | self._absent, 0.0)
        return picked


class MarketMoves:
    """Reads one row of returns, or a matrix of them, whose last axis follows `symbols`."""

    def __init__(
        self, sizes: Mapping[str, float], symbols: Sequence[str], betas: Mapping[str, float] | None = None
    ) -> None:
        self.names = sorted(sizes)
        self._pick, self._sizes = Columns(self.names, symbols), np.array([sizes[n] for n in self.names])
        self._betas = np.array([betas[name] if betas else 0.0 for name in self.names])

    def market(self, returns: Floats) -> Floats:
        """The mean return, in usual sizes. A missing one is no move, so a few alone do not make a market."""
        moves: Floats = self._shares(self._pick(returns)).sum(axis=-1)
        return moves

    def watched(self, returns: Floats) -> Floats:
        """The net return of each of `names`, and last the market's move.

        An asset that only stood still, or lagged, while the market leapt has made no move of its own.
        """
        own = self._pick(returns)
        shares = self._shares(own)
        market = shares.sum(axis=-1, keepdims=True)
        net = own - self._betas * (market - shares)
        return np.concatenate([net * (net * own > 0), market], axis=-1)

    def fitted_betas(self, returns: Floats) -> dict[str, float]:
        products, squares = np.zeros((2, len(self.names)))
        for part in in_parts(returns):
            shares = self._shares(self._pick(part))
            others = (shares.sum(axis=1, keepdims=True) - shares) * (shares != 0)
            products, squares = products + (shares * others).sum(axis=0), squares + (others**2).sum(axis=0)
        betas = products / np.where(squares, squares, 1) * self._sizes * len(self.names)
        return dict(zip(self.names, map(rounded, betas), strict=True))

    def _shares(self, picked: Floats) -> Floats:
        moves: Floats = np.minimum(np.maximum(picked / self._sizes, -_LARGEST_MOVE), _LARGEST_MOVE)
        return moves / len(self.names)


def usual_sizes(returns: Floats, symbols: Sequence[str]) -> dict[str, float]:
    """The mean absolute return of each symbol that moves, in the order of their names."""
    moves = (np.abs(own[own == own]) for own in returns.T)
    sizes = {name: rounded(own.mean()) for name, own in zip(symbols, moves, strict=True) if own.any()}
    return dict(sorted(sizes.items()))


def in_parts(returns: Floats) -> list[Floats]:
    """A few rows at a time stay in the cache, and need no second matrix."""
    return np.array_split(returns, returns.size // _CELLS_AT_ONCE + 1)


def rounded(value: float) -> float:
    """To six figures, so that the order of a sum's terms does not show in a rule set's id."""
    return float(f"{value:.6g}")
