"""Replays the recording through a new engine, and holds every message against the journal's."""

from itertools import chain, count, takewhile
from pathlib import Path
from typing import Any

import msgspec

from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.phrases import counted
from tailedge.core.time import format_time
from tailedge.errors import DataError, TailedgeError
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import Event
from tailedge.signals.live.service._recovery import restore
from tailedge.signals.live.service._trading import TRADING_EVENTS, TradingState
from tailedge.signals.live.store._repair import lost_days
from tailedge.signals.live.store.checkpoint import CheckpointError
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.live.store.recording import Recording, first_close
from tailedge.signals.live.store.tables import Checkpoint

_BATCH = 5000


def verify(
    journal: JournalReader, recording: Path, strategy_folder: Path, *, progress: Progress = silent
) -> str:
    """Uses the settings and rule sets that the journal recorded, and works while the service runs.

    Says what was checked, or raises at the first difference. A target that is only repeated or renewed is
    checked but not counted. Only the `late` mark is left out: it depends on when a bar arrived.
    """
    journal.freeze()
    market = Market.of(journal)
    trading, base, skipped = _beginning(journal, market, recording, strategy_folder)
    after, event, *seqs = (base.after, base.event, base.signals, base.positions) if base else (None, 0, 0, 0)
    blocks = Recording(recording, journal, market).blocks(after=after) if market else iter(())
    signals, positions = _Topic(journal, "signal", seqs[0]), _Topic(journal, "positions", seqs[1])
    bars, changes, rule_sets = 0, 0, int(trading.rules_text is not None)
    for item in trading.in_order(
        journal.events(TRADING_EVENTS, after=event, attachments=True), blocks, after
    ):
        before = trading.published.weights
        if isinstance(item, Event):
            moved = trading.apply(item)
            rule_sets += item.kind == "rules" and item.attachment is not None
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
    signals.expect(None)
    positions.expect(None)
    return (
        f"{skipped}The journal equals the replay: {signals.matched - seqs[0]:,} signals and {changes:,} "
        f"position changes, from {bars:,} bars and {counted(rule_sets, 'rule set')}."
    )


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
        return trading, base, f"{cause}, so the replay begins at the checkpoint of {begins}.\n"
    raise DataError(
        f"{cause}, so the replay must begin at a checkpoint, and {fault}. Restore a backup to verify."
    )


class _Topic:
    def __init__(self, journal: JournalReader, topic: str, skipped: int) -> None:
        batches = (journal.messages(topic, first, _BATCH) for first in count(skipped + 1, _BATCH))
        self._topic, self._bodies = topic, chain.from_iterable(takewhile(bool, batches))
        self.total, self.matched = journal.last_seq(topic), skipped

    def expect(self, replayed: bytes | None) -> None:
        """The next message of the replay, or None at its end."""
        journalled = next(self._bodies, None)
        if journalled != replayed and _content(journalled) != _content(replayed):
            raise _differs(
                f"The {self._topic} message with seq {self.matched + 1} differs.\n"
                f"  journal: {_shown(journalled)}\n  replay:  {_shown(replayed)}"
            )
        if replayed is not None:
            self.matched += 1
        elif self.matched != self.total:
            raise _differs(f"The journal numbers {self.matched} {self._topic} messages up to {self.total}.")


def _differs(where: str) -> TailedgeError:
    return TailedgeError(
        f"The journal is not what the recording gives. {where}\nA recording file is missing or altered, or "
        "the strategy's code has changed or does not always answer the same."
    )


def _content(body: bytes | None) -> Any:
    try:
        return None if body is None else {**msgspec.json.decode(body), "late": None}
    except (msgspec.DecodeError, TypeError):
        return body


def _shown(body: bytes | str | None) -> str:
    return body.decode(errors="replace") if isinstance(body, bytes) else body or "none"
