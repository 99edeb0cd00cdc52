"""The way out to consumers: the journal, the socket that replays from it, and going flat in an emergency."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from time import time_ns

from tailedge.core.storage.atomic import replacing
from tailedge.errors import DataError
from tailedge.signals.live.observer import Event, log_event
from tailedge.signals.live.service._target import positions_body
from tailedge.signals.live.service._trading import last_published
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.checkpoint import Published
from tailedge.signals.live.store.journal import JournalReader, files_of, log_of
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.wire.sender import Sender

# Signals are small, and in a replay they come faster than a plain listener reads them.
_LISTENER_QUEUE = 100_000
_WATCH_SECONDS = 0.1


class Outlet:
    """Opens the journal and binds the socket. Both close with `stack`."""

    def __init__(self, setup: Setup, stack: ExitStack) -> None:
        self._state = state = setup.state
        self._evidence = setup.evidence.label
        self._rescued = state.journal.with_name(f"{state.journal.name}.rescued")
        stack.callback(self._put_back)  # Last, once SQLite has let go of the files.
        self.journal = stack.enter_context(Journal(state.journal, fsync=setup.live.fsync))
        reader = stack.enter_context(JournalReader(state.journal))
        sender = Sender(
            setup.live.signals,
            {topic: _TopicHistory(reader, topic) for topic in ("signal", "positions")},
            stream=reader.fact("stream"),
            security=setup.live.security,
            replay_port=setup.live.replay_port,
            queue=_LISTENER_QUEUE,
            state="recovering",
        )
        self.sender = stack.enter_context(sender)
        self._went_flat, self._files = False, self._identify()
        stack.enter_context(self._flat_on_error())

    def journal_fault(self) -> str:
        """SQLite goes on writing to a file that has been deleted or replaced, and says nothing."""
        if self._identify() == self._files:
            return ""
        return f"{self._state.journal} was deleted or replaced while the service ran, so the service stops."

    @contextmanager
    def standing_by(self) -> Iterator[None]:
        """While the block reads history or replays bars, go flat at once on a pause or an expiry.

        The block must not write to the journal. It finds there what was published meanwhile.
        """
        done = threading.Event()
        thread = threading.Thread(target=self._stand_by, args=(done,), name="standby")
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _stand_by(self, done: threading.Event) -> None:
        self.sender.admit_waiting()
        if self._went_flat:
            return
        # The service's own thread meets the same trouble with the journal, and reports it.
        with suppress(sqlite3.Error, DataError), Journal(self._state.journal) as journal:
            published = last_published(journal)
            lapses = published.valid_until if published.weights and journal.fact("real_time") else None
            while not (paused := self._state.pause_request.exists()):
                if lapses is not None and time_ns() >= lapses:
                    break
                if done.wait(_WATCH_SECONDS):
                    return
            cause = "Paused by hand" if paused else "The target has expired"
            self._go_flat(journal, f"{cause} while the service starts, so all positions are flat.")

    @contextmanager
    def _flat_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            held = True
            with suppress(sqlite3.Error, DataError):
                held = bool(last_published(self.journal).weights)
            if held:
                self._go_flat(self.journal, "The service has failed, so all positions are flat.")
            # Whoever deleted the whole folder meant to begin anew.
            if self._state.root.exists() and not self._state.journal.exists():
                with suppress(sqlite3.Error, DataError), replacing(self._rescued) as scratch:
                    self.journal.copy_to(scratch)
            raise

    def _put_back(self) -> None:
        """A deleted journal was still open, and so could be copied. The copy takes its place."""
        if self._rescued.exists() and not self._state.journal.exists():
            for path in files_of(self._state.journal):
                path.unlink(missing_ok=True)
            self._rescued.rename(self._state.journal)
            log_event("warning", f"{self._state.journal} has been written again from the copy that was open.")

    def _identify(self) -> list[int]:
        paths = self._state.journal, log_of(self._state.journal)
        try:
            return [path.stat().st_ino for path in paths]
        except FileNotFoundError:
            return []

    def _go_flat(self, journal: Journal, message: str) -> None:
        """Publish a flat target even if the journal cannot take it. The holds stay, for the next start."""
        now, label = time_ns(), self._evidence
        body = positions_body(now, {}, flat := Published({}, now), label)
        with suppress(sqlite3.Error, DataError):
            body = positions_body(now, last_published(journal).weights, flat, label)
            journal.add_event(Event("flat", message, {"evidence": label}, journal.last_bar(), now), body)
        self.sender.send("positions", body)
        self._went_flat = True
        log_event("flat", message)


class _TopicHistory:
    """One topic of the journal, as the source from which the sender replays."""

    def __init__(self, reader: JournalReader, topic: str) -> None:
        self._reader, self._topic = reader, topic

    def span(self) -> tuple[int, int]:
        return self._reader.first_seq(self._topic), self._reader.last_seq(self._topic)

    def read(self, first: int, count: int) -> list[tuple[str, bytes]]:
        bodies = self._reader.messages(self._topic, first, count)
        # A pruning may have taken `first` meanwhile, and these would then go out under wrong numbers.
        return [(self._topic, body) for body in bodies] if self.span()[0] <= first else []
