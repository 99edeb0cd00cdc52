"""What the status server shows. The service's thread writes it, and the server's threads read it."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tailedge.signals.live.observer import Event, Status, is_trouble
from tailedge.signals.live.operate._health import Absences
from tailedge.signals.live.service._paper import PaperResult
from tailedge.strategies.protocol import Signal
from tailedge.wire.messages import wire_time

_STALL_SECONDS = 60
_MOST_ROWS = 1000
EVENTS = 100


@dataclass
class Dashboard:
    status: Status
    feed_address: str
    paper: PaperResult
    loss_limit: float | None = None
    feed_faults: tuple[str, ...] = ()
    lag: float | None = None
    clock_skew: float | None = None
    absences: Absences = field(default_factory=Absences)
    market_open: bool = True
    recovering: bool = True
    refreshed: float = field(default_factory=time.monotonic)
    last_bars: Sequence[tuple[str, int, float]] = ()
    """Each symbol, with the time and close of its last bar."""
    signals: deque[tuple[Signal, bool]] = field(default_factory=lambda: deque(maxlen=50))
    """The newest, each with whether it was late."""
    events: deque[Event] = field(default_factory=lambda: deque(maxlen=EVENTS))
    opening: Event | None = None
    """What began the paper account, unless it is the first."""
    totals: Counter[str] = field(default_factory=Counter)
    """Of bars, signals and each kind of event."""
    alerts: dict[str, int] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        status = self.status
        return status.simulated or bool(status.feed and status.feed.simulated)

    @property
    def connected(self) -> bool:
        return bool(self.status.feed and self.status.feed.connected)

    @property
    def feed_counts(self) -> dict[str, int]:
        return dict(self.status.feed.counts) if self.status.feed else {}

    def faults(self) -> list[str]:
        """Why the service is unwell; empty if it is well."""
        if self.recovering:
            return ["The service is starting."]
        status, idle = self.status, time.monotonic() - self.refreshed
        stalled = f"The engine has not turned for {idle:.0f} s." if idle > _STALL_SECONDS else ""
        no_rules = ""
        if status.needs_rules and (status.rules.why_none or status.rules.in_force is None):
            no_rules = f"No usable rules. {status.rules.why_none}".strip()
        faults = status.clock_fault, *self.feed_faults, *status.risk.faults, no_rules, stalled
        return [fault for fault in faults if fault]

    def to_json(self) -> dict[str, Any]:
        status, feed = self.status, self.status.feed
        return {
            "v": 1,
            "starting": self.recovering,
            "faults": self.faults(),
            "halted": status.halted,
            "evidence": status.evidence,
            "paper_verdict": status.paper_verdict,
            "risk": status.risk,
            "simulated": self.simulated,
            "timezone": status.calendar.timezone,
            "last_bar": _time(status.last_bar),
            "feed": {
                "address": self.feed_address,
                "connected": self.connected,
                "historic": bool(feed and feed.historic),
                "market_open": self.market_open,
                "lag": self.lag,
                "clock_skew": self.clock_skew,
                **self.absences._asdict(),
                "counts": self.feed_counts,
            },
            "symbols": self._symbols(),
            "rules": self._rules(),
            "signals": [
                {**signal._asdict(), "time": wire_time(signal.time), "late": late}
                for signal, late in reversed(self.signals.copy())
            ],
            "positions": self._positions(),
            "valid_until": _time(status.valid_until if status.weights else None),
            "paper": self._paper(),
            "events": list(map(_event, reversed(self.events.copy()))),
        }

    def _symbols(self) -> list[dict[str, Any]]:
        rows = sorted(self.last_bars)
        stamps = {time: _time(time or None) for time in {time for _, time, _ in rows}}
        return [{"symbol": symbol, "time": stamps[time], "close": close} for symbol, time, close in rows]

    def _rules(self) -> dict[str, Any]:
        status, gains, rules = self.status, self.paper.gains, self.status.rules.in_force
        in_force = {(r.leader, str(r.side), r.target, r.direction): r for r in (rules.rules if rules else ())}
        # A gain is compared only with one over the same hold, so each hold has a row.
        trained = {(*key, rule.hold or 1): rule.gain_bps for key, rule in in_force.items()}
        ruleless = not status.needs_rules or (rules and rules.linear)  # It still has gains to show.
        live = {key: gain for key, gain in gains.items() if ruleless or key[:4] in in_force}
        signals = {key[:4]: count for key, (count, _) in sorted(live.items(), key=lambda item: item[1])}
        keys = sorted({*trained, *live}, key=lambda key: (-signals.get(key[:4], 0), key))
        return {
            "needed": status.needs_rules,
            "id": rules.id if rules else None,
            "count": rules.size if rules else 0,
            "train_end": _time(rules.train_end if rules else None),
            "pinned": status.rules.pinned,
            "refitting": status.rules.refitting,
            "next_refit": status.rules.next_refit,
            "failure": status.rules.failure,
            "rows": [
                {
                    **dict(zip(("leader", "side", "target", "direction", "hold"), key, strict=True)),
                    "beyond": in_force[key[:4]].threshold_text if key[:4] in in_force else None,
                    "training_bps": trained.get(key),
                    "signals": gains[key][0] if key in gains else 0,
                    "live_bps": gains[key][1] if key in gains else None,
                }
                for key in keys[:_MOST_ROWS]
            ],
        }

    def _positions(self) -> list[dict[str, Any]]:
        weights, held = self.status.weights, self.paper.positions
        return [
            {"symbol": symbol, "weight": weights.get(symbol, 0.0), "paper_value": held.get(symbol, 0.0)}
            for symbol in sorted({*weights, *held})
        ]

    def _paper(self) -> dict[str, Any]:
        paper = self.paper
        return {
            "since": _time(paper.since),
            "opening": self.opening and _event(self.opening),
            "capital": paper.capital,
            "profit": paper.profit,
            "day_profit": paper.day_profit,
            "costs": paper.costs,
            "funding": paper.funding,
            "baseline_return": paper.baseline_return,
            "daily_loss_limit": self.loss_limit,
            "curve": [point[1:] for point in paper.curve],
        }


def _event(event: Event) -> dict[str, Any]:
    trouble = is_trouble(event.kind, event.details)
    return {
        "time": wire_time(event.wall_time),
        "kind": event.kind,
        "message": event.message,
        "trouble": trouble,
    }


def _time(time: int | None) -> str | None:
    return None if time is None else wire_time(time)
