"""Gains that nobody could have had: their kind, the symbols, the fix, and how much of the gain they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailedge.backtest.verdict._recording import Finding
from tailedge.backtest.verdict._recording.idle import idle_targets
from tailedge.backtest.verdict._recording.lead_lag import LeadLag
from tailedge.backtest.verdict._recording.reversals import Reversals
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.bars import Flags
from tailedge.core.notices import Doubt, Notice
from tailedge.execution.instrument import Instrument

_RECENT_ROWS = 50_000
LEAST_SHARE = 0.1


class Kind(NamedTuple):
    name: str
    fix: str
    defeats_fills: bool = False
    """Whether its gain may survive attainable prices, and so must be kept out by name."""


OUT_OF_STEP = Kind(
    "a file out of step with its peers",
    "These gains do not count. Check whether each file marks opens or closes (data.stamp), and its zone. "
    "If you have proved the clocks right, list the symbols under verdict.trusted_stamps.",
    defeats_fills=True,
)
PULLED_QUOTES = Kind(
    "pulled quotes",
    "Only the mid moved, and no order could have met it. Set execution.cross_spread.",
    defeats_fills=True,
)
BAD_PRINTS = Kind(
    "bad prints",
    "Nobody could have traded at those prices. Check them against another vendor, and remove them.",
    defeats_fills=True,
)
BOUNCE = Kind(
    "bid-ask bounce",
    "A close at the ask is no price to sell at. Use files with bid and ask, or set execution.delay to 1.",
)
STALE = Kind(
    "stale targets",
    "The old price was no longer on offer. Use files with bid and ask, longer bars, or only liquid symbols.",
)
COPIED_OPENS = Kind(
    "copied opens",
    "Such an open is no trade after the signal. Get true opens, or fill at closes with execution.delay: 1.",
)
FORBIDDEN = Kind(
    "trades that the venue forbids",
    "Set execution.long_only and execution.t_plus_1, and look for gains that last overnight.",
)


@dataclass(frozen=True, eq=False)
class Artefact:
    kind: Kind
    notes: dict[str, str]
    suspects: Flags
    """One for each signal."""
    share: float
    """Of the gross gain as filled: what these signals made, and do not make on attainable prices."""

    def notice(self, gain: str = "recorded", scope: str = "") -> Notice:
        """Its brief leaves out the evidence that follows each symbol."""
        subject = "{share:.0%} of the {gain} gain" if self.share >= 0.01 else "A small gain"
        lead, end = f"{subject} looks like {self.kind.name} in ", f". {self.kind.fix}{{scope}}"
        notes = [f"{symbol} ({note})" for symbol, note in self.notes.items()]
        kind = Doubt(self.kind.name, lead + "{notes:4}" + end, lead + "{symbols:4}" + end)
        return kind(share=self.share, gain=gain, symbols=list(self.notes), notes=notes, scope=scope)

    @property
    def text(self) -> Notice:
        return self.notice()

    def to_json(self) -> dict[str, object]:
        return {"kind": self.kind.name, "symbols": list(self.notes), "share": self.share, "text": self.text}


def find_artefacts(
    simulation: Simulation,
    signals: pd.DataFrame,
    instruments: Sequence[Instrument],
    trusted_stamps: Sequence[str] = (),
) -> list[Artefact]:
    """Largest first. A signal counts towards the first kind that suspects it.

    `signals` are the run's `signal_rows`, with each one's `attainable` gross gain.
    """
    if signals.empty:
        return []
    stakes, targets = signals["weight"].to_numpy(), signals["target"]
    gains, kept = (np.nan_to_num(signals[name].to_numpy()) * stakes for name in ("gain", "attainable"))
    total, unclaimed, artefacts = gains.sum(), np.ones(len(signals), np.bool_), []
    for kind, found in _findings(simulation, signals, instruments, trusted_stamps):
        suspects = found.suspects & unclaimed
        lost = gains[suspects].sum() - (0 if kind.defeats_fills else kept[suspects].sum())
        share = float(np.clip(lost / total, 0, 1)) if total > 0 else 0.0
        if share >= LEAST_SHARE or (kind.defeats_fills and kept[suspects].sum() > 0):
            notes = {symbol: found.notes[symbol] for symbol in sorted(targets[suspects].unique())}
            artefacts.append(Artefact(kind, notes, suspects, share))
            unclaimed &= ~suspects
    return sorted(artefacts, key=lambda artefact: -artefact.share)


def _findings(
    simulation: Simulation, signals: pd.DataFrame, instruments: Sequence[Instrument], trusted: Sequence[str]
) -> Iterator[tuple[Kind, Finding]]:
    oos = simulation.oos
    lags, reversals = _lead_lag(simulation, signals, instruments), Reversals(oos, oos.returns(), signals)
    settled = [symbol for symbol in oos.symbols if any(fnmatchcase(symbol, name) for name in trusted)]
    led_by_settled = signals["leader"].isin(settled) | ~signals["leader"].isin(oos.symbols)
    late = lags.out_of_step()
    doubted = ~(signals["target"].isin(settled) & led_by_settled).to_numpy()
    late, idle = late._replace(suspects=late.suspects & doubted), idle_targets(oos, signals)
    lagging = lags.stale()
    stale = Finding(lagging.suspects | idle.suspects, lagging.notes | idle.notes)
    # A target that seldom trades can lag on every price that it has. That is no fault of its stamps.
    seldom = idle.suspects & signals["target"].isin(signals["target"][late.suspects]).to_numpy()
    yield STALE._replace(defeats_fills=True), stale._replace(suspects=seldom)
    yield OUT_OF_STEP, late._replace(suspects=late.suspects & ~seldom)
    yield PULLED_QUOTES, reversals.pulled_quotes()
    yield BAD_PRINTS, reversals.bad_prints()

    def by_target(notes: dict[str, str]) -> Finding:
        return Finding(signals["target"].isin(notes).to_numpy(), notes)

    changes = list(zip(oos.symbols, simulation.instruments, instruments, strict=True))
    copied = [name for name, stated, own in changes if stated.fill.at_open and not own.fill.at_open]
    yield COPIED_OPENS, by_target(dict.fromkeys(copied, "its opens repeat the close before"))
    yield BOUNCE, reversals.bounce()
    yield STALE, stale

    shares = by_target(
        {
            name: "an A-share: no short sale, and no sale on the day of purchase"
            for name, stated, own in changes
            if (own.long_only, own.t_plus_1) != (stated.long_only, stated.t_plus_1)
        }
    )
    _, ends = simulation.offers.due_rows(*simulation.history.locate(simulation.signals))
    same_day = ends < simulation.history.next_day(signals["row"].to_numpy())
    yield (
        FORBIDDEN,
        shares._replace(suspects=shares.suspects & (same_day | (signals["direction"] < 0).to_numpy())),
    )


def _lead_lag(simulation: Simulation, signals: pd.DataFrame, instruments: Sequence[Instrument]) -> LeadLag:
    """On the traded bars, and enough of those before to be sure."""
    start, stop = simulation.windows[0].start, simulation.windows[-1].stop
    first = min(start, max(stop - _RECENT_ROWS, 0))
    return LeadLag(simulation.bars.rows(first, stop), start - first, signals, instruments)
