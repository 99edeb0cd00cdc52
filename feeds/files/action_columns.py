"""The columns in which price files give splits, dividends, factors, adjusted and previous closes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tailedge.core.bars import Flags, Floats
from tailedge.core.fields import FIELDS, PRICES
from tailedge.core.jumps import LEAST, LEAST_STEP
from tailedge.core.notices import Fault
from tailedge.core.time import DAY, HOUR, Times
from tailedge.feeds.clean._actions import Action, Kind
from tailedge.feeds.files.column_names import ACTION_COLUMNS, BESIDE_BARS, normalise
from tailedge.feeds.files.description import Description, Group
from tailedge.feeds.files.parse.parsed_file import ParsedFile
from tailedge.feeds.files.parse.rows import Values
from tailedge.feeds.files.table import Table

MEANINGS = {name: meaning for meaning, names in ACTION_COLUMNS.items() for name in names.split()}
_LEAST_STEP = 1e-5  # Adjusted closes often come from numbers of seven digits.
_LEAST_DIVIDEND = 0.004  # A day's last bar may miss the closing auction by less.
_MISDATED = 7 * DAY
_ADJUSTED = "adjusted closes"
_RAW_OPENS = Fault(
    "opens on another scale",
    "The closes are adjusted, and no column gives them as traded. If the opens, highs and lows are not "
    "adjusted too, fills at them are wrong. Export the Close column as well, or leave the opens out.",
)
_KINDS = ("split", "dividend")
_RATIOS = [name for name, field in FIELDS.items() if field.kind == "ratio"]


def find_action_columns(table: Table, description: Description) -> None:
    """Add these columns to each series. One that is a series of its own, as in a wide table, stays one."""
    used = {at for group in description.groups for at in group.fields.values()}
    free = {normalise(name): at for at, name in enumerate(table.names) if at not in used}
    if free:
        description.groups = tuple(_widened(group, table, free) for group in description.groups)


def drop_action_columns(description: Description) -> None:
    unread = {*BESIDE_BARS, "funding_rate"}
    description.groups = tuple(
        replace(group, fields={name: at for name, at in group.fields.items() if name not in unread})
        for group in description.groups
    )


def _widened(group: Group, table: Table, free: Mapping[str, int]) -> Group:
    price = group.fields.get("close", group.fields.get("last"))
    if price is None or (close := normalise(table.names[price])) == normalise(str(group.symbol)):
        return group
    # Beside `Close AAPL` stands `Adj Close AAPL`.
    symbol = normalise(group.symbol) if isinstance(group.symbol, str) else ""
    found: dict[str, int] = {}
    for name, meaning in MEANINGS.items():
        for spelling in free.keys() & {name + symbol, symbol + name}:
            found.setdefault(meaning, free[spelling])
    if "adjusted" in (MEANINGS.get(close.removeprefix(symbol)), MEANINGS.get(close.removesuffix(symbol))):
        found = {"as_traded": found["as_traded"]} if "as_traded" in found else {}
        table.note(_ADJUSTED)
        if not found and "open" in group.fields and "adj" not in normalise(table.names[group.fields["open"]]):
            table.warnings.append(_RAW_OPENS())
    else:
        found.pop("as_traded", None)
    return replace(group, fields=group.fields | found)


def take_actions(files: Sequence[ParsedFile]) -> list[Action]:
    """Remove these columns from files that are stamped at their closes, and return what they say."""
    actions: list[Action] = []
    # What speaks of the step from one file to the next too, and whether a symbol's factor is yet to apply.
    pieces: dict[str, list[tuple[Times, Values]]] = {}
    as_traded: dict[str, bool] = {}
    for file in files:
        named = {name: at for group in file.description.groups for name, at in group.fields.items()}
        adjusted = _ADJUSTED in file.table.notes
        if not (adjusted or named.keys() & {*ACTION_COLUMNS, *_RATIOS}):
            continue
        for symbol, times, values in _by_symbol(file):
            adjustments = list(_adjustments(symbol, times, values))
            actions += adjustments
            kept = {"close": values["close"], "settled": _settled(times, values, adjusted)}
            if "factor" in values and "adjusted" not in values:
                # JoinQuant and Qlib give a `factor` beside prices that it has been applied to.
                as_traded.setdefault(symbol, normalise(file.table.names[named["factor"]]) != "factor")
                kept["factor"] = values["factor"]
            else:
                # An adjusted close holds every action but one on the file's first row.
                actions += _listed(file, symbol, times[: 1 if adjustments else None], values)
                if "previous" in values and not (adjusted or values.keys() & {"adjusted", *_KINDS}):
                    kept["previous"] = values["previous"]
            pieces.setdefault(symbol, []).append((times, kept))
        for values in (series.values for batch in file.batches for series in batch.series):
            _to_one_scale(values)
    for symbol, own in pieces.items():
        times, values = _in_order(own)
        if "factor" in values:
            actions += factor_steps(symbol, times, values["factor"], as_traded=as_traded[symbol])
        elif "previous" in values:
            actions += _against_previous(symbol, times, values)
        large = np.abs(np.diff(np.log(values["close"]))) > LEAST_STEP
        actions += (Action(symbol, t, "none", 1.0) for t in times[1:][large & values["settled"][1:]].tolist())
    return actions


def factor_steps(symbol: str, times: Times, levels: Floats, *, as_traded: bool) -> list[Action]:
    """The changes of a factor by which prices are multiplied to adjust them."""
    order = np.argsort(times, kind="stable")
    order = order[levels[order] > 0]
    steps = levels[order[1:]] / levels[order[:-1]]
    changes = np.flatnonzero(np.abs(steps - 1) > _LEAST_STEP)
    return [Action(symbol, times.item(order[at + 1]), "factor", steps.item(at), as_traded) for at in changes]


def _by_symbol(file: ParsedFile) -> Iterator[tuple[str, Times, Values]]:
    """Each symbol's priced rows, in order."""
    pieces: dict[str, list[tuple[Times, Values]]] = {}
    for batch in file.batches:
        stamps = batch.by_row(batch.stamps)
        for series in batch.series:
            values = {n: v for n, v in series.values.items() if n in ACTION_COLUMNS or n == "close"}
            priced = np.flatnonzero(values["close"] > 0)
            codes = np.zeros(len(priced), np.intp) if series.codes is None else series.codes[priced]
            order = np.argsort(codes, kind="stable")
            cuts = codes[order].searchsorted(np.arange(1, len(series.symbols)))
            for symbol, rows in zip(series.symbols, np.split(priced[order], cuts), strict=True):
                pieces.setdefault(symbol, []).append((stamps[rows], {n: v[rows] for n, v in values.items()}))
    for symbol, own in pieces.items():
        yield symbol, *_in_order(own)


def _in_order(pieces: Sequence[tuple[Times, Values]]) -> tuple[Times, Values]:
    times, rows = np.unique(np.concatenate([stamps for stamps, _ in pieces]), return_index=True)
    return times, {
        name: np.concatenate([one.get(name, np.full(len(stamps), np.nan)) for stamps, one in pieces])[rows]
        for name in {name for _, one in pieces for name in one}
    }


def _settled(times: Times, values: Values, adjusted: bool) -> Flags:
    """On which rows the file would show a split if there were one."""
    settled: Flags = np.full(len(times), adjusted) | (values.get("factor", np.nan) > 0)
    if "adjusted" in values:
        settled[1:] |= np.minimum(values["adjusted"][1:], values["adjusted"][:-1]) > 0
    if (splits := values.get("split")) is not None:
        settled |= splits >= 0
        # A vendor that lists a split may still have dated it a few days off, or not have adjusted for it.
        for time in times[(splits > 0) & (splits != 1)].tolist():
            settled[slice(*times.searchsorted([time - _MISDATED, time + _MISDATED]))] = False
    return settled


def _against_previous(symbol: str, times: Times, values: Values) -> Iterator[Action]:
    """An exchange's previous close is on the new scale. Where it is the file's own, nothing has happened."""
    previous, ratios = values["previous"], values["close"][:-1] / np.fmax(values["previous"][1:], 1e-300)
    # Within a day it may be the last day's close, copied to every bar.
    fresh = (previous[1:] > 0) & (np.diff(times) > 4 * HOUR)
    fresh &= (previous[1:] != previous[:-1]) | (np.diff(times) > DAY - 2 * HOUR)
    differs = fresh & (np.abs(ratios - 1) > _LEAST_DIVIDEND)
    if differs.sum() > max(1, fresh.sum() / 5):
        return  # It is something else, such as the last settlement.
    # After a day that the file lacks, it is that day's close, and only a jump stands out from the day's move.
    days = ((times - 1) // DAY).astype("datetime64[D]")
    told = differs & ((np.busday_count(days[:-1], days[1:]) <= 1) | (np.abs(np.log(ratios)) > LEAST))
    values["settled"][1:] |= np.isclose(ratios, 1, atol=_LEAST_DIVIDEND) | told
    for at in np.flatnonzero(told).tolist():
        yield Action(symbol, times.item(at + 1), "adjustment", ratios.item(at))


def _adjustments(symbol: str, times: Times, values: Values) -> Iterator[Action]:
    """Where the adjusted close parts from the close. Another file may have been adjusted to another date."""
    if "adjusted" not in values:
        return
    known = values["adjusted"] > 0
    adjusted, times = values["adjusted"][known], times[known]
    levels = adjusted / values["close"][known]
    steps = levels[1:] / levels[:-1]
    rounding = next((10.0**-n for n in range(2, 7) if np.array_equal(adjusted, adjusted.round(n))), 0.0)
    least = _LEAST_STEP + rounding / np.minimum(adjusted[1:], adjusted[:-1])
    for at in np.flatnonzero(np.abs(steps - 1) > least):
        yield Action(symbol, times.item(at + 1), "adjustment", steps.item(at))


def _listed(file: ParsedFile, symbol: str, times: Times, values: Values) -> Iterator[Action]:
    daily, yahoo = file.description.bar >= DAY, file.description.layout.name == "yfinance"
    # Yahoo's Close is adjusted for splits. In daily bars with no Adj Close, it is for dividends too.
    as_traded: dict[Kind, bool] = {
        "split": not yahoo,
        "dividend": "adjusted" in values or not (yahoo and daily),
    }
    for kind in as_traded.keys() & values.keys():
        amounts = values[kind][: len(times)]
        # A day's figure may have been copied to all its bars.
        fresh = np.append(True, amounts[1:] != amounts[:-1])[: len(amounts)] | daily
        for at in np.flatnonzero(fresh & (amounts > 0) & ((amounts != 1) | (kind == "dividend"))):
            yield Action(symbol, times.item(at), kind, amounts.item(at), as_traded[kind])


def _to_one_scale(values: Values) -> None:
    """Beside closes that are adjusted, adjust the prices that are not, and the sizes that go with them."""
    taken = {name: values.pop(name) for name in ACTION_COLUMNS if name in values}
    for name in values.keys() & _RATIOS:
        values[name] = np.where((values[name] > 0) & (values[name] < np.inf), values[name], np.nan)
    if (traded := taken.get("as_traded")) is None:
        return
    close = values["close"]
    scale = close / np.where(traded > 0, traded, np.nan)
    others = [name for name in PRICES if name in values and name != "close"]
    # The user may have named adjusted columns for these too.
    raw = [n for n in others if np.nansum(np.abs(values[n] - traded) - np.abs(values[n] - close)) < 0]
    values |= {name: values[name] * scale for name in raw}
    if raw or not others:
        values |= {name: values[name] / scale for name in values if FIELDS[name].kind == "size"}
