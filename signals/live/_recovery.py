"""Checkpoints, and the way from the newest one to where the journal ends."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from time import monotonic, thread_time

import msgspec

from tailedge.core.bars import MarketBar
from tailedge.core.time import nanoseconds
from tailedge.errors import DataError
from tailedge.signals.engine import Step
from tailedge.signals.live import _snapshot
from tailedge.signals.live._paper import PaperTrader
from tailedge.signals.live._repair import note_recording, set_day_aside
from tailedge.signals.live._snapshot import NewerFormatError, SnapshotError
from tailedge.signals.live._trading import ENGINE_EVENTS, TRADING_EVENTS, TradingState
from tailedge.signals.live.journal import Entry, JournalReader, signal_of
from tailedge.signals.live.journal_writer import Journal
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import Notice, Observer
from tailedge.signals.live.recording import Recording, newest_bars
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.tables import Checkpoint
from tailedge.strategies.build import build_strategy
from tailedge.wire.messages import SignalMessage

_SHOWN = 50  # signals
_EVERY = 2000  # bars
_TIME_SHARE = 0.01  # The most that checkpoints may take, as when a replay passes several days a second.
_TRIES = 3  # If so many checkpoints are of no use, the cause is not damage to one of them.


class Recovery:
    """Brings `trading` and `paper` to the journal's last bar, and saves them from then on.

    Parameters
    ----------
    notify
        Takes what the user should hear.
    """

    def __init__(
        self,
        setup: Setup,
        journal: Journal,
        market: Market,
        trading: TradingState,
        paper: PaperTrader,
        notify: Callable[[Notice], None],
    ) -> None:
        self._journal, self._market, self._trading, self._paper = journal, market, trading, paper
        self._state, self._folder, self._notify = setup.state, setup.strategy.folder, notify
        self._can_save = _snapshot.saves_itself(type(build_strategy(setup.strategy)))
        self._saved_after = journal.last_bar()
        self._traded_until = journal.last_trade()
        self._whole, self._rest_until = False, 0.0
        self._final_before: int | None = None

    def replay(self, *, same_engine: bool) -> Iterator[tuple[MarketBar, Step]]:
        """Yield each bar that the engine takes again. For a new engine, only halts and symbols come back."""
        trading, journal = self._trading, self._journal
        began, settings = journal.numbered("settings") or (0, None)
        checkpoint = self._restore(began) if same_engine and self._can_save else None
        if checkpoint is None:
            kinds = [kind for kind in TRADING_EVENTS if kind not in ENGINE_EVENTS]
            for entry in journal.entries(kinds, before=began if same_engine else None):
                trading.apply(entry)
        if same_engine and settings:
            recording = Recording(self._state.recording, journal, self._market, self._set_aside)
            event, after = (
                (checkpoint.event, checkpoint.after) if checkpoint else (began - 1, settings.event.after)
            )
            self._saved_after = after
            entries = journal.entries(TRADING_EVENTS, after=event, attachments=True)
            for item in trading.in_order(entries, recording.blocks(after=after), after):
                if isinstance(item, Entry):
                    trading.apply(item)
                else:
                    yield item, trading.step(item)
        self._whole = True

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
        if not self._whole or last_bar is None:
            return
        # A replay makes fills that the journal has already.
        if trades := [trade for trade in self._paper.take_trades() if trade.time > self._traded_until]:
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
            trading, paper = _snapshot.save(self._trading, self._trading.given), _snapshot.save(self._paper)
        except SnapshotError as error:
            self._can_save = False
            self._warn(f"No checkpoint can be written, so a restart will replay the bars. {error}.")
            return
        day = self._market.day_number(last_bar)
        self._journal.add_checkpoint(last_bar, day, trading, paper)
        self._saved_after = last_bar

    def _restore(self, began: int) -> Checkpoint | None:
        for checkpoint in islice(self._journal.checkpoints(newest_first=True), _TRIES):
            if checkpoint.event < began:
                break
            try:
                trading = restore_trading(self._journal, checkpoint, self._folder)
                paper = _snapshot.load(checkpoint.paper, self._paper)
            except SnapshotError as error:
                if isinstance(error, NewerFormatError) and self._journal.latest("pruned"):
                    raise DataError(
                        f"{self._journal.path} has a checkpoint that cannot be used ({error}), and the bars "
                        "to replay instead were pruned. Upgrade tailedge."
                    ) from None
                self._warn(f"A checkpoint cannot be used ({error}), so earlier bars are replayed.")
                continue
            # In place, because the service and its observers hold these two.
            vars(self._trading).update(vars(trading))
            if paper.terms == self._paper.terms:
                vars(self._paper).update(vars(paper))
            else:
                self._warn("The execution settings have changed, so a new paper account is opened.")
            return checkpoint
        return None

    def _set_aside(self, path: Path) -> None:
        self._notify(set_day_aside(self._state, path))

    def _warn(self, message: str) -> None:
        self._notify(Notice("warning", message))


def restore_trading(journal: JournalReader, checkpoint: Checkpoint, folder: Path) -> TradingState:
    """Build the engine from the settings and rules of that moment, and give it the checkpoint's state."""
    fresh = TradingState(folder)
    began = 0
    for kind in ("settings", "rules"):
        # Rules that precede the settings were another engine's.
        if (found := journal.numbered(kind, until=checkpoint.event)) and found[0] > began:
            began = found[0]
            fresh.apply(found[1])
    return _snapshot.load(checkpoint.trading, fresh, fresh.given)
