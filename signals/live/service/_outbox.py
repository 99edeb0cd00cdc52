"""Events and stepped bars, on their way to the journal, the wire and the observers."""

from collections.abc import Sequence
from time import monotonic_ns, sleep, time_ns
from typing import Any

from tailedge.core.notices import Notice
from tailedge.signals.engine import Step
from tailedge.signals.live.market import FeedProgress
from tailedge.signals.live.observer import Event, EventKind, Observer, Report, Status, log_event
from tailedge.signals.live.service._trading import TradingState
from tailedge.signals.live.store.journal_writer import Journal, SteppedBar
from tailedge.wire.sender import Sender

_GROUP = 32  # bars
_LEISURE = 1_500_000  # Nanoseconds from one commit to the next.


class Outbox:
    """Group commit: bars that wait together share one transaction, which costs little more than one bar's.

    Nothing outside the process knows of a bar before `flush`. After a crash the feed is asked for it again.
    """

    def __init__(
        self,
        journal: Journal,
        sender: Sender,
        status: Status,
        progress: FeedProgress,
        trading: TradingState,
        observers: Sequence[Observer],
    ) -> None:
        self._journal, self._sender, self._observers = journal, sender, observers
        self._status, self._progress, self._trading = status, progress, trading
        self.bars: list[SteppedBar] = []
        self._steps: list[tuple[Step, bool]] = []

    def add(self, stepped: SteppedBar, step: Step, late: bool) -> bool:
        """Returns whether there is room for another."""
        self.bars.append(stepped)
        self._steps.append((step, late))
        return len(self.bars) < _GROUP

    def flush(self) -> None:
        """Journal, and only then publish."""
        if not (bars := self.bars):
            return
        steps, self.bars, self._steps = self._steps, [], []
        self._journal.add_bars(bars)
        send = self._sender.send
        for _, _, signals, positions in bars:
            for body in signals:
                send("signal", body)
            if positions:
                send("positions", positions)
        # ZeroMQ's own thread does the sending, and is often woken on this very core. Unless bars come so
        # fast that the next one would pay for the pause, let it go before the paper account.
        if monotonic_ns() - (self._progress.heard or 0) > _LEISURE:
            sleep(0)
        status, trading = self._status, self._trading
        status.last_bar = self._progress.last_bar = bars[-1][0].time
        self._progress.heard = monotonic_ns()
        status.weights, status.valid_until = trading.published.weights, trading.published.valid_until
        for (bar, _, _, _), (step, late) in zip(bars, steps, strict=True):
            for observer in self._observers:
                observer.on_bar(bar, step, late=late, recovering=False)

    def record(
        self,
        kind: EventKind,
        text: str,
        details: dict[str, Any] | None = None,
        attachment: bytes | None = None,
    ) -> None:
        """Apply an event, journal it, and only then publish. One without a text is not logged."""
        self.flush()
        status, trading = self._status, self._trading
        if isinstance(text, Notice):
            parts = {"code": text.code, "severity": text.severity.name.lower(), "fields": text.fields}
            details = parts | (details or {}) | ({"place": text.place} if text.place else {})
        event = Event(kind, str(text), details or {}, status.last_bar, time_ns(), attachment)
        positions = trading.apply(event)
        self._journal.add_event(event, positions)
        if positions:
            self._sender.send("positions", positions)
        status.halted = trading.why_halted
        status.weights, status.valid_until = trading.published.weights, trading.published.valid_until
        if text:
            log_event(kind, text, details)
            for observer in self._observers:
                observer.on_event(event._replace(attachment=None))  # They keep what they are shown.

    def report(self, notices: list[Report]) -> None:
        """Record them, which empties the list."""
        while notices:
            self.record(*notices.pop(0))
