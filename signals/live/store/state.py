"""The folder that `live.state` names, and the lock that keeps it to one service."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from filelock import BaseFileLock, FileLock, Timeout

from tailedge.core.storage.atomic import replacing, when_free
from tailedge.errors import DataError, InputError
from tailedge.research.rules.store import RuleStore
from tailedge.signals.live.store.journal import JournalReader, find_journal


@dataclass(frozen=True)
class StateFolder:
    root: Path

    @property
    def journal(self) -> Path:
        return self.root / "journal.sqlite"

    @property
    def recording(self) -> Path:
        return self.root / "recording"

    @property
    def rules(self) -> Path:
        return self.root / "rules"

    @property
    def pause_request(self) -> Path:
        """Trading is paused while this file exists."""
        return self.root / "paused"

    @property
    def blocked(self) -> Path:
        """The symbols that `tailedge block` has named. The command writes it, and the service follows it."""
        return self.root / "blocked.json"

    @property
    def has_run(self) -> bool:
        return self.journal.exists() or self.recording.exists()

    @property
    def has_rules(self) -> bool:
        return RuleStore(self.rules).index_path.exists()

    def read_journal(self) -> JournalReader:
        return find_journal(self.journal)

    def require_journal(self, purpose: str, otherwise: str = "run `tailedge live`") -> JournalReader:
        if not (journal := self.read_journal()).exists:
            raise DataError(
                f"No service has run on {self.root}, so there is no journal {purpose}. Check live.state, or "
                f"{otherwise}."
            )
        return journal

    def why_paused(self) -> str:
        """Empty unless a pause is asked for. The service writes its own reason when it pauses itself."""
        try:
            reason = self.pause_request.read_text(encoding="utf-8", errors="replace").strip()
        except FileNotFoundError:
            return ""
        except OSError:
            reason = ""
        return reason or "Paused by hand: all positions are flat until `tailedge resume`."

    def read_blocks(self) -> set[str] | None:
        """None if the file is missing or damaged."""
        try:
            return msgspec.json.decode(when_free(self.blocked.read_bytes), type=set[str])
        except (OSError, UnicodeError, msgspec.DecodeError):
            return None

    def change_blocks(
        self, journal: JournalReader, *, add: Iterable[str] = (), remove: Iterable[str] = ()
    ) -> set[str]:
        """Rewrite the file, and return its symbols. One that cannot be read is rebuilt from the journal."""
        with FileLock(self.root / "blocked.lock"):
            if (symbols := self.read_blocks()) is None:
                symbols = journal.blocks("by_command")
                if self.blocked.exists():
                    self.blocked.replace(self.aside() / self.blocked.name)
            symbols = symbols.union(add).difference(remove)
            with replacing(self.blocked) as scratch:
                scratch.write_bytes(msgspec.json.encode(sorted(symbols)))
        return symbols

    def aside(self) -> Path:
        """A new folder for damaged files, which are never deleted."""
        folder = self.root / "set-aside" / f"{datetime.now(UTC):%Y-%m-%d_%H%M%S.%fZ}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def create(self) -> None:
        try:
            self.root.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"live.state: {self.root} cannot be made a folder ({error.strerror}). Name one that you "
                "may write to."
            ) from None

    def is_in_use(self) -> bool:
        return _is_held(self.root / "live.lock")

    def ignores_store(self) -> bool:
        """Whether the service that runs now takes no rules from the store."""
        return _is_held(self.root / "own-rules.lock")

    def ignoring_store(self) -> BaseFileLock:
        """The lock that such a service holds. Unlike a note in the journal, it ends with the process."""
        return FileLock(self.root / "own-rules.lock")

    def in_upkeep(self) -> BaseFileLock:
        """One at a time, lest a pruning take files from under a backup."""
        return FileLock(self.root / "upkeep.lock")

    def locked(self) -> AbstractContextManager[object]:
        """Hold the folder. The system lets go of the lock when the process ends, however it ends."""
        self.create()
        try:
            # The wait covers a restart that comes while the old process is still being torn down.
            return FileLock(self.root / "live.lock").acquire(timeout=1)
        except Timeout:
            raise InputError(
                f"Another `tailedge live` is already running on {self.root}. Stop it, or give this one "
                "its own live.state."
            ) from None


def _is_held(lock: Path) -> bool:
    if not lock.exists():  # Trying the lock would make its folder.
        return False
    try:
        with FileLock(lock, timeout=0):
            return False
    except Timeout:
        return True
