"""How the fit report heads and spells the columns of a pair table."""

import pandas as pd

from tailedge._reports.page import Format, Page
from tailedge.research.fitting import wording

_HEADS = {
    "leader": "Leader",
    "side": "Side",
    "target": "Target",
    "direction": "Direction",
    "hold": "Hold",
    "lambda": "λ",
    "p_value": "p",
    "horizon_p_value": "p of hold",
    "q_value": "q",
    "selected": "Rule",
    "recovered": "Recovered",
    "kind": "Kind",
    "effect": "Effect",
    "triggers": "Triggers",
    "gain_bps": "Gain, bp",
    "dropped": "Dropped because",
    "lambda_mean": "Mean λ",
    "lambda_std": "Deviation",
    "selected_share": "A rule in",
}
_FORMATS: dict[str, Format] = {
    "λ": "+.3f",
    "Direction": "+",
    "p": wording.p_value,
    "p of hold": wording.p_value,
    "q": wording.p_value,
    "Gain, bp": "+.1f",
    "Mean λ": "+.3f",
    "Deviation": ".3f",
    "A rule in": ".0%",
}


def add_pair_table(
    page: Page,
    pairs: pd.DataFrame,
    title: str = "",
    caption: str = "",
    *,
    half: bool = False,
    total: int | None = None,
) -> None:
    shown = pairs[[column for column in _HEADS if column in pairs]].rename(columns=_HEADS)
    page.table(shown, title, caption, formats=_FORMATS, half=half, total=total)
