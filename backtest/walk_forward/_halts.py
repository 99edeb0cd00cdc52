"""What the risk limits came to in a backtest."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailedge.core.bars import Bars
from tailedge.core.calendars.base import NEVER
from tailedge.core.notices import Doubt
from tailedge.core.phrases import counted, listed
from tailedge.core.time import format_time
from tailedge.execution.guards.risk import LIMITS, Halt, RiskSettings


class HaltSpan(NamedTuple):
    halt: Halt
    lifted: int | None
    """The close of the first bar after it was lifted; None if it outlasted the data."""


def halt_records(halts: Sequence[HaltSpan], timezone: str) -> list[dict[str, Any]]:
    """The `halts` of `summary.json`."""
    return [
        {
            "limit": LIMITS[halt.limit].setting,
            "time": format_time(halt.time, timezone),
            "lifted": None if lifted is None else format_time(lifted, timezone),
            "reason": halt.reason,
        }
        for halt, lifted in halts
    ]


def halt_warnings(halts: Sequence[HaltSpan], bars: Bars) -> Iterator[str]:
    """For each limit that was breached: how often, when, and for how many of the traded `bars`."""
    for limit, terms in LIMITS.items():
        if own := [span for span in halts if span.halt.limit == limit]:
            begins = np.array([halt.time for halt, _ in own])
            ends = np.searchsorted(bars.times, [lifted or NEVER for _, lifted in own])
            flat = (ends - np.searchsorted(bars.times, begins, side="right")).sum() / len(bars)
            days = listed([str(day) for day in bars.calendar.trading_days(begins)], 3)
            yield Doubt(
                f"halts by {terms.setting}",
                "risk.{setting} halted trading {times} ({days}), for {flat:.0%} of the bars. summary.json "
                "lists the halts.",
            )(setting=terms.setting, times=counted(len(own), "time"), days=days, flat=flat)


def risk_assumptions(risk: RiskSettings) -> list[str]:
    limits = [
        f"risk.{terms.setting} of {most:.2%}"
        for terms in LIMITS.values()
        if (most := getattr(risk, terms.setting))
    ]
    lines = [f"No position is taken in {listed(risk.blocked)}."] if risk.blocked else []
    if limits:
        lines.append(
            f"The account is held to {' and '.join(limits)} at every close. A halt closes its "
            "positions on the next bar."
        )
    return lines
