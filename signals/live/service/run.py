"""Runs the live service: locks its state folder, starts it, and words the errors of a full disk."""

import errno
import gc
import shutil
import sqlite3
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from tailedge.errors import InputError, TailedgeError
from tailedge.execution.guards.price_check import refuse_untradable
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.observer import Observer
from tailedge.signals.live.service._outlet import Outlet
from tailedge.signals.live.service._service import Service
from tailedge.signals.live.service._startup import Startup, prepare
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store._repair import abandon_journal, mend_journal
from tailedge.signals.live.store.journal import DamagedJournalError, is_damage
from tailedge.signals.live.store.state import StateFolder
from tailedge.strategies.build import needs_rules

_NO_ROOM = {getattr(errno, name, None) for name in ("ENOSPC", "EDQUOT", "EFBIG", "EIO", "EROFS")}


def run_service(
    setup: Setup,
    *,
    rules: RuleSet | None = None,
    observers: Sequence[Observer] = (),
    stopped: Callable[[], bool],
    until_end: bool = False,
) -> None:
    """Run until `stopped` says so, or with `until_end` until a replay has ended.

    With `rules` nothing is fitted, and the store is left alone.
    """
    if rules and not needs_rules(setup.strategy):
        raise InputError(f"{setup.strategy.name} has no on_rules method, so it takes no rules. Drop --rules.")
    refuse_untradable(rules.targets if rules else (), setup.execution)
    state = setup.state
    with _disk_errors(state), state.locked(), _journal_damage(state), ExitStack() as stack:
        if rules:
            stack.enter_context(state.ignoring_store())
        startup, outlet = _open(setup, rules, stack)
        if not needs_rules(setup.strategy):
            stack.enter_context(state.ignoring_store())
        service = Service(setup, startup, outlet, stack, fixed=rules, observers=observers, stopped=stopped)
        for observer in observers:
            stack.enter_context(closing(observer))
            observer.start(service.status, service.paper)
        service.start(startup)
        del startup  # It holds the history, which a service that runs for weeks should not.
        with _short_pauses():
            service.run(until_end=until_end)
        service.finish()


def _open(setup: Setup, rules: RuleSet | None, stack: ExitStack) -> tuple[Startup, Outlet]:
    """A state that has run may have consumers, and a pause must reach them before the history is read."""
    mend_journal(setup.state)
    with setup.state.read_journal() as earlier:
        if not earlier.exists:
            return prepare(setup, earlier, rules), Outlet(setup, stack)
        outlet = Outlet(setup, stack)
        with outlet.standing_by():
            return prepare(setup, earlier, rules), outlet


@contextmanager
def _journal_damage(state: StateFolder) -> Iterator[None]:
    """Damage deep in the file shows only when it is reached. Left in place, it would stop every start."""
    try:
        yield
    except (DamagedJournalError, sqlite3.DatabaseError) as error:
        if isinstance(error, sqlite3.DatabaseError) and not is_damage(error):
            raise
        raise TailedgeError(f"{abandon_journal(state, 'was damaged')} Start the service again.") from None


@contextmanager
def _short_pauses() -> Iterator[None]:
    """Keep a bar from waiting on the collector's walk over all that is imported, or on another thread."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


@contextmanager
def _disk_errors(state: StateFolder) -> Iterator[None]:
    try:
        yield
    except (sqlite3.OperationalError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_ROOM:
            raise
        free = shutil.disk_usage(state.root).free / 1e6 if state.root.exists() else 0
        raise TailedgeError(
            f"Cannot write to {state.root} ({error}); its disk has {free:,.0f} MB free. The journal has "
            "every signal that was published. If the disk is full, make room; then start the service again."
        ) from None
