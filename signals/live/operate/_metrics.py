"""The dashboard as Prometheus metrics. They are worked out when asked for, so the engine pays nothing."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tailedge.core.time import SECOND
from tailedge.signals.live.operate._dashboard import Dashboard
from tailedge.wire.counters import FAULTS

_FEED_COUNTERS = {
    "messages": "Messages taken from the feed.",
    "replayed": "Messages fetched again by replay.",
    "out_of_order": "Messages that came after later ones.",
    "gaps": "Gaps that replay could not fill.",
    "lost": "Messages in those gaps.",
    "deadlines": "Bar times closed by the deadline, with a symbol missing.",
    "redials": "Connections that went mute, and were dialled again.",
}


class Metrics(Collector):
    def __init__(self, dashboard: Dashboard) -> None:
        self._dashboard = dashboard

    def collect(self) -> Iterator[Metric]:
        dashboard, counts, totals = self._dashboard, self._dashboard.feed_counts, self._dashboard.totals
        # Until the account is back, a profit of 0 would be false.
        withheld = ("paper", "risk", "base") if dashboard.recovering else ()
        for name, (text, value) in self._gauges().items():
            if value is not None and not name.startswith(withheld):
                yield GaugeMetricFamily(f"tailedge_{name}", text, float(value))
        yield CounterMetricFamily("tailedge_bars", "Whole-market bars since the start.", totals["bars"])
        yield CounterMetricFamily("tailedge_signals", "Signals since the start.", totals["signals"])
        yield CounterMetricFamily(
            "tailedge_late_signals", "Signals made while catching up.", totals["late_signals"]
        )
        for name, text in _FEED_COUNTERS.items():
            yield CounterMetricFamily(f"tailedge_feed_{name}", text, counts.get(name, 0))
        dropped = {kind: counts.get(kind, 0) for kind in FAULTS}
        refits = {"done": totals["refit_done"], "failed": totals["refit_failed"]}
        yield _by("reason", CounterMetricFamily, "feed_dropped", "Messages or entries dropped.", dropped)
        for kind, names in dashboard.absences._asdict().items():
            text = f"1 for each {kind} symbol that trading depends on."
            yield _by("symbol", GaugeMetricFamily, f"symbol_{kind}", text, dict.fromkeys(names, 1))
        status = dashboard.status
        for name, verdict in (("evidence", status.evidence), ("paper_verdict", status.paper_verdict)):
            yield _by(
                "label", GaugeMetricFamily, name, "1 for its label.", {verdict.label: 1} if verdict else {}
            )
        risk = status.risk
        yield _by("symbol", CounterMetricFamily, "bad_prints", "Impossible prices kept out.", risk.bad_prints)
        yield _by("symbol", GaugeMetricFamily, "blocked", "1 while blocked.", dict.fromkeys(risk.blocked, 1))
        yield _by("result", CounterMetricFamily, "refits", "Refits that have ended.", refits)
        yield _by("result", CounterMetricFamily, "alerts", "Alerts for webhooks.", dashboard.alerts)
        yield _by("symbol", GaugeMetricFamily, "target_weight", "Published weights.", status.weights)

    def _gauges(self) -> dict[str, tuple[str, float | None]]:
        dashboard, status, paper = self._dashboard, self._dashboard.status, self._dashboard.paper
        rules, last_bar, risk = status.rules.in_force, status.last_bar, status.risk
        return {
            "healthy": ("1 while /health answers 200.", not dashboard.faults()),
            "halted": ("1 while a pause or a risk limit holds.", bool(status.halted)),
            "simulated": ("1 if the prices are simulated.", dashboard.simulated),
            "market_open": ("1 while any symbol's market is open.", dashboard.market_open),
            "feed_connected": ("1 while a publisher is connected.", dashboard.connected),
            "feed_lag_seconds": ("How long after their stamps prices arrive.", dashboard.lag),
            "feed_clock_skew_seconds": ("The publisher's clock, less this machine's.", dashboard.clock_skew),
            "last_bar_timestamp_seconds": ("The last bar's close.", last_bar and last_bar / SECOND),
            "rules": ("Rules in force.", rules.size if rules else 0),
            "refitting": ("1 while a refit runs.", status.rules.refitting),
            "paper_equity": ("The paper account's value.", paper.capital + paper.profit),
            "paper_profit": ("Paper profit after costs.", paper.profit),
            "paper_day_profit": ("Paper profit of this trading day.", paper.day_profit),
            "paper_costs": ("Paper costs paid.", paper.costs),
            "paper_return": ("Paper profit as a share of capital.", paper.profit / paper.capital),
            "risk_day_loss": ("The share of equity lost today, across restarts.", risk.day_loss),
            "risk_drawdown": ("The share of equity lost from its peak.", risk.drawdown),
            "risk_shortfall_evidence": ("The e-value against the fit's promise.", risk.shortfall_evidence),
            "baseline_return": ("The return of equal amounts bought and held.", paper.baseline_return),
        }


def _by(
    label: str,
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"tailedge_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
