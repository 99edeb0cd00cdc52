"""`tailedge block` and `tailedge unblock`."""

from typing import Annotated

import typer

from tailedge._cli.options import SetOption, StateArgument, control
from tailedge.errors import InputError

SymbolsArgument = Annotated[list[str], typer.Argument(metavar="SYMBOL...", help="As the feed spells them.")]


def block(config: StateArgument, symbols: SymbolsArgument, overrides: SetOption = None) -> None:
    """Flatten these symbols, and give no signals on them until `unblock`. The others trade on."""
    _change(config, overrides, symbols, block=True)


def unblock(config: StateArgument, symbols: SymbolsArgument, overrides: SetOption = None) -> None:
    """Let blocked symbols be traded again, from their next signal."""
    _change(config, overrides, symbols, block=False)


def _change(config: str, overrides: list[str] | None, symbols: list[str], *, block: bool) -> None:
    from tailedge.core.settings import suggest
    from tailedge.signals.live.store.blocks import change_blocks
    from tailedge.signals.live.store.journal import JournalReader

    service = control(config, overrides)
    state = service.state
    if (journal := JournalReader.find(state.journal)) is None:
        raise InputError(f"No service has run on {state.root}. Check live.state, or use risk.blocked.")
    with journal:
        known, last = journal.symbols(), journal.latest("block")
        # What the service took from risk.blocked holds while it runs, whatever the config says by now.
        fixed = set(last.details["symbols"]) - set(last.details["by_command"]) if last else set()
        if service.config:
            fixed = set(service.config.risk.blocked) | (fixed if state.is_in_use() else set())
        for symbol in symbols:
            # A mistyped name must not pass for a block.
            if symbol not in known:
                hint = suggest(symbol, known) or " For one that is still to come, use risk.blocked."
                raise InputError(f"The service has no symbol {symbol!r}, so nothing was changed.{hint}")
            if not block and symbol in fixed:
                raise InputError(f"risk.blocked names {symbol}. Remove it there, and restart the service.")
        blocked = change_blocks(state, journal, **{"add" if block else "remove": symbols})
    when = "at once" if state.is_in_use() else "when it is next started: it is NOT RUNNING now"
    names = ", ".join(sorted(blocked.union(fixed))) or "nothing"
    print(f"Blocked: {names}. The service on {state.root} follows {when}.")
