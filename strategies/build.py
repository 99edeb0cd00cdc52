"""From the name in a config to a strategy object."""

import copy
import importlib
import inspect
import sys
from pathlib import Path
from typing import Any

from tailedge.core.settings import suggest
from tailedge.errors import ConfigError, InputError
from tailedge.strategies.expected_gain import ExpectedGain
from tailedge.strategies.linear import LinearLeadLag
from tailedge.strategies.protocol import Strategy
from tailedge.strategies.settings import BUILT_IN, EXPECTED_GAIN, LINEAR, StrategySettings
from tailedge.strategies.tail_pairs import TailPairs

_added_folders: set[Path] = set()


def build_strategy(settings: StrategySettings) -> Strategy:
    """A new strategy, with no memory of any bar."""
    if settings.name in BUILT_IN:
        if settings.params:
            raise ConfigError(
                f"strategy.params: {settings.name} takes none. Remove them, or name your own class."
            )
        if settings.name == EXPECTED_GAIN:
            return ExpectedGain(settings.caution)
        return LinearLeadLag() if settings.name == LINEAR else TailPairs(settings.sizing)
    kind = _find_class(settings)
    if settings._given is not None and settings._given is not kind:
        return _copy(settings._given)
    try:
        inspect.signature(kind).bind(**settings.params)
    except TypeError as error:
        raise ConfigError(
            f"strategy.params do not fit {settings.name}{inspect.signature(kind)}: {error}. "
            "Give exactly the arguments that it takes."
        ) from None
    return kind(**settings.params)


def with_object(settings: StrategySettings, given: Strategy | type[Strategy]) -> StrategySettings:
    """The settings with a class or an object in place of the strategy that they name."""
    kind = given if isinstance(given, type) else type(given)
    if not callable(getattr(kind, "on_bar", None)):
        raise InputError(f"strategy is a {kind.__name__}, which has no on_bar method. Add on_bar(self, bar).")
    settings = settings.model_copy(update={"name": f"{kind.__module__}:{kind.__name__}"})
    settings._given = given if given is kind else _copy(given)
    return settings


def _copy(given: Any) -> Strategy:
    """Each run starts from the object as it was given, so that none remembers a later bar."""
    try:
        strategy: Strategy = copy.deepcopy(given)
    except (TypeError, copy.Error) as error:
        raise InputError(f"strategy cannot be copied ({error}). Give its class in its place.") from None
    return strategy


def needs_rules(settings: StrategySettings) -> bool:
    """Whether rule sets must be fitted for this strategy."""
    return settings.name in BUILT_IN or bool(settings.hedge) or hasattr(_find_class(settings), "on_rules")


def _find_class(settings: StrategySettings) -> type[Strategy]:
    if (given := settings._given) is not None:
        return given if isinstance(given, type) else type(given)
    module_name, _, class_name = settings.name.partition(":")
    # Last on the path, so that a file beside the config cannot stand in for an installed package.
    if str(settings.folder) not in sys.path:
        sys.path.append(str(settings.folder))
        _added_folders.add(settings.folder)
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"strategy.name: {settings.name} needs the module {error.name}, which was not found. "
            "Put it beside the config, or install it."
        ) from None
    except SyntaxError as error:
        raise ConfigError(
            f"{error.filename}, line {error.lineno}: {error.msg}. Mend the strategy's code."
        ) from None
    _refuse_namesake(settings, getattr(module, "__file__", None))
    kind = getattr(module, class_name, None)
    if not isinstance(kind, type):
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        hint = suggest(class_name, classes) or " Name a class that it defines."
        raise ConfigError(f"strategy.name: {module.__file__} has no class {class_name}.{hint}")
    if not callable(getattr(kind, "on_bar", None)):
        raise ConfigError(f"strategy.name: {settings.name} has no on_bar method. Add on_bar(self, bar).")
    return kind


def _refuse_namesake(settings: StrategySettings, imported: str | None) -> None:
    """Python keeps one module of each name, so a second config would silently run the first one's code."""
    if imported is None:
        return
    module = Path(*settings.name.partition(":")[0].split("."))
    for name in (module.with_suffix(".py"), module / "__init__.py"):
        own, others = settings.folder / name, [folder / name for folder in _added_folders]
        if Path(imported) in others and own.is_file() and own.resolve() != Path(imported).resolve():
            raise ConfigError(
                f"strategy.name: {own} cannot be used, because this process has already found {imported} "
                "under that name. Rename one of them, or run each in a process of its own."
            )
