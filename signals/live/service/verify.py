"""Replays the recording through a new engine, and holds every message against the journal's."""

from dataclasses import dataclass
from itertools import chain, count, takewhile
from pathlib import Path
from typing import Any

import msgspec

from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.time import format_time
from tailedge.errors import DataError
from tailedge.signals.live.market import Market
from tailedge.signals.live.service._recovery import restore
from tailedge.signals.live.service._trading import TRADING_EVENTS, TradingState
from tailedge.signals.live.store._repair import lost_days
from tailedge.signals.live.store.checkpoint import CheckpointError
from tailedge.signals.live.store.journal import Entry, JournalReader
from tailedge.signals.live.store.recording import Recording, first_close
from tailedge.signals.live.store.tables import Checkpoint

_BATCH = 5000


@dataclass(frozen=True)
class Verification:
    bars: int
    signals: int
    positions: int
    """The messages that changed a weight. Those that only repeat or renew a target are checked too."""
    rule_sets: int
    difference: str | None
    """The first one, in words; None if the journal is what the recording gives."""
    skipped: str = ""
    """What could not be checked, and why; empty if all was."""


def verify(
    journal: JournalReader, recording: Path, strategy_folder: Path, *, progress: Progress = silent
) -> Verification:
    """Uses the settings and rule sets that the journal recorded, and works while the service runs.

    Only the `late` mark is left out of the comparison: it depends on when a bar arrived.
    """
    journal.freeze()
    market = Market.of(journal)
    trading, base, skipped = _beginning(journal, market, recording, strategy_folder)
    after, event, *seqs = (base.after, base.event, base.signals, base.positions) if base else (None, 0, 0, 0)
    blocks = Recording(recording, journal, market).blocks(after=after) if market else iter(())
    signals, positions = _Topic(journal, "signal", seqs[0]), _Topic(journal, "positions", seqs[1])
    bars, changes, rule_sets = 0, 0, int(trading.rules_text is not None)
    for item in trading.in_order(
        journal.entries(TRADING_EVENTS, after=event, attachments=True), blocks, after
    ):
        before = trading.published.weights
        if isinstance(item, Entry):
            moved = trading.apply(item)
            rule_sets += item.event.kind == "rules" and item.attachment is not None
        else:
            bars += 1
            step = trading.step(item)
            for body in trading.signal_bodies(step.signals, late=False) if step.signals else ():
                signals.expect(body)
            moved = trading.positions(item.time)
            trading.settle()
            trading.paper.take_trades()
            if bars % _BATCH == 0:
                progress("Replaying the recording", positions.matched, positions.total)
        if moved:
            positions.expect(moved)
            changes += trading.published.weights != before
        if signals.difference or positions.difference:
            break
    else:
        signals.expect(None)
        positions.expect(None)
    difference = signals.difference or positions.difference
    return Verification(bars, signals.matched - signals.skipped, changes, rule_sets, difference, skipped)


def _beginning(
    journal: JournalReader, market: Market | None, recording: Path, strategy_folder: Path
) -> tuple[TradingState, Checkpoint | None, str]:
    """The journal's start; or the first checkpoint after the days that are known to be gone, and why."""
    gone = {name: "lost" for name in lost_days(journal) if not (recording / name).exists()}
    if pruned := journal.latest("pruned"):
        gone[pruned.details["until"]] = "pruned"
    if market is None or not gone:
        return TradingState(strategy_folder), None, ""
    cause, fault = f"{max(gone)} was {gone[max(gone)]}", "none has been written since"
    for base in journal.checkpoints(after_day=market.day_number(first_close(Path(max(gone))))):
        try:
            trading = restore(journal, base, TradingState(strategy_folder))
        except CheckpointError as error:
            fault = f"none can be used ({error})"
            continue
        begins = format_time(base.after, market.calendar.timezone)
        return trading, base, f"{cause}, so the replay begins at the checkpoint of {begins}."
    raise DataError(
        f"{cause}, so the replay must begin at a checkpoint, and {fault}. Restore a backup to verify."
    )


class _Topic:
    def __init__(self, journal: JournalReader, topic: str, skipped: int) -> None:
        batches = (journal.messages(topic, first, _BATCH) for first in count(skipped + 1, _BATCH))
        self._topic, self._bodies = topic, chain.from_iterable(takewhile(bool, batches))
        self.total, self.skipped, self.matched = journal.last_seq(topic), skipped, skipped
        self.difference: str | None = None

    def expect(self, replayed: bytes | None) -> None:
        """The next message of the replay, or None at its end."""
        if self.difference:
            return
        journalled = next(self._bodies, None)
        if journalled != replayed and _content(journalled) != _content(replayed):
            self.difference = (
                f"The {self._topic} message with seq {self.matched + 1} differs.\n"
                f"  journal: {_shown(journalled)}\n  replay:  {_shown(replayed)}"
            )
        elif replayed is not None:
            self.matched += 1
        elif self.matched != self.total:
            self.difference = f"The journal numbers {self.matched} {self._topic} messages up to {self.total}."


def _content(body: bytes | None) -> Any:
    try:
        return None if body is None else {**msgspec.json.decode(body), "late": None}
    except (msgspec.DecodeError, TypeError):
        return body


def _shown(body: bytes | str | None) -> str:
    return body.decode(errors="replace") if isinstance(body, bytes) else body or "none"
