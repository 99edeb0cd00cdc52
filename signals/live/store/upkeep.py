"""Backing up and pruning a state folder. Both work while the service runs."""

import shutil
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from time import time_ns

from tailedge.core.phrases import counted
from tailedge.core.storage.atomic import when_free
from tailedge.errors import InputError
from tailedge.research.rules.store import RuleStore
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import Event
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.journal import JournalReader, files_of
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.signals.live.store.recording import Recording, day_files, file_name, first_close, write_block
from tailedge.signals.live.store.state import StateFolder
from tailedge.strategies.build import needs_rules
from tailedge.wire.clock import is_future


def back_up(state: StateFolder, destination: Path) -> int | None:
    """Write a state folder as of one bar, and return that bar's close. It appears whole or not at all."""
    if destination.exists() or destination.is_symlink():
        raise InputError(
            f"{destination} exists already, and is left alone. Name a new folder for the backup."
        )
    if destination.resolve().is_relative_to(state.root.resolve()):
        raise InputError(f"{destination} lies inside the state folder. Name a place outside {state.root}.")
    with state.require_journal("to copy") as journal, state.in_upkeep():
        destination.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=f".{destination.name}.", dir=destination.parent) as scratch:
            copy = StateFolder(Path(scratch) / "state")
            copy.create()
            # The journal first: every file that it relies on was complete before it did.
            journal.copy_to(copy.journal)
            with JournalReader(copy.journal) as copied:
                _copy_recording(state, copy, copied)
                last_bar = copied.last_bar()
            for path in files_of(copy.journal)[1:]:
                path.unlink(missing_ok=True)  # Reading made them, and they hold nothing.
            _copy_rules(RuleStore(state.rules), RuleStore(copy.rules))
            for path in filter(Path.is_file, state.root.iterdir()):
                if path.suffix != ".lock" and not path.name.startswith((".", state.journal.name)):
                    with suppress(FileNotFoundError):  # A pause has just ended.
                        shutil.copy2(path, copy.root)
            when_free(lambda: copy.root.rename(destination))
    return last_bar


def prune(setup: Setup, keep: int, *, dry_run: bool = False) -> tuple[list[Path], float]:
    """Delete what the state holds of the trading days before the last `keep`, not counting the newest.

    Returns the recording's files of those days, and their megabytes.
    """
    state = setup.state
    if keep < setup.train and needs_rules(setup.strategy):
        raise InputError(
            f"A refit needs {setup.train} trading days, and --keep would leave {keep}. Keep more, or lower "
            "refit.train."
        )
    with state.require_journal("to prune") as reader, state.in_upkeep():
        market, now = Market.of(reader), time_ns()
        # A day from the future must not take the place of one that is to be kept.
        files = [path for path in day_files(state.recording) if not is_future(first_close(path), now)]
        old = files[: max(len(files) - keep - 1, 0)]
        if market is None or not old:
            return [], 0.0
        base = next(reader.checkpoints(after_day=market.day_number(first_close(old[-1]))), None)
        if base is None:
            raise InputError(
                f"{state.root} has no checkpoint since {old[-1].name}, so a restart and `verify` still need "
                "those days. Run `tailedge live` on it first. A strategy of your own needs on_save and "
                "on_load."
            )
        megabytes = sum(path.stat().st_size for path in old) / 1e6
        if not dry_run:
            message = f"Pruned {counted(len(old), 'trading day')}, up to {old[-1].name}."
            with Journal(state.journal) as journal:
                # The event comes first, so that a pruning which is cut short does not look like a loss.
                event = Event("pruned", message, {"until": old[-1].name}, journal.last_bar(), time_ns())
                journal.add_event(event)
                journal.drop_before(first_close(files[len(old)]), base)
            for path in old:
                when_free(path.unlink)
        return old, megabytes


def _copy_recording(state: StateFolder, copy: StateFolder, journal: JournalReader) -> None:
    if (market := Market.of(journal)) is None:
        return
    recording = Recording(state.recording, journal, market)
    copy.recording.mkdir()
    for path in recording.files:
        shutil.copy2(path, copy.recording)
    # The newest files may have moved on since, so they are written from the journal's copy.
    if (bars := recording.tail()) is not None:
        for start, stop in pairwise(bars.day_starts.tolist()):
            write_block(bars.rows(start, stop), copy.recording / file_name(int(bars.times[start])))


def _copy_rules(store: RuleStore, copy: RuleStore) -> None:
    if store.index_path.exists():
        copy.folder.mkdir()
        shutil.copy2(store.index_path, copy.index_path)
        for stored in copy.index().sets:
            shutil.copy2(store.path(stored.id), copy.folder)
