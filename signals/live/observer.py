"""What the live service shows to the code around it: the log, the status page, alerts and the demo."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Literal, NamedTuple

from tailedge.core.bars import MarketBar
from tailedge.core.calendars.base import Calendar
from tailedge.execution.guards.risk import LIMITS, Limit, LimitEnd
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.engine import Step
from tailedge.signals.live.evidence import Evidence
from tailedge.signals.live.service._paper import Paper
from tailedge.strategies.protocol import Signal

EventKind = Literal[
    # These change what the engine does, so recovery and `tailedge verify` replay them.
    "settings",
    "symbols",
    "execution",
    "warm_up",
    "habits",
    "rules",
    "start",
    "evidence",
    "target",
    "expiry",
    "flat",
    "pause",
    "resume",
    "risk",
    "block",
    "ruin",
    Limit,
    LimitEnd,
    # These are only reported.
    "stop",
    "crash",
    "feed",
    "gap",
    "pruned",
    "bad_print",
    "waiting",
    "refit_start",
    "refit_done",
    "refit_failed",
    "warning",
]
LIMIT_ENDS: dict[Limit, EventKind] = {limit: terms.end for limit, terms in LIMITS.items()}
"""A risk halt is journalled under its limit's name. This is the event that ends it."""
HALT_EVENTS = ("pause", "resume", "block", "ruin", *LIMIT_ENDS, *LIMIT_ENDS.values())
_TROUBLE = ("evidence", "crash", "feed", "gap", "flat", "refit_failed", "warning", *LIMITS)

log = logging.getLogger("tailedge.live")


def is_trouble(kind: EventKind, details: Mapping[str, Any] | None) -> bool:
    return kind in _TROUBLE and not (details and details.get("good"))


def log_event(kind: EventKind, message: str, details: Mapping[str, Any] | None = None) -> None:
    level = logging.WARNING if is_trouble(kind, details) else logging.INFO
    log.log(level, "%s", message, extra={"event": kind})


class Event(NamedTuple):
    """Something other than a bar that the journal keeps."""

    kind: EventKind
    message: str
    """A sentence for people."""
    details: Mapping[str, Any]
    after: int | None
    """The close of the last bar before it; None before any."""
    wall_time: int
    """In nanoseconds since the epoch."""
    attachment: bytes | None = None
    """What is too bulky for `details`: a rule set's JSON, or warm-up bars as Parquet."""
    number: int = 0
    """Its place in the journal, if it was read from there."""


class Report(NamedTuple):
    """Something for the service to journal, or for a command to log."""

    kind: EventKind
    message: str
    details: dict[str, Any] | None = None


class RuleStatus(NamedTuple):
    in_force: RuleSet | None = None
    why_none: str = ""
    """Why a strategy that needs rules has none; empty if it has."""
    pinned: bool = False
    refitting: bool = False
    next_refit: str = ""
    """In words, since it may be a time or a count of trading days."""
    failure: str = ""
    """Why the last refit failed; empty if it did not."""


@dataclass(frozen=True)
class RiskStatus:
    faults: tuple[str, ...] = ()
    """Why a limit that is set could not act."""
    notes: tuple[str, ...] = ()
    """What an operator should know, though nothing has failed."""
    blocked: tuple[str, ...] = ()
    bad_prints: Mapping[str, int] = field(default_factory=dict)
    """By symbol, the prices that were kept out since the process started."""
    day_loss: float = 0.0
    drawdown: float = 0.0
    """This and `day_loss` are shares of equity, as the limits see them."""
    shortfall_evidence: float = 1.0
    """The e-value against the fit's promise."""


@dataclass
class Status:
    """The service's current state. Only the service writes it, a whole field at a time; any thread reads."""

    bar: timedelta
    calendar: Calendar
    simulated: bool = False
    needs_rules: bool = True
    symbols: tuple[str, ...] = ()
    last_bar: int | None = None
    rules: RuleStatus = field(default_factory=RuleStatus)
    risk: RiskStatus = field(default_factory=RiskStatus)
    evidence: Evidence = field(default_factory=Evidence)
    paper_verdict: Evidence | None = None
    halted: str = ""
    """Why positions are kept flat; empty while trading."""
    clock_fault: str = ""
    """Why the clock and the journal cannot both be right; empty if they can."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """As last published."""
    valid_until: int | None = None
    feed: Any = None
    """The `FeedHandler`, for its counters."""
    notices: list[Report] = field(default_factory=list)
    """What observers want journalled. They add to it in `on_idle`."""


class Observer:
    """Called on the service's own thread, always after the journal and the wire. Nothing here may block."""

    def start(self, status: Status, paper: Paper) -> None:
        """Called once, before anything else. Use `paper` only inside these methods."""

    def on_bar(self, bar: MarketBar, step: Step, *, late: bool, recovering: bool) -> None:
        """Take a bar and what it led to. After a restart, those since the checkpoint come as `recovering`."""

    def on_resume(self, bar: MarketBar, signals: Sequence[tuple[Signal, bool]]) -> None:
        """After a restart: the journal's last bar, and its newest signals with whether each was late."""

    def on_event(self, event: Event) -> None:
        """Take an event that has just been journalled. Recovery does not repeat them."""

    def on_idle(self) -> None:
        """Called several times a second, with or without bars."""

    def close(self) -> None:
        """Called once, however the service ends."""
