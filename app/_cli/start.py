"""What `backtest` and `fit` start from: a config, or data files for which one is chosen and saved."""

import shlex
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tailedge._config.choose import Choice, choose, names_data
from tailedge._config.load import bundled_configs, config_of_files, files_read, load_config, shown_override
from tailedge._config.model import Config
from tailedge._config.starter import save_choices
from tailedge._inputs import checked, fit_inputs, resolve_inputs
from tailedge._reports.screen import Screen
from tailedge._terminal import progress_bars, warn
from tailedge.core.bars import Bars
from tailedge.core.phrases import counted
from tailedge.core.storage.outputs import Output
from tailedge.errors import DataError
from tailedge.feeds.files.search import find_sources


@dataclass(frozen=True, eq=False)
class Start:
    """The command's arguments, and the screen on which it will answer."""

    sources: list[str]
    overrides: list[str]
    screen: Screen

    def output(self, kind: str, rules: Path | None = None) -> Output:
        return Output(self.screen.folder, kind, files_read(self._config or self._stated, rules))

    def for_backtest(self, *, given_rules: bool, final: bool) -> tuple[Config, Bars]:
        if not (config := self._config):
            choice = self._choose()
            if not given_rules and not any(
                text.lstrip().startswith("walk_forward") for text in self.overrides
            ):
                self._require_days(choice)
            config, bars = self._accept(choice, windows=not given_rules)
            if not final:
                return config, bars
        with progress_bars() as progress:
            return resolve_inputs(config, None, progress, whole=final)

    def for_fit(self, *, here: bool) -> tuple[Config, Bars | None]:
        """Unless they are needed `here`, the bars may be left for a cluster's workers to read."""
        if config := self._config:
            with progress_bars() as progress:
                return (resolve_inputs if here else fit_inputs)(config, None, progress)
        return self._accept(self._choose(), windows=False)

    @cached_property
    def _config(self) -> Config | None:
        first, *others = self.sources
        if others or names_data(first):
            return None
        if first in bundled_configs() and Path(first).is_dir() and not Path(first, "summary.json").exists():
            warn([f"{first} is the bundled config. For the folder of that name, write ./{first}"])
        config = load_config(first, self.overrides)
        self.screen.config = self._arguments()
        return config

    @cached_property
    def _stated(self) -> Config:
        return config_of_files(self.sources, self.overrides)

    def _arguments(self) -> str:
        shown = map(shown_override, self.overrides)
        return shlex.join([*self.sources, *(word for text in shown for word in ("--set", text))])

    def _choose(self) -> Choice:
        # The reader's errors name settings, and this user has no config to put them in.
        find_sources(list(map(Path, self._stated.data.path)), "the path")
        try:
            with progress_bars() as progress:
                return choose(self.sources, self.overrides, progress=progress)
        except DataError as error:
            raise DataError(f"{error}\nWith no config, give any setting as --set data.KEY=VALUE.") from None

    def _require_days(self, choice: Choice) -> None:
        least, days = choice.config.verdict.min_days, choice.bars.days
        if choice.days <= least:
            span = " to ".join(dict.fromkeys(map(str, days[[0, -1]])))
            raise DataError(
                f"Too little data for a verdict: these files hold {counted(choice.days, 'trading day')}, "
                f"{span}. A backtest needs {least} to trade and at least 1 before them to "
                "train on; 40 in all is a fair start.\nAdd days, or test these without trading:\n"
                f"  tailedge fit {self._arguments() if len(self.sources) < 4 else '...'}"
            )

    def _accept(self, choice: Choice, *, windows: bool) -> tuple[Config, Bars]:
        bars = checked(choice.bars, choice.config)
        try:
            self.screen.config = str(save_choices(choice.text))
            saved = f"Saved as {self.screen.config}: edit it, and give it in place of the data next time."
        except OSError as error:
            self.screen.config = shlex.quote(str(self.screen.folder / "resolved-config.yaml"))
            saved = f"No config can be saved here ({error.strerror}). Copy {self.screen.config} to edit."
        self.screen.introduce([*choice.lines(windows=windows), saved])
        return choice.config, bars
