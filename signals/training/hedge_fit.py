"""Each symbol's beta on the one that hedges it."""

import numpy as np
import pandas as pd

from tailedge.core.bars import Bars
from tailedge.core.mixed_rows import aligned_returns
from tailedge.research.rules.basket import Hedge, rounded

_SPAN = 5  # Bars. Over one, prices that trade at different moments would seem less related than they are.
_LEAST_SPANS = 30


def fit_hedge(bars: Bars, symbol: str) -> Hedge:
    """A symbol that shares too few bars with the hedge gets no beta, and so is not traded."""
    returns, betas = aligned_returns(bars)[1], {}
    for name, own in zip(bars.symbols, returns.T, strict=True) if symbol in bars.symbols else ():
        both = pd.DataFrame({"own": own, "hedge": returns[:, bars.symbols.index(symbol)]}).dropna()
        moves = both.rolling(_SPAN).sum().dropna().to_numpy()
        if name != symbol and len(moves) >= _LEAST_SPANS and (spread := np.cov(moves.T))[1, 1] > 0:
            betas[name] = rounded(spread[0, 1] / spread[1, 1])
    return Hedge(symbol=symbol, betas=dict(sorted(betas.items())))
