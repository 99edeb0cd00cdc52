"""What the terminal and the page say of a run of `tailedge fit`, beyond `research.wording`."""

from tailedge._reports.fit.run import FitRun
from tailedge.core.phrases import counted
from tailedge.research.fitting import wording
from tailedge.research.fitting.wording import NOT_PROFIT as NOT_PROFIT
from tailedge.research.fitting.wording import Summary
from tailedge.research.fitting.wording import answer as answer
from tailedge.research.fitting.wording import chance as chance
from tailedge.research.fitting.wording import p_value as p_value


def scope(run: FitRun) -> str:
    bars, summary = run.bars, run.summary
    return (
        f"{counted(run.assets, 'asset')}, {len(bars):,} bars of {summary['bar']}, "
        f"{bars.days[0]} to {bars.days[-1]}, {summary['settings']['preset']} preset"
    )


def findings(run: FitRun) -> list[str]:
    return wording.findings(run.summary, run.fit.pairs)


def bootstrap_finding(summary: Summary) -> str:
    profit = f"{summary['gross_profit_share']:.0%} make a profit before costs"
    costs = f" and {summary['net_profit_share']:.0%} after" if summary["has_costs"] else " (none are set)"
    return (
        f"Of {summary['replicates']:,} bootstrap refits, {summary['rejected_share']:.0%} reject the "
        f"hypothesis. Trading from {summary['oos_start'][:10]}, {profit}{costs}. "
        "They all trade the same bars, so they share their luck."
    )
