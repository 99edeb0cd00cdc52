"""Checkpoints, and the way from the newest one to where the journal ends."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from time import monotonic, thread_time

import msgspec

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import NEVER
from tailedge.core.notices import Doubt
from tailedge.core.time import nanoseconds
from tailedge.errors import DataError
from tailedge.signals.engine import Step
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import Event, Observer, Report
from tailedge.signals.live.service._trading import LASTING_EVENTS, TRADING_EVENTS, TradingState
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store._checkpoint_1 import migrated
from tailedge.signals.live.store._repair import note_recording, set_day_aside
from tailedge.signals.live.store.checkpoint import (
    CheckpointError,
    NewerFormatError,
    State,
    any_error,
    content_of,
    pack,
    saves_itself,
    unpack,
)
from tailedge.signals.live.store.journal import JournalReader, signal_of
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.signals.live.store.recording import Recording, newest_bars
from tailedge.signals.live.store.tables import Checkpoint
from tailedge.strategies.build import build_strategy
from tailedge.wire.messages import SignalMessage

_SHOWN = 50  # signals
_EVERY = 2000  # bars
_TIME_SHARE = 0.01  # The most that checkpoints may take, as when a replay passes several days a second.
_TRIES = 3  # If so many checkpoints are of no use, the cause is not damage to one of them.
_LOST = (
    "Paused: no checkpoint can be used, and the bars to replay instead were pruned. The open holds and the "
    "paper account's profit are lost, so both begin afresh. `tailedge trades` still has its fills. Restore a "
    "backup, or run `tailedge resume`."
)

_NOT_WRITTEN = Doubt(
    "checkpoint not written", "No checkpoint can be written, so a restart will replay the bars. {error}."
)
_PASSED_OVER = Doubt("checkpoint passed over", "A checkpoint cannot be used ({error}), and is passed over.")


class Recovery:
    """Brings `trading` to the journal's last bar, and saves it from then on."""

    def __init__(self, setup: Setup, journal: Journal, market: Market, trading: TradingState) -> None:
        self.notices: list[Report] = []
        """What the user should hear, once the service may write to the journal."""
        self._journal, self._market, self._trading = journal, market, trading
        self._state, self._folder = setup.state, setup.strategy.folder
        self._can_save = saves_itself(build_strategy(setup.strategy))
        self._saved_after = journal.last_bar()
        self._traded_until = journal.last_trade()
        self._rest_until = 0.0
        self.whole = False
        """Whether `replay` has reached the journal's end."""
        self._final_before: int | None = None
        self.lost = False
        """Whether the holds and the account could be neither loaded nor replayed."""

    def replay(self, *, same_engine: bool) -> Iterator[tuple[MarketBar, Step]]:
        """Yield each bar that the engine takes again. For a new engine, only halts and symbols come back."""
        trading, journal = self._trading, self._journal
        settings, pruned = journal.latest("settings"), journal.latest("pruned")
        began = settings.number if settings else 0
        checkpoint = self._restore(began) if same_engine and self._can_save else None
        if checkpoint is None and same_engine and pruned and pruned.number > began:
            self.lost, same_engine = True, False
            self._saved_after = None  # `verify` needs a new checkpoint to begin at, even if no bar comes.
            self._state.pause_request.write_text(_LOST, encoding="utf-8")
        if checkpoint is None:
            for event in journal.events(LASTING_EVENTS, before=began if same_engine else NEVER):
                trading.apply(event)
        if same_engine and settings:
            recording = Recording(self._state.recording, journal, self._market, self._set_aside)
            done, after = (checkpoint.event, checkpoint.after) if checkpoint else (began - 1, settings.after)
            self._saved_after = after
            events = journal.events(TRADING_EVENTS, after=done, attachments=True)
            for item in trading.in_order(events, recording.blocks(after=after), after):
                if isinstance(item, Event):
                    trading.apply(item)
                else:
                    yield item, trading.step(item)
        self.whole = True

    def show_end(self, observers: Sequence[Observer]) -> None:
        """A checkpoint spares the bars from which observers would have learned where things stand."""
        journal = self._journal
        if not (bars := newest_bars(journal, self._market)):
            return
        bodies = journal.messages("signal", journal.last_seq("signal") - _SHOWN + 1, _SHOWN)
        messages = [msgspec.json.decode(body, type=SignalMessage) for body in bodies]
        for observer in observers:
            observer.on_resume(bars[-1], [(signal_of(message), message.late) for message in messages])

    def tend(self, last_bar: int | None, final_before: int | None, *, stopping: bool = False) -> None:
        """Between bars: journal the new paper trades, and write a checkpoint if one is due.

        Bars before `final_before` are safe in the recording. The journal forgets them only after the
        checkpoint, so a restart needs no file but the journal.
        """
        if not self.whole or last_bar is None:
            return
        # A replay makes fills that the journal has already.
        fills = self._trading.paper.take_trades()
        if trades := [trade for trade in fills if trade.time > self._traded_until]:
            self._journal.add_trades(trades)
        if monotonic() < self._rest_until and not stopping:
            return
        day_ended = final_before != self._final_before
        overdue = last_bar - (self._saved_after or 0) >= _EVERY * nanoseconds(self._market.bar)
        if self._can_save and last_bar != self._saved_after and (day_ended or overdue or stopping):
            began = thread_time()
            self._save(last_bar)
            self._rest_until = monotonic() + (thread_time() - began) / _TIME_SHARE
        if day_ended and final_before is not None:
            note_recording(self._state, self._journal, final_before)
            self._journal.drop_bars(final_before)
            self._final_before = final_before

    def _save(self, last_bar: int) -> None:
        try:
            with any_error():
                saved = pack(self._trading.save())
        except CheckpointError as error:
            self._can_save = False
            self.notices.append(Report("warning", _NOT_WRITTEN(error=error)))
            return
        self._journal.add_checkpoint(last_bar, self._market.day_number(last_bar), saved)
        self._saved_after = last_bar

    def _restore(self, began: int) -> Checkpoint | None:
        for checkpoint in islice(self._journal.checkpoints(newest_first=True), _TRIES):
            if checkpoint.event < began:
                break
            try:
                # On a spare one first, since a user's `on_load` may fail half way.
                restore(self._journal, checkpoint, TradingState(self._folder))
            except CheckpointError as error:
                if isinstance(error, NewerFormatError) and self._journal.latest("pruned"):
                    raise DataError(
                        f"{self._journal.path} has a checkpoint that cannot be used ({error}), and the bars "
                        "to replay instead were pruned. Upgrade tailedge."
                    ) from None
                self.notices.append(Report("warning", _PASSED_OVER(error=error)))
                continue
            restore(self._journal, checkpoint, self._trading)
            return checkpoint
        return None

    def _set_aside(self, path: Path) -> None:
        self.notices.append(set_day_aside(self._state, path))


def restore(journal: JournalReader, checkpoint: Checkpoint, trading: TradingState) -> TradingState:
    """Give a new `trading` the settings, halts and rules of that moment, and then the checkpoint's state."""
    settings, rules = (journal.latest(kind, until=checkpoint.event) for kind in ("settings", "rules"))
    # Rules that precede the settings were another engine's.
    engine = [event for event in (settings, rules) if event and settings and event.number >= settings.number]
    for event in (*journal.events(LASTING_EVENTS, before=checkpoint.event + 1), *engine):
        trading.apply(event)
    with any_error():
        if content_of(checkpoint.trading)[0] == 1:
            hold = engine[0].details["strategy"]["hold"]
            trading.load(migrated(checkpoint.trading, checkpoint.paper, trading.loop, hold))
            trading.loop.book.set_execution(trading.execution)  # Its target knew no leverage or long only.
        else:
            trading.load(unpack(checkpoint.trading, State))
    return trading
