"""The words and figures that the report, the terminal summary and a notebook share."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

from tailedge.backtest.verdict import Cause
from tailedge.backtest.verdict._assessment import Assessment
from tailedge.backtest.verdict.wording import coverage, percent
from tailedge.backtest.walk_forward._simulation import Simulation
from tailedge.core.phrases import MISSING, counted
from tailedge.core.time import format_duration
from tailedge.research.figures.card import Answer, Tile, Tone, card
from tailedge.research.fitting.wording import planted_text

TONES: dict[str, Tone] = {
    "edge": "good",
    "unproven": "mixed",
    "gross only": "mixed",
    "no edge": "bad",
    "too little data": "neutral",
}
MEANINGS = {
    "edge": "The profit on attainable prices, after the stated costs, is unlikely to be luck.",
    "unproven": "The data show a profit after costs, and cannot show that it could have been had.",
    "gross only": "The signals predict returns, but no profit is shown after costs.",
    "no edge": "On attainable prices the signals cannot be told from luck or drift, even before costs.",
    "too little data": "This run can show neither an edge nor the lack of one.",
}


def number(value: float | None, form: str = ",.2f", unit: str = "") -> str:
    return MISSING if value is None or not isfinite(value) else format(value, form) + unit


def period(run: Simulation) -> str:
    bars, days = run.oos, run.oos.days
    kind = "traded" if run.windows[0].start == 0 else "out-of-sample"
    return (
        f"{counted(len(bars.symbols), 'asset')}, {format_duration(bars.bar)} bars, "
        f"{counted(len(bars.day_starts) - 1, f'{kind} day')} from {days[0]} to {days[-1]}"
    )


def tiles(found: Assessment, summary: dict[str, Any]) -> list[Tile]:
    """The headline figures."""
    net, evidence, paid = summary["attainable"], found.evidence, found.attainable.paid_bps
    sharpe, spread = evidence.sharpe, "with in-sample days" if evidence.in_sample_days else ""
    spread = spread or "with days that lack bars" * bool(evidence.idle_days)
    if sharpe and sharpe.bounded and not spread and evidence.days >= evidence.settings.min_days:
        spread = f"{coverage(evidence)}: {sharpe.low:,.1f} to {sharpe.high:,.1f}"
    gain, even = net["gross_bps_per_signal"], net["break_even_bps"]
    other = "as filled" if found.account is found.as_filled else "with fill: close"
    other += f" {percent(found.as_filled.net.total_return)}"
    if found.disputed is found.proof:
        other = f"{percent(found.proof.proved.net.value)} without what is in doubt"
    return [
        ("Attainable net return", percent(net["total_return"]), other),
        ("Baseline", percent(summary["baseline"]["total_return"]), "equal amounts, held"),
        ("Net Sharpe", number(net["sharpe"]), spread),
        (
            "Max drawdown",
            percent(net["max_drawdown"]),
            f"baseline {percent(summary['baseline']['max_drawdown'])}",
        ),
        ("Gross gain a signal", number(gain, "+z,.2f", " bp"), counted(summary["signals"], "signal")),
        (
            "Break-even cost a side",
            "none" if even is not None and even <= 0 else number(even, unit=" bp"),
            "" if paid is None else f"paid {paid:,.2f} bp",
        ),
    ]


def answer(found: Assessment) -> Answer:
    meaning = MEANINGS[found.label] if found.as_filled.signals or found.disputed else "Nothing was traded."
    if found.cause in (Cause.SIZE, Cause.LATENCY):
        meaning = "The data show that no order could have had the profit."
    if found.cause is Cause.RUIN:
        meaning = "The account was ruined, whatever its signals would have earned later."
    if found.label != found.cause.label:
        meaning = "The profit could be the luck of the best among the settings that were tried."
    return Answer(f"Verdict: {found.label}", TONES[found.label], meaning)


def verdict_card(
    found: Assessment,
    caveats: Sequence[str],
    reasons: Sequence[str],
    warnings: Sequence[str],
    summary: dict[str, Any] | None = None,
) -> str:
    """The verdict for a notebook; with a backtest's summary, its headline figures too."""
    simulated = found.as_filled.oos.simulated
    return card(
        answer(found),
        simulated=simulated,
        scope=period(found.as_filled),
        caveats=caveats,
        lines=filter(None, [*reasons, planted_text(summary or {"simulated": simulated})]),
        warnings=[text for text in dict.fromkeys(warnings) if text not in reasons],
        tiles=tiles(found, summary) if summary else (),
    )
