"""For limit orders: how many signals were filled, and what the filled and the missed ones went on to earn."""

from typing import Any

import numpy as np

from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.execution.outcomes import mean_bps


def review_resting(run: Simulation) -> dict[str, Any]:
    """The key `resting` of `summary.json`. Gains are before costs, and each signal is a trade of its own."""
    trades, at_market = run.offers.trades(*run.batch), run.filled({"order": "market"}).outcomes.gross
    filled = np.isfinite(trades.gross) & trades.entry.rested
    return {
        "fill_rate": float(filled.mean()) if len(filled) else None,
        "exit_fill_rate": float(np.mean(trades.exit.rested[filled])) if filled.any() else None,
        "filled_bps": mean_bps(run.outcomes.gross[filled]),
        "filled_at_market_bps": mean_bps(at_market[filled]),
        "missed_at_market_bps": mean_bps(at_market[~filled]),
    }
