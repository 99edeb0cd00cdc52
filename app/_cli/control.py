"""Steering or reading a service through its state folder, however bad its config."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from tailedge._config.document import Document, Key, dotted
from tailedge._config.load import assign_text, bundled_configs, load_config, open_document
from tailedge._config.model import Config
from tailedge._terminal import warn
from tailedge.core.settings import expand_home, suggest
from tailedge.core.time import format_time
from tailedge.errors import ConfigError, InputError
from tailedge.feeds.settings import DataSettings
from tailedge.signals.live.observer import LIMIT_ENDS
from tailedge.signals.live.settings import LiveSettings
from tailedge.signals.live.store.state import StateFolder
from tailedge.strategies.settings import StrategySettings


@dataclass(frozen=True)
class Control:
    """`source` is a config, or the state folder itself."""

    source: str
    overrides: list[str]

    @cached_property
    def state(self) -> StateFolder:
        """Of the config, only `live.state` is read."""
        if self._names_folder:
            return StateFolder(expand_home(self.source).absolute())
        try:
            if any(text.partition("=")[0].strip() == "live.state" for text in self.overrides):
                document, folder = Document(self.source, {}), self._folder
            else:
                document, folder = open_document(self.source)
            for text in self.overrides:
                assign_text(document, text)
            return StateFolder(folder / expand_home(_stated_folder(document)))
        except ConfigError as error:
            raise ConfigError(
                f"{error}\nOr name the state folder itself in place of the config, as in `tailedge pause "
                f"{self._folder / 'state'}`."
            ) from None

    def used_state(self, outcome: str) -> StateFolder:
        """A mistyped folder must not pass for a service's."""
        if not self.state.has_run:
            raise InputError(f"No service has run on {self.state.root}, so {outcome}. Check live.state.")
        return self.state

    @cached_property
    def config(self) -> Config | None:
        """The rest of the config, if there is one that can be used."""
        try:
            return None if self._names_folder else load_config(self.source, self.overrides)
        except ConfigError as error:
            warn([f"The service could not start again on this config. {error}"])
            return None

    @cached_property
    def strategy(self) -> StrategySettings:
        """The config's, or else the one that the service last ran."""
        if self.config:
            return self.config.strategy
        with self.state.read_journal() as journal:
            event = journal.latest("settings")
        values = event.details["strategy"] if event else {}
        return StrategySettings.model_validate(values, context={"folder": self._folder})

    @property
    def data(self) -> DataSettings | None:
        return self.config.data if self.config else None

    def pause(self) -> None:
        state = self.used_state("none was paused")
        state.pause_request.touch()
        print(f"Paused until `tailedge resume`. The service on {state.root} flattens {self._when}.")

    def resume(self) -> None:
        state = self.used_state("none was resumed")
        paused = state.pause_request.exists()
        state.pause_request.unlink(missing_ok=True)
        print("Resumed." if paused else f"The service on {state.root} was not paused.")
        with state.read_journal() as journal:
            for halt in (*LIMIT_ENDS.items(), ("ruin", "execution", "settings")):
                if event := journal.unended(*halt):
                    print(f"It is still halted, since {format_time(event.after or 0)}: {event.message}")

    def change_blocks(self, *, add: Sequence[str] = (), remove: Sequence[str] = ()) -> None:
        state = self.state
        with state.require_journal("to name its symbols", "use risk.blocked") as journal:
            # What the service took from risk.blocked holds while it runs, whatever the config says by now.
            known, fixed = journal.symbols(), journal.blocks("symbols") - journal.blocks("by_command")
            if self.config:
                fixed = set(self.config.risk.blocked) | (fixed if state.is_in_use() else set())
            for symbol in (*add, *remove):
                # A mistyped name must not pass for a block.
                if symbol not in known:
                    hint = suggest(symbol, known) or " For one that is still to come, use risk.blocked."
                    raise InputError(f"The service has no symbol {symbol!r}, so nothing was changed.{hint}")
                if remove and symbol in fixed:
                    raise InputError(
                        f"risk.blocked names {symbol}. Remove it there, and restart the service."
                    )
            blocked = state.change_blocks(journal, add=add, remove=remove)
        names = ", ".join(sorted(blocked | fixed)) or "nothing"
        print(f"Blocked: {names}. The service on {state.root} follows {self._when}.")

    @property
    def _when(self) -> str:
        return "at once" if self.state.is_in_use() else "when it is next started: it is NOT RUNNING now"

    @property
    def _names_folder(self) -> bool:
        path = expand_home(self.source)
        return path.is_dir() and (self.source not in bundled_configs() or StateFolder(path).has_run)

    @property
    def _folder(self) -> Path:
        return expand_home(self.source).absolute().parent


def _stated_folder(document: Document) -> str:
    """No other folder stands in for one whose key is misspelt or misplaced: it may be another service's."""
    live = document.values.get("live") or {}
    state = live.get("state") if isinstance(live, dict) else None
    doubtful: list[Key] = [] if isinstance(live, dict) and isinstance(state, str | None) else [("live",)]
    for key, place in document.places.items():
        near = key[:-1] == ("live",) and get_close_matches("state", [str(key[-1])], cutoff=0.8)
        meant = near or (len(key) in (1, 2) and key[-1] in ("state", "live.state"))
        if meant and key != ("live", "state") and (state is None or place.startswith("--set")):
            doubtful.append(key)
    if doubtful:
        raise ConfigError(
            f"{document.place(doubtful[0])}: {dotted(doubtful[0])} leaves the state folder in doubt. Give "
            "it as live.state."
        )
    return str(state or LiveSettings.model_fields["state"].default)
