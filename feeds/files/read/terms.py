"""What bar files say of their instruments, for `Bars.terms`: by their metadata, and by their turnovers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

import msgspec
import numpy as np
import pandas as pd

from tailedge.core.calendars.base import NEVER
from tailedge.core.time import DAY
from tailedge.errors import DataError
from tailedge.feeds.clean._resample import LAPSES, agreed_terms
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.rows import Batch, Series

_SAMPLE, _LEAST_BARS = 200, 10
_STEADY = 0.1  # How far the middle 80% of a ratio may spread. A day's mean price is only estimated.
_Size = Annotated[float, msgspec.Meta(gt=0, le=1e15)]
_Name = Annotated[str, msgspec.Meta(pattern=r"^[\w$. -]{1,40}\Z")]


class _Kept(TypedDict, total=False):
    kind: Literal["spot", "future", "inverse"]
    currency: _Name
    base: _Name
    multiplier: _Size
    volume_unit: _Size
    tick: _Size
    lot: _Size
    min_order: _Size
    fee_bps: Annotated[float, msgspec.Meta(ge=0, le=1000)]
    turnover_ratio: _Size
    face_ratio: _Size


def take_terms(files: Sequence[ParsedFile]) -> dict[str, dict[str, Any]]:
    """Each symbol's terms. The turnovers are removed from the files."""
    every = ((series, batch) for file in files for batch in file.batches for series in batch.series)
    samples = [sample for series, batch in every for sample in _take_sample(series, batch)]
    return agreed_terms([*(item for file in files for item in _kept(file).items()), *_ratios(samples)])


def _kept(file: ParsedFile) -> dict[str, _Kept]:
    try:
        return msgspec.convert(file.table.metadata.get("terms", {}), dict[str, _Kept])
    except msgspec.ValidationError as error:
        raise DataError(f"{file.table.name} has damaged metadata ({error}). Download it again.") from None


def _take_sample(series: Series, batch: Batch) -> Iterator[pd.DataFrame]:
    """For some bars with trades, the logarithms of turnover ÷ volume and of the price."""
    turnover, values = series.values.pop("turnover", None), series.values
    if turnover is None or "volume" not in values:
        return
    rows = np.flatnonzero((turnover > 0) & (values["volume"] > 0) & (values["close"] > 0))
    # Not every nth row, which where symbols take turns would leave some out.
    rows = np.random.default_rng(0).choice(rows, min(len(rows), _SAMPLE * len(series.symbols)), replace=False)
    names = ["as_traded"] if "as_traded" in values else ["open", "high", "low", "close"]
    price = np.mean([values[name][rows] for name in names if name in values], axis=0)
    symbols = np.array(series.symbols, object)[0 * rows if series.codes is None else series.codes[rows]]
    with np.errstate(all="ignore"):
        logs = {"each": np.log(turnover[rows] / values["volume"][rows]), "price": np.log(price)}
    yield pd.DataFrame(logs | {"time": batch.by_row(batch.stamps)[rows]}, symbols)


def _ratios(samples: list[pd.DataFrame]) -> Iterator[tuple[str, dict[str, float]]]:
    """The early days give a ratio, since the late ones may be held out. It `lapses` if later ones differ."""
    rows = pd.concat(samples) if samples else pd.DataFrame(columns=["each", "price", "time"], dtype=float)
    rows = rows.replace([np.inf, -np.inf], np.nan).dropna().sort_values("time", kind="stable")
    logs = rows.assign(turnover_ratio=rows["each"] - rows["price"], face_ratio=rows["each"] + rows["price"])
    for symbol, own in logs.groupby(level=0):
        early = own[["each", "turnover_ratio", "face_ratio"]].head(max(len(own) // 3, _LEAST_BARS))
        low, middle, high = np.quantile(early, [0.1, 0.5, 0.9], axis=0)
        # Only the steadier ratio is the instrument's. A turnover rate is steadiest with no price at all.
        steady = (high - low <= min(2 * (high - low).min(), _STEADY)) & (np.abs(middle) < 30)
        for at in np.flatnonzero(steady[1:] & (len(own) >= _LEAST_BARS)) + 1:
            name = early.columns[int(at)]
            astray = np.cumsum(np.abs(own[name].to_numpy() - middle[at]) > _STEADY)
            late = own["time"][astray > len(own) / 10].head(1)
            yield str(symbol), {name: float(np.exp(middle[at]))}
            yield from ((str(symbol), {LAPSES: time}) for time in late)


def standing_terms(terms: Mapping[str, Any], until: int) -> dict[str, Any]:
    """Without a ratio that lapsed before that time."""
    lapsed = terms.get(LAPSES, NEVER) < until + DAY  # The file's own stamps may be local ones.
    return {
        name: own
        for name, own in terms.items()
        if name != LAPSES and not (lapsed and name.endswith("_ratio"))
    }
