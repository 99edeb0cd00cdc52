"""How a table's columns are headed and spelled, on a page and on the terminal alike."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from tailedge._terminal import print_rows
from tailedge.backtest.verdict.display import number
from tailedge.backtest.verdict.wording import percent
from tailedge.core.phrases import MISSING

_HEADINGS = {
    "annual_volatility": "Yearly volatility",
    "break_even_bps": "Break-even bp",
    "deflated_sharpe": "Deflated Sharpe",
    "dropped": "Dropped because",
    "gain_bps": "Gain, bp",
    "horizon_p_value": "p of hold",
    "lambda": "λ",
    "lambda_mean": "Mean λ",
    "lambda_std": "Deviation",
    "market_p_value": "Market p-value",
    "p_value": "p",
    "p-value": "p-value",
    "q_value": "q",
    "selected": "Rule",
    "selected_share": "A rule in",
    "total_return": "Return",
    "verdict_alone": "Verdict if tried alone",
}
_FORMATS: dict[str, str | Callable[[Any], str]] = {
    **dict.fromkeys(("total_return", "net_return", "net", "gross", "max_drawdown"), percent),
    **dict.fromkeys(("sharpe", "break_even_bps"), number),
    **dict.fromkeys(("p_value", "horizon_p_value", "market_p_value", "q_value"), ".2g"),
    **dict.fromkeys(("lambda", "Lambda", "lambda_mean"), "+.3f"),
    **dict.fromkeys(("lambda_std", "deflated_sharpe"), ".3f"),
    **dict.fromkeys(("gain_bps", "low", "high"), "+z,.1f"),
    **dict.fromkeys(("training_bps", "traded_bps", "gross_bps"), "+z,.2f"),
    **dict.fromkeys(("expected_bps", "realised_bps", "round_trip_bps", "standard_error"), "z,.2f"),
    **dict.fromkeys(("ours", "printed"), ".1f"),
    "annual_volatility": ",.2%",
    "direction": "+",
    "gross_return": "+z.3%",
    "selected_share": ".0%",
}


def heading(key: str, keys: Collection[str]) -> str:
    """A setting goes without its section, which would crowd out the numbers, unless two are then alike."""
    if re.match(r"[a-z_]+\.", key):
        short = key.rpartition(".")[2]
        return short if sum(other.endswith(f".{short}") for other in keys) == 1 else key
    words = key.replace("_bps", " bp").replace("_", " ")
    return _HEADINGS.get(key, words[0].upper() + words[1:] if len(words) > 1 else words)


def spelled(key: str, value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if form := _FORMATS.get(key):
        return form(value) if callable(form) else format(value, form)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if is_number(value):
        return format(value, ",.0f" if isinstance(value, int | np.integer) or abs(value) >= 1000 else ".4g")
    return value.strftime("%Y-%m-%d %H:%M") if isinstance(value, pd.Timestamp) else str(value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def print_table(frame: pd.DataFrame) -> None:
    keys = list(frame.columns)
    rows = [list(map(spelled, keys, row)) for row in frame.itertuples(index=False)]
    print_rows([heading(key, keys) for key in keys], rows)
