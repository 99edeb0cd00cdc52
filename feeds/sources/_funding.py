"""A perpetual's funding history through ccxt, kept in a file that `data.funding` reads."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailedge.core.storage.atomic import replacing
from tailedge.errors import DataError, TailedgeError
from tailedge.feeds.sources._archive import TimeRange
from tailedge.feeds.sources._candles import request

_HOUR = 3_600_000
# Of a range that overfills a page, some venues serve the oldest rates and some the newest. So none may.
_PAGE, _WINDOW = 100, 96 * _HOUR


def download_funding(exchange: Any, market: str, path: Path, span: TimeRange) -> tuple[int, str]:
    """Fetch the settlements that the file lacks. Returns how many it then holds, and why any are missing."""
    if not exchange.has.get("fetchFundingRateHistory"):
        return 0, f"ccxt has no funding history for {exchange.id}."
    rates, why = _load(path), ""
    try:
        # Newest first, since a venue may refuse what is old.
        for since in reversed(range(span[0] - span[0] % _WINDOW, span[1] + 1, _WINDOW)):
            until = since + _WINDOW
            held = sorted(time for time in rates if since <= time < until)
            if np.diff([since, *held, until]).max() < 9 * _HOUR and max(rates) >= until:
                continue
            fetch = partial(exchange.fetch_funding_rate_history, market, since, _PAGE, {"until": until})
            page = request(exchange, fetch)
            rates |= {row["timestamp"]: row["fundingRate"] for row in page if row["fundingRate"] is not None}
    except TailedgeError as error:
        why = str(error)
    finally:
        if rates:
            _save(rates, path)
    if not rates or np.diff(np.clip([span[0], *sorted(rates), span[1]], *span)).max() > 9 * _HOUR:
        why = why or f"{exchange.id} does not serve them."
    return len(rates), why


def _load(path: Path) -> dict[int, float]:
    if not path.exists():
        return {}
    try:
        rows = pd.read_parquet(path)
        return dict(zip(rows["time"].dt.as_unit("ms").astype(np.int64), rows["funding_rate"], strict=True))
    except (OSError, ValueError, KeyError, AttributeError):
        raise DataError(
            f"{path} is damaged, or was not written by `tailedge download`. Move it away."
        ) from None


def _save(rates: dict[int, float], path: Path) -> None:
    times = pd.to_datetime(list(rates), unit="ms", utc=True)
    rows = pd.DataFrame({"time": times, "symbol": path.stem, "funding_rate": list(rates.values())})
    with replacing(path) as scratch:
        rows.sort_values("time").to_parquet(scratch, index=False)
