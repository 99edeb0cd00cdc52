"""The symbols that `tailedge block` has blocked. The command writes a file, and the service follows it."""

from collections.abc import Iterable

import msgspec
from filelock import FileLock

from tailedge.core.storage.atomic import replacing, when_free
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.live.store.state import StateFolder


def read_blocks(state: StateFolder) -> set[str] | None:
    """None if the file is missing or damaged."""
    try:
        return msgspec.json.decode(when_free(state.blocked.read_bytes), type=set[str])
    except (OSError, UnicodeError, msgspec.DecodeError):
        return None


def journalled_blocks(journal: JournalReader) -> set[str]:
    """The journal's copy, as of the last change that the service took up."""
    event = journal.latest("block")
    return set(event.details["by_command"]) if event else set()


def change_blocks(
    state: StateFolder, journal: JournalReader, *, add: Iterable[str] = (), remove: Iterable[str] = ()
) -> set[str]:
    """Rewrite the file, and return its symbols. One that cannot be read is rebuilt from the journal."""
    with FileLock(state.root / "blocked.lock"):
        if (symbols := read_blocks(state)) is None:
            symbols = journalled_blocks(journal)
            if state.blocked.exists():
                state.blocked.replace(state.aside() / state.blocked.name)
        symbols = symbols.union(add).difference(remove)
        with replacing(state.blocked) as scratch:
            scratch.write_bytes(msgspec.json.encode(sorted(symbols)))
    return symbols
