"""The observer that runs the status server and alerts beside the live service."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from tailedge.core.bars import Floats, MarketBar
from tailedge.core.time import DAY, SECOND, nanoseconds
from tailedge.research.rules.rule_set import RuleSet
from tailedge.signals.engine import Step
from tailedge.signals.live.observer import HALT_EVENTS, Event, Observer, Report, Status, log
from tailedge.signals.live.operate._alerts import Alert
from tailedge.signals.live.operate._dashboard import EVENTS, Dashboard
from tailedge.signals.live.operate._health import FeedWatch, SymbolWatch, skew_fault
from tailedge.signals.live.operate._server import StatusServer
from tailedge.signals.live.operate._webhooks import Webhooks
from tailedge.signals.live.operate.settings import AlertKind, AlertSettings
from tailedge.signals.live.service._paper import Paper
from tailedge.signals.live.setup import Setup
from tailedge.signals.live.store.journal import JournalReader
from tailedge.strategies.protocol import Signal

_ALARM_SECONDS = 5.0  # A fault must last this long to be told, so that a quick restart of the feed is not.
_OPENINGS = ("settings", "execution")  # These have a message only if they begin a new paper account.
_ALERT_OF: dict[str, AlertKind] = {
    "gap": "gap",
    **dict.fromkeys(("feed", "bad_print"), "feed"),
    **dict.fromkeys(("refit_done", "refit_failed"), "refit"),
    **dict.fromkeys((*HALT_EVENTS, "flat"), "halt"),
    **dict.fromkeys(("start", "evidence", "stop", "crash", "warning"), "service"),
}


@dataclass
class _Alarm:
    """One kind of fault. It is told once it has lasted, again if it spreads, and when it is over."""

    all_clear: str
    since: float | None = None
    told: frozenset[str] = frozenset()


class Monitor(Observer):
    def __init__(self, setup: Setup, alerts: AlertSettings) -> None:
        self._setup, self._alerts = setup, alerts
        self._webhooks = Webhooks(AlertSettings())  # The receivers' threads begin at `start`.
        self.server: StatusServer | None = None
        self._symbols: tuple[str, ...] = ()
        self._times = np.empty(0, np.int64)
        self._closes: Floats = np.empty(0)
        self._changed = self._heard = False
        self._feed_alarm, self._lag_alarm = _Alarm("The feed is back."), _Alarm("Prices are on time again.")
        self._skew_alarm = _Alarm("The publisher's clock agrees with this machine's again.")
        self._symbol_alarm = _Alarm("Every symbol that trading depends on has prices again.")
        self._rules: RuleSet | None = None
        self._named: set[str] = set()

    def start(self, status: Status, paper: Paper) -> None:
        live, self._paper = self._setup.live, paper
        self.dashboard = Dashboard(status, live.feed, self._paper.result(), self._setup.risk.daily_loss_limit)
        with JournalReader(self._setup.state.journal) as journal:
            self.dashboard.events.extend(journal.remarks(EVENTS))
            self.dashboard.opening = next(iter(journal.remarks(1, _OPENINGS)), None)
        self._watch = FeedWatch(live.feed, status.bar, live.silence, time.time_ns())
        self._offset = time.time_ns() - time.monotonic_ns()
        self._symbol_watch = SymbolWatch(status.calendar, nanoseconds(status.bar), live.silent_bars)
        self._max_lag = live.max_lag or status.bar + live.deadline
        self._webhooks = Webhooks(self._alerts)
        if live.status:
            self.server = StatusServer(live.status, live.status_token, self.dashboard)
            log.info("Status page at %s", self.server.url, extra={"event": "status"})

    def on_bar(self, bar: MarketBar, step: Step, *, late: bool, recovering: bool) -> None:
        dashboard = self.dashboard
        self._changed = True
        if self.server:
            self._note_prices(bar)
        if not recovering:
            self._heard = True
            self._symbol_watch.add(bar)
            dashboard.totals["bars"] += 1
            if step.signals:
                signals = [(signal, late) for signal in step.signals]
                dashboard.signals.extend(signals)
                dashboard.totals["signals"] += len(signals)
                dashboard.totals["late_signals"] += late * len(signals)
                if self._webhooks:
                    self._alert(Alert("signal", time.time_ns(), signals=signals))

    def on_resume(self, bar: MarketBar, signals: Sequence[tuple[Signal, bool]]) -> None:
        self._changed = True
        self._note_prices(bar)
        self.dashboard.signals.extend(signals)

    def on_event(self, event: Event) -> None:
        self.dashboard.events.append(event)
        if event.kind in _OPENINGS:
            self.dashboard.opening = event
        self.dashboard.totals[event.kind] += 1
        if kind := _ALERT_OF.get(event.kind):
            self._alert(Alert(kind, event.wall_time, event.message))

    def on_idle(self) -> None:
        dashboard, now = self.dashboard, time.monotonic()
        if self._changed and self.server:
            dashboard.paper, self._changed = self._paper.result(), False
            dashboard.last_bars = list(
                zip(self._symbols, self._times.tolist(), self._closes.tolist(), strict=True)
            )
        dashboard.alerts = self._webhooks.counts
        self._check_feed()
        dashboard.refreshed, dashboard.recovering = now, False

    def close(self) -> None:
        if self.server:
            self.server.close()
        self._webhooks.close()
        if (result := self._paper.result()).since is not None:
            log.info(
                "Paper profit %s (%+.3f%%) after costs of %s. Buy and hold: %+.3f%%.",
                f"{result.profit:+,.2f}",
                100 * result.profit / result.capital,
                f"{result.costs:,.2f}",
                100 * result.baseline_return,
                extra={"event": "paper"},
            )

    def _note_prices(self, bar: MarketBar) -> None:
        if added := len(bar.symbols) - len(self._symbols):
            self._symbols, self._times = bar.symbols, np.pad(self._times, (0, added))
            self._closes = np.pad(self._closes, (0, added), constant_values=np.nan)
        priced = bar.close > 0
        np.putmask(self._times, priced, bar.time)
        np.putmask(self._closes, priced, bar.close)

    def _check_feed(self) -> None:
        dashboard, status, wall = self.dashboard, self.dashboard.status, time.time_ns()
        feed, watch = status.feed, self._watch
        if abs(step := wall - time.monotonic_ns() - self._offset) > SECOND:
            self._offset += step
            watch.shift(step)
        # A replay that waits for its refit is not being read, which is no fault of the feed's.
        if self._heard or (status.rules.refitting and feed.historic):
            watch.heard(wall)
        replay = feed.historic or (not feed.real_time and wall - (status.last_bar or wall) > DAY)
        silence = watch.fault(wall, status.calendar, status.symbols, connected=feed.connected, replay=replay)
        lag = watch.lag_fault(feed.lag, self._max_lag, real_time=feed.real_time, historic=feed.historic)
        dashboard.market_open, dashboard.clock_skew = watch.market_open, feed.clock_skew
        dashboard.lag = None if feed.historic else feed.lag.seconds
        dashboard.absences = absences = self._symbol_watch.absences(self._needed(status))
        dashboard.feed_faults = (
            self._sound(self._feed_alarm, silence),
            self._sound(self._lag_alarm, lag),
            self._sound(self._skew_alarm, skew_fault(dashboard.clock_skew)),
            self._sound(self._symbol_alarm, self._symbol_watch.fault(absences), [*chain(*absences)]),
        )
        self._heard = False

    def _needed(self, status: Status) -> set[str]:
        if (rules := status.rules.in_force) is not self._rules:
            self._rules = rules
            self._named = rules.symbols if rules else set()
        return self._named.union(status.weights)

    def _sound(self, alarm: _Alarm, fault: str, subjects: Collection[str] = ("",)) -> str:
        now, tell = time.monotonic(), self.dashboard.status.notices.append
        if not fault:
            alarm.since = None
            if alarm.told and self._heard:
                alarm.told = frozenset()
                tell(Report("feed", alarm.all_clear, {"good": True}))
        elif not alarm.told.issuperset(subjects):
            alarm.since = alarm.since or now
            if now - alarm.since >= _ALARM_SECONDS:
                alarm.told, alarm.since = alarm.told.union(subjects), None
                tell(Report("feed", fault))
        return fault

    def _alert(self, alert: Alert) -> None:
        zone = self.dashboard.status.calendar.timezone
        self._webhooks.send(alert._replace(timezone=zone, simulated=self.dashboard.simulated))
