"""What the commands that steer or read a service start from: its state folder, however bad the config."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from tailedge._config.document import Document, Key, dotted
from tailedge._config.load import assign_text, bundled_configs, load_config, open_document
from tailedge._config.model import Config
from tailedge._terminal import warn
from tailedge.core.settings import expand_home
from tailedge.errors import ConfigError, InputError
from tailedge.signals.live.settings import LiveSettings
from tailedge.signals.live.store.journal import JournalReader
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

    def used_state(self, outcome: str = "nothing was changed") -> StateFolder:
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
        event = None
        if journal := JournalReader.find(self.state.journal):
            with journal:
                event = journal.latest("settings")
        values = event.details["strategy"] if event else {}
        return StrategySettings.model_validate(values, context={"folder": self._folder})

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
