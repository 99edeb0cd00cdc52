"""Where a gain comes from that could not be had, or is not shown to be: its kind, symbols, share and fix."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailedge.backtest.verdict import Cause
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Bars, Flags, Floats
from tailedge.core.notices import Doubt, Notice
from tailedge.execution.attainable import prices_of
from tailedge.execution.instrument import Instrument
from tailedge.signals.training.conditions import RECENT_ROWS, Links, find_links, thin_entries
from tailedge.signals.training.made_up import on_made_up_bars

LEAST_SHARE = 0.1
_PULLED, _BOUNCE = 4, 3  # times the symbol's usual spread
_STALLED = 5  # times the usual age of its quotes
_VOUCH = "list them and their leaders under verdict.trusted_stamps."


class Kind(NamedTuple):
    name: str
    fix: str
    cause: Cause | None = None
    """That of a verdict whose profit rests on it. The other kinds only explain a gain that is not there."""
    verb: str = "looks like"


SMOOTHED = Kind(
    "prices that were not traded",
    "They follow their own ordinary moves, as Heikin-Ashi candles and mark prices do. Traded prices would "
    f"settle it. If these are firm quotes, {_VOUCH}",
    Cause.SMOOTHED,
)
MADE_UP = Kind(
    "bars that were filled in or taken out",
    "Around these signals, bars repeat a price or a step, move outside their own range, or go missing as the "
    "market leaps. Files that nobody has cleaned would settle it.",
    Cause.SMOOTHED,
    "comes from",
)
OUT_OF_STEP = Kind(
    "a file out of step with its peers",
    "They follow their leaders late on ordinary moves too. Check whether each file marks opens or closes "
    f"(data.stamp), and its zone. If you have proved the clocks right, {_VOUCH}",
    Cause.CLOCK,
)
THIN = Kind(
    "bars without the size",
    "They could fill under 1% of an order. Check execution.volume_unit, or lower execution.capital.",
    Cause.SIZE,
    "comes from",
)
UNSIZED = Kind("contracts of unknown size", "Set execution.multiplier.", Cause.UNKNOWN_TERMS, "needs")
UNCONVERTED = Kind(
    "an unknown exchange rate",
    "Set execution.rates, or add the pair to the data.",
    Cause.UNKNOWN_TERMS,
    "needs",
)
SHORTS = Kind(
    "short sales", "If you can sell them short, set execution.shortable.", Cause.UNKNOWN_TERMS, "needs"
)
FIRST_PRICE = Kind(
    "the first price after the trigger",
    "In bars, a real effect of one bar and a late price look the same. Ticks with quotes would settle it. If "
    f"you know that these prices could be traded at the times that they bear, {_VOUCH}",
    Cause.FIRST_PRICE,
    "rests on",
)
BARE_CLOSE = Kind(
    "the trigger's own close",
    "A last trade may be stale or misprinted, and is no longer on offer. Bid and ask, or true opens, would "
    f"show what was. Only if these closes are firm quotes, {_VOUCH}",
    Cause.FIRST_PRICE,
    "rests on",
)
STALLED = Kind(
    "quotes from a stream that had stalled",
    f"They were far older than usual. If you know that they still stood, {_VOUCH}",
    Cause.FIRST_PRICE,
    "rests on",
)
LATENCY = Kind(
    "quotes that are gone within the latency",
    "Unless you set execution.latency_ms, an order is taken to need 500 ms.",
    Cause.LATENCY,
    "rests on",
)
BOUNCE = Kind("bid-ask bounce", "A close at the ask is no price to sell at. Use files with bid and ask.")
BAD_PRINTS = Kind(
    "bad prints", "The next price on offer had taken them back. Check them against another vendor."
)
PULLED_QUOTES = Kind("pulled quotes", "Only the mid moved, and no order could have met it.")
STALE = Kind(
    "stale targets",
    "The old price was no longer on offer. Use files with bid and ask, longer bars, or only liquid symbols.",
)
COPIED_OPENS = Kind("copied opens", "Such an open is no trade after the signal. Get true opens.")


@dataclass(frozen=True, eq=False)
class Artefact:
    kind: Kind
    symbols: list[str]
    share: float
    """Of the gross gain."""

    def notice(self, gain: str = "recorded", scope: str = "") -> Notice:
        subject = f"{{share:.0%}} of the {{gain}} gain {self.kind.verb} {self.kind.name} in {{symbols:4}}. "
        kind = Doubt(self.kind.name, subject + self.kind.fix + "{scope}")
        return kind(share=self.share, gain=gain, symbols=self.symbols, scope=scope)

    @property
    def text(self) -> Notice:
        return self.notice()

    def to_json(self) -> dict[str, object]:
        return {"kind": self.kind.name, "symbols": self.symbols, "share": self.share, "text": self.text}


class Suspects:
    """Which signals each kind may concern. `signals` are the `signal_rows` of the run, an attainable one."""

    def __init__(self, run: Simulation, signals: pd.DataFrame) -> None:
        self._run, self._signals = run, signals
        self._rows, self._columns, self._directions = (
            signals[name].to_numpy() for name in ("row", "column", "direction")
        )
        rules = (rule for window in run.windows if window.rules for rule in window.rules.rules)
        on_market = {(rule.leader, rule.side, rule.target) for rule in rules if rule.reads_market}
        keys = pd.MultiIndex.from_frame(signals[["leader", "side", "target"]])
        self._named = signals["leader"].isin(run.bars.symbols).to_numpy() & ~keys.isin(list(on_market))
        """The other signals may have been set off by any symbol."""

    @cached_property
    def unproved(self) -> list[tuple[Kind, Flags]]:
        """No edge may rest on these."""
        run, signals, columns = self._run, self._signals, self._columns
        stakes = signals["weight"].to_numpy() * run.execution.leverage
        rows = self._rows + len(self._bars) - len(run.oos)
        leaders = pd.Index(run.oos.symbols).get_indexer(pd.Index(signals["leader"]))
        leaders = np.where(self._named, leaders, columns)
        unvouched = self._where(not own.trusted for own in run.instruments)
        unborrowed = self._where(not own.venue.shortable for own in run.instruments)
        shorts = unborrowed & (self._directions < 0)
        if (hedge := run.strategy.hedge) and not run.tradables[hedge].venue.shortable:
            shorts |= np.array([signal.beta * signal.direction > 0 for signal in run.signals], np.bool_)
        return [
            (SMOOTHED, self._on(self._links.smoothed)),
            (MADE_UP, on_made_up_bars(self._bars, run.instruments, rows, leaders, columns)),
            (OUT_OF_STEP, self._between(self._links.late)),
            (STALLED, self._unusual(run.oos.late_age, _STALLED) & unvouched),
            (UNCONVERTED, self._where(own.unconverted for own in run.instruments)),
            (UNSIZED, self._where(own.unsized for own in run.instruments)),
            (THIN, thin_entries(run.offers, self._rows, columns, self._directions, stakes)),
            (SHORTS, shorts),
        ]

    def absent(self, stated: list[Instrument], gains: pd.Series) -> Iterator[tuple[Kind, Flags]]:
        """What may explain a gain that the `stated` fills show, and attainable ones do not."""
        run, signals, links = self._run, self._signals, self._links
        pairs = zip(stated, run.instruments, strict=True)
        yield COPIED_OPENS, self._where(one.fill.at_open and not own.fill.at_open for one, own in pairs)
        own = (signals["leader"] == signals["target"]).to_numpy() | ~self._named
        now, before = (run.history.marks[rows, self._columns] for rows in (self._rows, self._rows - 1))
        reverses = own & ((now - before) * self._directions < 0)
        bid, ask = run.oos.bid, run.oos.ask
        yield (
            PULLED_QUOTES,
            reverses & self._unusual(None if bid is None or ask is None else ask - bid, _PULLED),
        )
        usual = gains[reverses].groupby(self._columns[reverses]).mean().reindex(self._columns).to_numpy()
        yield BOUNCE, reverses & (usual < _BOUNCE * run.history.learned.spread[-1, self._columns])
        yield BAD_PRINTS, reverses & ~self._where(prices_of(own) == "closes" for own in run.instruments)
        yield STALE, self._between(links.lagging)

    def doubted(self) -> frozenset[str]:
        """The symbols whose first price does not count: all but those vouched for with their leaders."""
        symbols, signals = self._run.bars.symbols, self._signals
        others = {
            symbol for symbol, own in zip(symbols, self._run.instruments, strict=True) if not own.trusted
        }
        return frozenset(
            {
                *others,
                *signals.loc[np.where(self._named, signals["leader"].isin(others), bool(others)), "target"],
            }
        )

    def _on(self, symbols: Iterable[str]) -> Flags:
        return self._signals["target"].isin(set(symbols)).to_numpy()

    def _where(self, flags: Iterable[bool]) -> Flags:
        return np.fromiter(flags, np.bool_)[self._columns]

    def _between(self, pairs: Iterable[tuple[str, str]]) -> Flags:
        named = pd.MultiIndex.from_frame(self._signals[["leader", "target"]]).isin(list(pairs))
        return np.where(self._named, named, self._on(target for _, target in pairs))

    def _unusual(self, values: Floats | None, times: float) -> Flags:
        """The signals at whose trigger the target's value is so many times its median."""
        found = np.zeros(len(self._rows), np.bool_)
        if values is None:
            return found
        for column in np.unique(self._columns).tolist():
            own, series = self._columns == column, values[:, column]
            if (series > 0).any():
                found[own] = series[self._rows[own]] > times * np.median(series[series > 0])
        return found

    @cached_property
    def _bars(self) -> Bars:
        """The traded ones, and enough of those before to be sure."""
        start, stop = self._run.windows[0].start, self._run.windows[-1].stop
        return self._run.bars.rows(min(start, max(stop - RECENT_ROWS, 0)), stop)

    @cached_property
    def _links(self) -> Links:
        run, signals = self._run, self._signals
        pairs = {*signals.loc[self._named, ["leader", "target"]].drop_duplicates().itertuples(False, None)}
        pairs |= set(product(run.bars.symbols, signals.loc[~self._named, "target"].unique()))
        reach = int(signals["hold"].max()) + run.execution.bars_to_fill
        return find_links(self._bars, pairs, run.instruments, reach, ticks=True)


Claim = tuple[Kind, Flags, Floats | float]
"""A kind, its signals, and what each of those still gains in spite of it."""


def shares_of(signals: pd.DataFrame, claims: Iterable[Claim]) -> list[Artefact]:
    """Those that make a tenth of the gains, the largest first. A signal counts for the first to claim it."""
    gains, stakes = (signals[name].to_numpy() for name in ("gain", "weight"))
    total, unclaimed, found = np.nansum(gains * stakes), np.ones(len(signals), np.bool_), []
    for kind, flags, left in claims if total > 0 else ():
        lost = ((np.nan_to_num(gains) - np.nan_to_num(left)) * stakes)[flags & unclaimed]
        if (share := min(lost.sum() / total, 1.0)) >= LEAST_SHARE:
            by_target = pd.Series(lost).groupby(signals["target"].to_numpy()[flags & unclaimed]).sum()
            found.append(Artefact(kind, by_target.index[by_target > 0].tolist(), float(share)))
            unclaimed &= ~flags
    return sorted(found, key=lambda artefact: -artefact.share)
