"""What the service works out before its first bar: the market, the columns and the engine's settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from time import time_ns
from typing import Any

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import Calendar
from tailedge.core.calendars.resolve import calendar_from_json
from tailedge.core.notices import Doubt
from tailedge.core.time import SECOND, format_duration, format_time, nanoseconds
from tailedge.errors import ConfigError, DataError
from tailedge.feeds.entries import stated_calendar, stated_hours
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.live.evidence import Evidence
from tailedge.signals.live.market import Market
from tailedge.signals.live.observer import Report
from tailedge.signals.live.refit._history import check_bar, has_files, read_history
from tailedge.signals.live.refit.choice import check_rules
from tailedge.signals.live.service._feed_check import NOTICE
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store._repair import mend_recording, mend_rules
from tailedge.signals.live.store.journal import JournalReader
from tailedge.signals.training.rule_check import outdated_gains, why_unsuited
from tailedge.strategies.build import build_strategy, needs_rules
from tailedge.strategies.settings import StrategySettings

_EARLY = 5 * SECOND
_NO_HISTORY = Doubt(
    "no history",
    "Without history the market is taken to be always open. If it has breaks, set data.calendar, or signals "
    "will be held across them.",
)


@dataclass(frozen=True)
class Startup:
    market: Market
    symbols: tuple[str, ...]
    expected: set[str]
    """The symbols of the history and of given rules."""
    history: Bars | None
    settings: dict[str, Any]
    """The details of a `settings` event: all that an engine is built from."""
    changed: list[str]
    """The keys in which they differ from those of the journal's engine."""
    notices: tuple[Report, ...]


def prepare(setup: Setup, journal: JournalReader, fixed: RuleSet | None) -> Startup:
    """Mends the state's other files, and raises for anything that could not be run. Journals nothing."""
    build_strategy(setup.strategy)
    recorded = Market.of(journal)
    repairs = mend_recording(setup.state, journal)
    if fixed is None and needs_rules(setup.strategy):
        repairs += mend_rules(setup.state, journal)
    warnings: list[str] = []
    try:
        history = read_history(setup)
    except DataError as error:
        if recorded is None:
            raise
        # Open positions matter more than a history that only the next refit needs.
        history = None
        warnings.append(Doubt("unreadable history", "{error} Until then no refit can succeed.")(error=error))

    expected = {*(history.symbols if history is not None else ()), *(fixed.symbols if fixed else ())}
    symbols = tuple(dict.fromkeys([*journal.symbols(), *sorted(expected)]))
    bar = _bar_size(setup, history, recorded, fixed)
    hours = stated_hours(setup.data)
    last = journal.latest("settings")
    same_hours = last is not None and last.details["hours"] == hours
    calendar = _calendar(setup, history, symbols, recorded.calendar if recorded and same_hours else None)
    simulated = any(source.simulated for source in (history, recorded) if source is not None)
    market = Market(bar, calendar, simulated)
    if fixed:
        check_rules(fixed, market)
        if reason := why_unsuited(fixed, setup.strategy):
            raise DataError(reason)
        warnings += filter(None, [outdated_gains(fixed, setup.strategy, setup.execution)])
    if recorded is None:
        warnings += _history_warnings(setup, history, calendar)
    if not market.simulated:
        warnings += calendar.warnings(symbols, time_ns(), time_ns() + NOTICE)
    settings = {
        "bar": format_duration(bar),
        "calendar": calendar.to_json(),
        "hours": hours,
        "strategy": _engine_part(setup.strategy),
        "delay": setup.execution.bars_to_fill,
    }
    then, now = _meaning(last.details if last else settings), _meaning(settings)
    changed = [key for key in now if now[key] != then[key]]
    notices = [*repairs, *(Report("warning", warning) for warning in warnings)]
    return Startup(market, symbols, expected, history, settings, changed, tuple(notices))


def start_notice(setup: Setup, market: Market, address: str, last_bar: int | None) -> Report:
    """The `start` event. Its details are those of the `Expiry`."""
    zone = market.calendar.timezone
    resumed = "" if last_bar is None else f" Resuming after {format_time(last_bar, zone)}."
    message = (
        f"Listening to {setup.live.feed} for {'simulated ' * market.simulated}{format_duration(market.bar)} "
        f"bars ({market.calendar.name}), and publishing on {address}.{resumed}"
    )
    grace = min(nanoseconds(setup.live.deadline) + SECOND, nanoseconds(market.bar))
    return Report("start", message, {"grace": grace, "early": min(_EARLY, nanoseconds(market.bar) // 2)})


def evidence_notice(evidence: Evidence) -> Report:
    label, message = evidence.label, f"Evidence: {evidence.label.upper()}. {evidence.text}"
    if label not in ("edge", "untested"):
        message += " Signals and paper trading go on, but a Follower stays flat unless it accepts this label."
    return Report("evidence", message, {"label": label, "good": label == "edge"})


def _engine_part(strategy: StrategySettings) -> dict[str, Any]:
    """Without what concerns only fits, and without the folder, so that a state may be moved.

    The engine holds for one bar where nothing says otherwise. A stated hold reaches it through its rules too.
    """
    for_fits = {"folder", "trigger_quantile", "cost_aware", "lags"}
    return strategy.model_dump(mode="json", exclude=for_fits) | {"hold": strategy.hold or 1}


def _meaning(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Read and spelled again, so that a key which a later version adds is no change of settings."""
    strategy = _engine_part(StrategySettings.model_validate(settings["strategy"]))
    calendar = calendar_from_json(settings["calendar"]).to_json()
    return {f"strategy.{key}": value for key, value in strategy.items()} | {"data.calendar": calendar}


def _bar_size(
    setup: Setup, history: Bars | None, recorded: Market | None, fixed: RuleSet | None
) -> timedelta:
    bar = history.bar if history is not None else setup.data.bar
    bar = bar or (recorded.bar if recorded else fixed.bar if fixed else None)
    if bar is None:
        raise ConfigError(
            "data.bar: there is no history to take the bar size from. Set it to the size that the feed "
            "sends or that its ticks should make, such as 30s."
        )
    if recorded:
        check_bar(setup, recorded, nanoseconds(bar))
    return bar


def _calendar(
    setup: Setup, history: Bars | None, symbols: tuple[str, ...], earlier: Calendar | None
) -> Calendar:
    """What was inferred once stays, however the files grow, unless there was nothing to infer from."""
    if earlier and not earlier.always_open:
        return earlier
    if history is not None:
        return history.calendar
    found = stated_calendar(setup.data, symbols)
    return earlier if earlier and found.always_open else found


def _history_warnings(setup: Setup, history: Bars | None, calendar: Calendar) -> list[str]:
    empty = Doubt("no files yet", "data.path: {path} holds no files yet.")
    warnings: list[str] = [empty(path=path) for path in setup.data.path if not has_files(path)]
    if history is not None:
        return [*warnings, *history.warnings]
    if setup.data.calendar.name == "infer" and calendar.always_open:
        warnings.append(_NO_HISTORY())
    return warnings
