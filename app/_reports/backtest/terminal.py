"""A backtest in one screen of text."""

from collections.abc import Iterator

import pandas as pd

from tailedge._config.model import Config
from tailedge._reports.backtest import headline
from tailedge._reports.backtest.gains import gain_lines
from tailedge._reports.backtest.next_step import next_step
from tailedge._reports.planted import planted_lines
from tailedge._reports.screen import BLANK, Line, Screen
from tailedge._terminal import TONE_STYLES
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.verdict import wording
from tailedge.backtest.verdict.display import TONES, number, period
from tailedge.core.notices import Notice
from tailedge.core.phrases import counted
from tailedge.research.fitting.wording import planted_text


def print_summary(result: BacktestResult, settings: Config, screen: Screen) -> None:
    """The verdict, its reasons and the next step on stdout; the warnings on stderr."""
    verdict = result.verdict
    title = f"Verdict: {verdict.label}{' (simulated data)' * result.summary['simulated']}"
    title += ", on the held-out days" * result.summary["final"]
    answer = [
        Line(title, style=TONE_STYLES[TONES[verdict.label]]),
        *(Line(caveat, style="bold yellow", mark="  ! ") for caveat in verdict.caveats),
        *_reasons(result),
    ]
    if "expected_gain" in result.summary:
        answer += [Line(text, 1, mark="  - ") for text in gain_lines(result)]
    step = next_step(
        result,
        screen.config,
        lambda step: screen.backtest_command(settings, step.settings, result._trial.rules, final=step.final),
    )
    screen.show(answer, headline.all_warnings(result), list(_details(result)), step)


def _reasons(result: BacktestResult) -> Iterator[Line]:
    """Those that decided the label are always shown, and those that explain it as room allows."""
    verdict = result.verdict
    found = verdict._assessment
    differs = 2 if found.label != found.label_as_filled else None
    priorities = {
        "tries": 0,
        "deciding": 0,
        "power": 0,
        "linear": 0,
        "resting": 1,
        "holding": 1,
        "proof": 1,
        "break-even": 1,
        "difference": differs,
        "latency": 4,
        "capacity": 5,
    }
    for code, reason in verdict._reasons:
        yield Line(reason, priorities.get(code), Notice.of(reason).brief, mark="  - ")


def _details(result: BacktestResult) -> Iterator[Line | pd.DataFrame]:
    summary = result.summary
    net, held = (wording.percent(summary[curve]["total_return"]) for curve in ("attainable", "baseline"))
    days = result._simulation.oos.days
    traded = f"{counted(summary['oos_days'], 'day')} from {days[0]} to {days[-1]}"
    exposure = headline.exposure_text(result)
    yield BLANK
    yield Line(
        f"{period(result._simulation)}. {exposure}".strip(),
        1,
        f"Net return {net}, against {held} for buy and hold, on {traded}. {exposure}".strip(),
    )
    yield headline.performance_table(result)
    if (gain := summary["gross_bps_per_signal"]) is not None and result.verdict._evidence.has_enough_signals:
        attainable = number(summary["attainable"]["gross_bps_per_signal"], "+z,.2f")
        found = result.verdict._assessment
        both = f" as filled, and {attainable} on attainable prices" * (found.account is not found.attainable)
        yield Line(
            f"{counted(summary['signals'], 'signal')}. Before costs each earns {gain:+z,.2f} bp{both}.",
            None if "expected_gain" in summary else 3,
        )
    yield Line(headline.windows_text(result), 5 if summary["signals"] else None)
    if text := planted_text(summary):
        yield Line(text)
    yield from (Line(text, None, mark="  ") for text, _ in planted_lines(summary))
