"""Damaged or missing state files: each is set aside, reported, and rebuilt if the journal has a copy."""

import json
import os
from contextlib import suppress
from pathlib import Path

from tailedge.core.notices import Doubt, Notice
from tailedge.core.storage.damage import DamagedError
from tailedge.errors import DataError
from tailedge.research.rules.rule_set import RuleSet
from tailedge.research.rules.store import RuleStore
from tailedge.signals.live.observer import Report
from tailedge.signals.live.store.journal import JournalReader, files_of
from tailedge.signals.live.store.journal_writer import Journal
from tailedge.signals.live.store.recording import day_files, file_name
from tailedge.signals.live.store.state import StateFolder


def mend_journal(state: StateFolder) -> None:
    """Leave a journal that opens, or none. Its loss is reported by the pause that follows."""
    try:
        with state.read_journal() as journal:
            missing = journal.last_bar() is None and bool(day_files(state.recording))
    except DamagedError:
        abandon_journal(state, "was damaged")
        return
    if missing:
        abandon_journal(state, "was missing")


def abandon_journal(state: StateFolder, fault: str) -> str:
    """Set the journal aside with its recording, so that the next start begins anew. Returns what to say."""
    place = state.aside()
    reason = (
        f"Paused, because {state.journal.name} {fault}, and with it any halt or loss that it held. What was "
        f"left is in {place}. Restore a backup; or add that folder's recording to data.path to keep its bars "
        "as history, and run `tailedge resume`."
    )
    # First, so that no crash can leave a new journal that trades as if nothing had been lost.
    state.pause_request.write_text(reason, encoding="utf-8")
    for path in (state.recording, *files_of(state.journal)):
        with suppress(FileNotFoundError):
            path.rename(place / path.name)
    return reason


def note_recording(state: StateFolder, journal: Journal, before: int) -> None:
    """Remember the files that are complete, so that a later start can tell if one has gone."""
    names = {path.name for path in day_files(state.recording) if path.name < file_name(before)}
    journal.set_fact("recorded", " ".join(sorted(names | _recorded(journal))))


def mend_recording(state: StateFolder, journal: JournalReader) -> list[Report]:
    """Looks only at each file's end, so that a long recording does not slow a start."""
    files, first = day_files(state.recording), journal.first_bar()
    notices = [
        set_day_aside(state, path, copied=first is not None and path.name >= file_name(first))
        for path in files
        if _end_of(path) != b"PAR1"
    ]
    missing = _recorded(journal) - {path.name for path in files}
    if missing and (names := sorted(missing - lost_days(journal))):
        message = Doubt(
            "missing recording", "{folder} lacks {files:3}. Fits and `verify` do without those bars."
        )(folder=state.recording, files=names)
        notices.append(Report("warning", message, {"lost": names}))
    return notices


def set_day_aside(state: StateFolder, path: Path, *, copied: bool = False) -> Report:
    moved = Doubt("damaged recording", "{place} is damaged, and has been moved to {to}. {outcome}")
    outcome = "It is written again from the journal." if copied else "Fits and `verify` do without its bars."
    notice = moved(str(path), to=_set_aside(state, path), outcome=outcome)
    return Report("warning", notice, None if copied else {"lost": [path.name]})


def lost_days(journal: JournalReader) -> set[str]:
    """The recording files that have been reported as damaged or missing."""
    return {name for event in journal.events(["warning"]) for name in event.details.get("lost", ())}


def mend_rules(state: StateFolder, journal: JournalReader) -> list[Report]:
    store, said = RuleStore(state.rules), []
    source, event = journal.fact("rules_source"), journal.latest("rules")
    in_force = event.details["id"] if event and source in ("pinned", "newest") else None
    try:
        store.index()
    except DamagedError:
        said.append(f"{store.index_path} {_moved(state, store.index_path)}.")
    if not store.index_path.exists() and (sets := _stored_sets(state, journal, in_force, said)):
        for rules in sets:
            store.add(rules)
        if source == "pinned" and in_force in {rules.id for rules in sets}:
            store.pin(in_force)
        current = store.index().current()
        said.append(f"The index of rule sets has been rebuilt, and {current and current.id} is in force.")
    index = store.index()
    for stored in index.sets:
        path = store.path(stored.id)
        in_use = stored in (index.current(), index.newest())  # Only those are read whole.
        if _is_json(path) if in_use else _end_of(path).rstrip().endswith(b"}"):
            continue
        fault = _moved(state, path) if path.exists() else "is missing"
        if copy := _journalled(journal, stored.id):
            store.write(copy)
            said.append(f"{path} {fault}. It has been written again from the journal.")
        else:
            store.remove(stored.id)
            said.append(f"{path} {fault}. The journal has no copy, so the set is no longer listed or pinned.")
    return [Report("warning", Notice.of(message, "rule store repaired")) for message in said]


def _stored_sets(
    state: StateFolder, journal: JournalReader, in_force: str | None, said: list[str]
) -> list[RuleSet]:
    """What an index should list, oldest first: the files that can be read, and the rules in force."""
    found: dict[str, RuleSet | None] = {}
    for path in sorted(state.rules.glob("[!_.]*.json"), key=lambda path: path.stat().st_mtime_ns):
        if _is_json(path):
            with suppress(DataError):  # Someone's own file, which no index would have named.
                found[path.stem] = RuleSet.load(path)
        else:
            said.append(f"{path} {_moved(state, path)}.")
            found[path.stem] = _journalled(journal, path.stem)
    if in_force:
        found[in_force] = found.pop(in_force, None) or _journalled(journal, in_force)
    sets = [rules for name, rules in found.items() if rules and rules.id == name]
    return sorted(sets, key=lambda rules: rules.train_end or 0)


def _journalled(journal: JournalReader, identifier: str) -> RuleSet | None:
    text = journal.rules_text(identifier)
    return RuleSet.from_json(text, "The journal's rule set") if text else None


def _recorded(journal: JournalReader) -> set[str]:
    pruned = event.details["until"] if (event := journal.latest("pruned")) else ""
    return {name for name in (journal.fact("recorded") or "").split() if name > pruned}


def _set_aside(state: StateFolder, path: Path) -> Path:
    return path.rename(state.aside() / path.name).parent


def _moved(state: StateFolder, path: Path) -> str:
    return f"was damaged, and has been moved to {_set_aside(state, path)}"


def _end_of(path: Path) -> bytes:
    with suppress(FileNotFoundError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
        return file.read()
    return b""


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return False
    return True
