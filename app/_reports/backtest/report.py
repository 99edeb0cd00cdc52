"""The backtest's HTML report: the verdict, the equity curves, and then everything that tests them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from tailedge._config.model import Config
from tailedge._reports.backtest import charts, headline
from tailedge._reports.backtest.gains import add_gains, gain_lines
from tailedge._reports.backtest.trades import add_trades
from tailedge._reports.page import Page
from tailedge.backtest import curves
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.verdict import Cause, display
from tailedge.backtest.verdict.display import number
from tailedge.backtest.verdict.inference import Estimate, block_length
from tailedge.backtest.verdict.wording import (
    capacity_text,
    coverage,
    difference,
    latency_text,
    p_text,
    percent,
)
from tailedge.core.phrases import MISSING, TRADES, counted
from tailedge.research.fitting.wording import planted_text

_WARNINGS_UP_FRONT = 4


def write_report(result: BacktestResult, config: Config, path: Path) -> None:
    page = Page(
        "Final test" if result.summary["final"] else "Backtest",
        display.period(result._simulation),
        simulated=result.summary["simulated"],
    )
    _verdict(page, result)
    _equity(page, result)
    add_gains(page, result)
    if result.summary["signals"]:
        _timing(page, result)
        _costs_and_delay(page, result)
        _luck(page, result)
    _rules(page, result)
    add_trades(page, result)
    _windows(page, result)
    _assumptions(page, result, config)
    page.write(path)


def _verdict(page: Page, result: BacktestResult) -> None:
    verdict, answer = result.verdict, display.answer(result.verdict._assessment)
    lines = [*verdict.reasons, *gain_lines(result), *filter(None, [planted_text(result.summary)])]
    page.banner(answer, lines, verdict.caveats)
    page.stats(display.tiles(verdict._assessment, result.summary))


def _equity(page: Page, result: BacktestResult) -> None:
    equity, found, traded = result.equity, result.verdict._assessment, bool(result.summary["signals"])
    own = curves.own_curves(equity, found)
    dwarfed = traded and np.ptp(equity[own].to_numpy()) < 0.4 * np.ptp(equity.to_numpy())
    caption = difference(found) or "The recorded prices were all attainable." * (
        traded and not found.disputed
    )
    caption = f"{caption} Times are {result._simulation.oos.calendar.timezone}, without closed hours.".strip()
    page.figure(
        curves.returns(equity, found), "Equity against the baseline", caption, half=bool(dwarfed), height=280
    )
    if dwarfed:
        alone = curves.returns(equity, found, baselines=False)
        page.figure(alone, "The strategy on its own scale", half=True, height=280)
    warnings = headline.all_warnings(result)
    if (more := len(warnings) - _WARNINGS_UP_FRONT) > 1:
        warnings = [*warnings[:_WARNINGS_UP_FRONT], f"{more} more warnings are listed under Assumptions."]
    page.notes(warnings, warning=True)
    page.figure(curves.drawdown(equity, found), "Drawdown", half=True, height=220)
    page.table(
        headline.performance_table(result),
        "Performance",
        "The baseline is always fully invested and the strategy only while it holds a signal, so their "
        f"Sharpe ratios compare better than their returns. {headline.exposure_text(result)}",
        half=True,
    )
    if result.unit_profit is not None:
        page.figure(
            charts.unit_profit(result.unit_profit),
            "The paper's accounting",
            "One unit on every firing of every pair below the level, summed, without caps or costs.",
            height=260,
        )


def _timing(page: Page, result: BacktestResult) -> None:
    verdict, run = result.verdict, result.verdict._assessment.attainable
    curve, bar = verdict.diagnostics.markout, run.oos.bar.total_seconds()
    intro = [latency_text(verdict._latency, run)] if verdict._latency else []
    intro += [capacity_text(verdict._capacity)] if verdict._capacity and verdict.label == "edge" else []
    page.section("When the gain arrives", " ".join(intro))
    has_ticks = bool(curve["seconds"].between(0, bar, inclusive="neither").any())
    page.figure(
        charts.markout(curve, bar),
        "Markout",
        f"The targets' mean recorded move in the signals' direction, with its {coverage(verdict._evidence)} "
        "interval. An order earns only the part of the rise that comes after its fill.",
        half=has_ticks,
        height=260,
    )
    if has_ticks:
        figure = charts.markout_in_milliseconds(curve, bar)
        page.figure(
            figure, "Inside the first bar", "The same, from the ticks' mid prices.", half=True, height=260
        )


def _costs_and_delay(page: Page, result: BacktestResult) -> None:
    found, summary = result.verdict.diagnostics, result.summary
    page.section(
        "Costs and delay",
        f"{counted(summary['trades'], 'trade')} turned over "
        f"{summary['traded'] / summary['capital']:,.1f} "
        f"times the capital, and costs took {summary['costs'] / summary['capital']:,.2%} of it. The "
        "break-even cost is that of these netted, capped trades, and need not be half the gain a signal.",
    )
    if len(found.costs):
        page.figure(
            charts.against_cost(found, summary["break_even_bps"]),
            "Return against cost",
            "The same trades at one flat cost on each side. The band is the interval of the return.",
            half=True,
            height=280,
        )
    gains = ", ".join(
        f"{number(gain, '+z,.2f')} at {delay}"
        for delay, gain in zip(found.delays["delay"], found.delays["gross_bps"], strict=True)
    )
    page.figure(
        charts.against_delay(found, result._simulation.execution.delay),
        "Return against delay",
        f"The same signals, entered and left later. Gross bp a signal: {gains}.",
        half=True,
        height=280,
    )


def _luck(page: Page, result: BacktestResult) -> None:
    evidence, found = result.verdict._evidence, result.verdict.diagnostics
    page.section(
        "Luck",
        f"Signals of one day move together, so the tests resample the {counted(evidence.days, 'judged day')} "
        f"in blocks of {block_length(evidence.days)}. An edge needs the attainable net return and both "
        f"placebo tests at p ≤ {evidence.settings.level:g}, and the same without whatever is in doubt.",
    )
    if evidence.days < evidence.settings.min_days:
        page.text("There are too few such days for intervals that could be trusted.")
    else:
        page.table(
            _estimates(result),
            caption="The p-values are one-sided. Beating the baseline is no part of the verdict.",
        )
    for test, title, score, caption in (
        (
            evidence.mistimed,
            "random timing",
            "Gross profit, in standard errors",
            "The same trades, with the leaders read at the wrong time.",
        ),
        (
            evidence.rewired,
            "random targets",
            "Gross profit, in standard deviations",
            "The same triggers, with a random target and direction each day.",
        ),
    ):
        if test is not None:
            beaten = f"{caption} The real signals beat {test.beaten:,} of {len(test.placebos):,}."
            page.figure(charts.placebos(test, score), f"Placebos with {title}", beaten, half=True, height=230)
    daily = result.verdict._assessment.attainable.daily
    days = daily["net"]
    page.figure(
        charts.daily(daily),
        "Attainable net profit by day",
        f"{counted(int((days > 0).sum()), 'day')} won and {int((days < 0).sum()):,} lost. The best made "
        f"{percent(days.max())} of the capital and the worst {percent(days.min())}.",
        half=True,
        height=250,
    )
    page.figure(
        charts.concentration(found),
        "Return without the best days",
        "A profit that a few days make is unlikely to repeat.",
        half=True,
        height=250,
    )


def _estimates(result: BacktestResult) -> pd.DataFrame:
    evidence, proof = result.verdict._evidence, result.verdict._assessment.proof

    def row(name: str, estimate: Estimate | None, *, ratio: bool = False) -> list[str]:
        if estimate is None:
            return [name, *[MISSING] * 4]
        spell: Callable[[float], str] = number if ratio else percent
        interval = f"{spell(estimate.low)} to {spell(estimate.high)}" if estimate.bounded else "too few days"
        above = "yes" if evidence.is_significant(estimate) else "no"
        return [name, spell(estimate.value), interval, p_text(estimate.p_value), above]

    rows = [
        row("Net return", evidence.net),
        row("Gross return", evidence.gross),
        row("Net return less the baseline's", evidence.excess),
        row("Net Sharpe ratio", evidence.sharpe, ratio=True),
    ]
    if evidence.cause is Cause.PROFIT:
        rows.insert(1, row("Net return without what is in doubt", proof.proved.net))
    cover = f"{coverage(evidence)} interval"
    return pd.DataFrame(rows, columns=["", "Estimate", cover, "p-value", "Shown to be above zero"])


def _rules(page: Page, result: BacktestResult) -> None:
    found = result.verdict.diagnostics
    planted = result.summary.get("planted", {}).get("pairs")
    if found.rules.empty and not planted:
        return
    noun = headline.fitted_noun(result)
    intro = f"Gains are before costs. The {noun}s' returns add up to the account's gross return."
    page.section(f"{noun.title()}s", intro)
    fired = found.rules[found.rules["signals"] > 0]
    both = fired.dropna(subset=["training_bps", "traded_bps"])
    if len(fired):
        caption = "As a share of the capital" + (
            f"; the best and worst of {len(fired):,}." if len(fired) > 20 else "."
        )
        height = max(260, 22 * min(len(fired), 20))
        page.figure(
            charts.profit_per_rule(fired), f"Profit per {noun}", caption, half=len(both) > 0, height=height
        )
        if len(both):
            page.figure(
                charts.training_against_traded(both),
                "Training gain against traded gain",
                f"On average {number(found.training_bps, '+z,.2f')} bp in training (without delay) and "
                f"{number(result.summary['gross_bps_per_signal'], '+z,.2f')} bp when traded. A rule on the "
                "dotted line kept all its gain. Larger dots have more signals.",
                half=True,
                height=height,
            )
    if planted:
        table = _with_trade(pd.DataFrame(planted), ["windows"])
        table = table.rename(columns={"windows": "Windows that found it"})
        page.table(table, "Planted pairs", planted_text(result.summary))
    figures = ["windows", "signals", "days", "training_bps", "traded_bps", "gross_return"]
    of_rules = [] if noun == "rule" else ["leader", "side", "windows", "training_bps"]
    page.table(_with_trade(found.rules, figures).drop(columns=of_rules), f"Every {noun}")


def _with_trade(rules: pd.DataFrame, figures: list[str]) -> pd.DataFrame:
    return rules.assign(trade=rules["direction"].map(TRADES))[["leader", "side", "trade", "target", *figures]]


def _windows(page: Page, result: BacktestResult) -> None:
    page.section("Windows", headline.windows_text(result))
    simulation, found, windows = result._simulation, result.verdict.diagnostics, result.windows
    if simulation.windows[0].fit is None:
        return
    noun = headline.fitted_noun(result)
    if len(windows) > 1 and found.survival["rules"].any() and noun == "rule":
        page.figure(charts.rules_per_window(found), "Rules per window", height=220)
    days = simulation.bars.days
    table = pd.DataFrame(
        {
            "Trained on": [f"{days[w.train_start]} to {days[w.start - 1]}" for w in simulation.windows],
            "Traded": [f"{days[w.start]} to {days[w.stop - 1]}" for w in simulation.windows],
            "Pairs tested": windows["pairs"],
            "market_p_value": windows["market_p_value"],
            f"{noun.title()}s": found.survival["rules"],
            "Signals": windows["signals"],
            "gross_bps": windows["gross_bps_per_signal"],
            "net_return": windows["profit"] / result.summary["capital"],
            "Rule set": windows["rules"],
        }
    )
    caption = "A small market p-value rejects the Efficient Tail Hypothesis in that training window."
    page.table(table, caption=caption)


def _assumptions(page: Page, result: BacktestResult, config: Config) -> None:
    page.section("Assumptions")
    page.notes(result.summary["assumptions"])
    if len(warnings := headline.all_warnings(result)) > _WARNINGS_UP_FRONT + 1:
        page.notes(warnings[_WARNINGS_UP_FRONT:], warning=True)
    page.settings("Settings", config)
