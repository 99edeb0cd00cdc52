"""`tailedge trades --against`: how real fills differ from the paper account's, and the settings to match."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tailedge._live.fill_file import paper_symbol, read_fills
from tailedge._live.fill_matching import match, zone_error
from tailedge._live.paper_fills import PaperFills
from tailedge._terminal import say, warn
from tailedge.core.phrases import counted, listed
from tailedge.core.time import MINUTE, SECOND, format_time, nanoseconds
from tailedge.errors import DataError
from tailedge.execution.instrument import BPS
from tailedge.feeds.settings import DataSettings
from tailedge.research.stats.means import clustered_mean
from tailedge.signals.live.market import Market
from tailedge.signals.live.store.state import StateFolder

_ORDER = ["symbol", "order"]


def print_comparison(state: StateFolder, path: Path, data: DataSettings | None) -> None:
    with state.require_journal("to compare with") as journal:
        journal.freeze()
        if (market := Market.of(journal)) is None:
            raise DataError(f"{state.root} has had no bars yet. Let `tailedge live` trade first.")
        real = _read(path, zone := market.calendar.timezone, data)
        start, end = int(real["time"].min()), int(real["time"].max())
        paper = PaperFills(journal, state.recording, market, start, end)
    span = " to ".join(format_time(time // SECOND * SECOND, zone) for time in (start, end))
    if paper.fills.empty:
        raise DataError(f"{path} runs from {span}, when the paper account has no fills. Export other days.")
    real["symbol"] = real["symbol"].map(
        {name: paper_symbol(name, paper.symbols) for name in set(real["symbol"])}
    )
    # On long bars, a trader may really be whole hours late.
    if not (real["zoned"].all() and paper.bar >= 15 * MINUTE) and (hours := zone_error(paper, real)):
        offset = pd.Timestamp(start, tz=zone).utcoffset()
        minutes = round(hours * 60) + (nanoseconds(offset) // MINUTE if offset else 0)
        header = f"time (UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02})"
        fix = f"They were read in {zone}. Name their zone in the header, here `{header}`."
        raise DataError(
            f"{path}: the fills meet the paper account's if their times are {abs(hours):g} h "
            f"{'earlier' if hours > 0 else 'later'}. {'Correct their zone.' if real['zoned'].all() else fix}"
        )
    fills, real = match(paper, real)
    if (real["paper"] < 0).all():
        raise DataError(
            f"No fill in {path} meets a paper order by symbol, side and time. It has "
            f"{listed(sorted(set(real['symbol'])))} from {span}, and the paper account "
            f"{listed(sorted(set(paper.fills['symbol'])))}. Check the symbols, the dates and the zone."
        )
    if market.simulated:
        warn(["The paper account traded on simulated prices."])
    say("\n".join([f"{path.name}: {counted(len(real), 'fill')} from {span}", *_report(paper, fills, real)]))


def _read(path: Path, zone: str, data: DataSettings | None) -> pd.DataFrame:
    """The config describes other files, so it only settles what this one leaves in doubt."""
    try:
        return read_fills(path, zone, DataSettings.model_construct())
    except DataError:
        if data is None:
            raise
        return read_fills(path, zone, data)


def _by_order(fills: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Means weighted by size."""
    sums = fills[columns].mul(fills["size"], axis=0).join(fills[[*_ORDER, "size"]]).groupby(_ORDER).sum()
    return sums[columns].div(sums["size"], axis=0)


def _report(paper: PaperFills, fills: pd.DataFrame, real: pd.DataFrame) -> Iterator[str]:
    strays, real = real[real["paper"] < 0], real.join(fills[["order", "multiplier"]], on="paper", how="inner")
    real["fee_bps"] = real["fee"] / (real["size"] * real["price"] * BPS)
    real["fee_bps"] /= real["multiplier"].mask(real["in_units"] & real["multiplier"].notna(), 1.0)
    orders = fills.groupby(_ORDER).first().assign(**_by_order(fills, ["price", "clock", "slippage_bps"]))
    orders["day"] = pd.factorize(paper.market.calendar.trading_days(orders["time"].to_numpy()))[0]
    yours = _by_order(real, ["price", "clock"]).reindex(orders.index)
    orders["slippage"] = orders["side"] * (yours["price"] / orders["price"] - 1) / BPS
    orders["late"] = yours["clock"] - orders["clock"]
    orders["fee_bps"] = _by_order(real.dropna(subset="fee_bps"), ["fee_bps"])["fee_bps"]
    done, rested = orders.dropna(subset="late"), orders["rested"]
    taken = done[~done["rested"]]

    def line(
        name: str, values: "pd.Series[float]", unit: str, least: float = -np.inf, most: float = np.inf
    ) -> Iterator[str]:
        if values.isna().all():
            return
        mean = clustered_mean(np.asarray(values, np.float64), orders["day"].to_numpy())
        low, high = np.clip(mean.interval(0.025), least, most)
        interval = f"95% interval {low:z.2f} to {high:z.2f}"
        few = f"too few trading days for an interval: {mean.clusters} of 3"
        yield f"{name:<14}{mean.value:z9.2f} {unit:<3} ({few if np.isnan(low) else interval})"

    yield f"You filled {len(done):,} of {counted(len(orders), 'paper order')} in that time.\n"
    yield from line("Slippage", orders["slippage"].mask(rested), "bp")
    yield from line("Delay", orders["late"].mask(rested) / SECOND, "s")
    yield from line("Missed", 100.0 * orders["late"].isna(), "%", 0, 100)
    yield from line("Fees", orders["fee_bps"].mask(rested), "bp")
    yield from line("Maker slippage", orders["slippage"].where(rested), "bp")
    yield from line("Maker fees", orders["fee_bps"].where(rested), "bp")
    yield "\nSlippage is positive when your price was worse than the paper account's."
    if count := len(done) - len(taken):
        yield (
            f"The maker figures are for the {counted(count, 'order')} that rested on paper. No setting "
            "models maker slippage, and those orders are in no other slippage, delay or fee."
        )
    if (taken["made"] < taken["time"]).any():
        yield "Where the paper account filled at a bar's open, delay counts from that open."
    if absent := sorted(set(fills["symbol"]) - set(real["symbol"])):
        yield f"You filled no order in {listed(absent)}."
    if len(strays):
        first = format_time(int(strays["time"].min()) // SECOND * SECOND, paper.market.calendar.timezone)
        names = listed(sorted(set(strays["symbol"])))
        yield f"{counted(len(strays), 'real fill')} matched no paper order: in {names}, first at {first}."
    yield from _settings(paper, fills, done)


def _settings(paper: PaperFills, fills: pd.DataFrame, done: pd.DataFrame) -> Iterator[str]:
    """Like with like: an order that rested on paper tells of the maker's fee alone."""
    taken = done[~done["rested"]]
    values, notes = _market_terms(paper, fills, taken) if len(taken) else ({}, [])
    if done.loc[done["rested"], "fee_bps"].notna().any():
        values["maker_fee_bps"] = done.loc[done["rested"], "fee_bps"].mean()
    if values:
        yield "\nSettings that would match your fills:"
        yield "  " + " ".join(f"--set execution.{key}={round(value, 2):zg}" for key, value in values.items())
        yield from notes
        if paper.execution.products:
            yield "Costs under execution.products override these. Change them too."


def _market_terms(
    paper: PaperFills, fills: pd.DataFrame, done: pd.DataFrame
) -> tuple[dict[str, float], list[str]]:
    """The settings that would match these market orders, and what to say of them."""
    execution, notes = paper.execution, []
    bars = [
        own["delay"] + paper.bars_between(str(name), *(own["clock"].to_numpy() + n for n in (0, own["late"])))
        for name, own in done.groupby("symbol")
    ]
    # An attainable fill may have to wait a bar, whatever the setting.
    delay = max(round(pd.concat(bars).median()), int(execution.fill == "attainable" and done["delay"].any()))
    moves = _by_order(fills.assign(later=paper.price_after(fills, delay)), ["later", "mid"])
    drift = (done["side"] * (moves["later"] / moves["mid"] - 1)).mean() / BPS
    values = {"slippage_bps": (done["slippage_bps"] + done["slippage"]).mean() - drift}
    if changed := (done["delay"] != delay).any() or execution.delay not in (0, delay):
        values["delay"] = delay
    if done["fee_bps"].notna().any():
        values |= {"fee_bps": done["fee_bps"].mean()} | ({"fee_per_lot": 0} if execution.fee_per_lot else {})
    if changed:
        notes.append(
            f"That delay accounts for {drift:z.2f} bp of the slippage, which slippage_bps leaves out."
        )
    elif 0 < (late := done["late"].median()) < paper.bar and execution.fill != "next_open":
        notes.append(
            "That slippage includes the price move during your delay. On tick files, you can set "
            f"execution.latency_ms={late / SECOND * 1000:.0f} in its place."
        )
    return {key: max(0, value) for key, value in values.items()}, notes
