"""A whole backtest: windows, fits, the engine, vectorbt's accounts and the verdict."""

from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from tailedge.backtest._metrics import performance
from tailedge.backtest._portfolio import Valuation
from tailedge.backtest.result import BacktestResult
from tailedge.backtest.settings import BacktestSettings
from tailedge.backtest.side_processes import make_room_for
from tailedge.backtest.sweep.trial import Trial
from tailedge.backtest.verdict._assessment import assess
from tailedge.backtest.verdict._markout import TickPrices
from tailedge.backtest.verdict.judging import judge
from tailedge.backtest.walk_forward._assumptions import attainable_fills, estimated_spreads, price_groups
from tailedge.backtest.walk_forward._baseline import baseline_ledger
from tailedge.backtest.walk_forward._gain_review import review_gains
from tailedge.backtest.walk_forward._halts import halt_records
from tailedge.backtest.walk_forward._linear import NO_TRAINING, linear_baseline, linear_figures
from tailedge.backtest.walk_forward._rule_warnings import fixed_window
from tailedge.backtest.walk_forward._simulation import Simulation, simulate
from tailedge.backtest.walk_forward._unit_profit import unit_profit
from tailedge.backtest.walk_forward._windows import Window, fit_windows, plan_windows, select_for_trading
from tailedge.core.bars import Bars, size_in_bytes
from tailedge.core.jobs.memory import require_memory
from tailedge.core.jobs.progress import Progress, reported, silent
from tailedge.core.time import format_duration, format_time
from tailedge.errors import ConfigError
from tailedge.execution.guards.price_check import check_prices
from tailedge.feeds.clean.selection import trading_days
from tailedge.research.fitting.fit_job import BarSource
from tailedge.research.rules.rule_set import RuleSet
from tailedge.strategies.build import build_strategy
from tailedge.strategies.settings import EXPECTED_GAIN

SUMMARY_FORMAT = 1
_BYTES_A_TRADED_PRICE = 30  # For the accounts and the verdict, beside the bars themselves.


def backtest(
    bars: Bars,
    settings: BacktestSettings,
    *,
    rules: RuleSet | None = None,
    final: bool = False,
    ticks: TickPrices | None = None,
    source: BarSource | None = None,
    progress: Progress = silent,
) -> BacktestResult:
    """Walk forward over the bars, or trade the given rules over all of them.

    A `final` run has the held-out days among its bars, and trades those alone.
    """
    strategy, execution, baseline = settings.strategy, settings.execution, settings.baseline
    # Mistakes that would otherwise show only after the fits.
    build_strategy(strategy)
    check_prices(bars, execution)
    make_room_for(size_in_bytes(bars))

    first = _first_held_out(bars, settings) if final else 0
    if first and rules is not None:
        bars = bars.rows(bars.day_starts[first])
    windows = prepare_windows(bars, settings, rules, progress, source, first)
    run = simulate(bars, windows, strategy, execution, risk=settings.risk, progress=progress)
    found = assess(run, settings.verdict)
    simulation, attainable, linear, units = found.account, found.attainable, None, None
    # Two curves may be one ledger, as net and gross are without costs.
    value = cache(Valuation)
    # These are known before the verdict, so that vectorbt can value them meanwhile.
    curves = {
        "strategy": value(simulation.net),
        "gross": value(simulation.gross),
        "baseline": value(simulation.baseline),
    }
    if baseline.rebalance:
        curves["rebalanced"] = value(baseline_ledger(simulation.offers, baseline.rebalance))
    if execution.paper_accounting:
        units = unit_profit(bars, windows, strategy, found.as_filled.execution, progress=progress)
    if rules is None:
        linear = linear_baseline(
            simulation, settings.research.leaders, asked=baseline.linear, progress=progress
        )
    if linear and baseline.linear:
        curves["linear"] = value(linear.net)
    judged = judge(found, ticks=ticks, linear=linear, progress=progress)
    trial = Trial.of(settings, rules=rules, final=final)
    judged = judged._among(1 + trial.earlier)
    curves["attainable"] = value(attainable.net)
    valued = reported(curves.items(), len(curves), "Accounting with vectorbt", progress)
    columns = {name: valuation.equity for name, valuation in valued}
    equity, trades = pd.DataFrame(columns, simulation.oos.index), curves["strategy"].trades()
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "verdict": judged.label,
        **_summarise(simulation, attainable, equity, len(trades)),
        "unit_profit": None if units is None else units.iloc[-1].to_dict(),
        **({"expected_gain": review_gains(simulation)} if strategy.name == EXPECTED_GAIN else {}),
        **judged.summary,
        "assumptions": simulation.assumptions
        + (attainable_fills(attainable.offers, attainable.tradables) if attainable is not simulation else []),
        "warnings": list(dict.fromkeys([*simulation.warnings, *judged.warnings])),
        "final": final,
        "fingerprint": bars.fingerprint(),
    }
    if linear and baseline.linear:
        summary["linear"] |= linear_figures(linear)
    elif baseline.linear:
        summary["warnings"].append(NO_TRAINING)
    return BacktestResult(
        summary,
        equity,
        trades,
        judged,
        units,
        simulation,
        trial,
    )


def _first_held_out(bars: Bars, settings: BacktestSettings) -> int:
    days = trading_days(bars)
    if (holdout := settings.walk_forward.held_out) is None or (first := holdout.start(days)) == len(days):
        raise ConfigError(
            "A final test judges the held-out days, and there are none. Set walk_forward.holdout, such as "
            "10d, before the other runs. Days that those have seen are no final test."
        )
    return first


def prepare_windows(
    bars: Bars,
    settings: BacktestSettings,
    rules: RuleSet | None,
    progress: Progress = silent,
    source: BarSource | None = None,
    first: int = 0,
) -> list[Window]:
    """The windows with the rules that they trade, from the `first` day at the earliest."""
    strategy, compute = settings.strategy, settings.compute
    if rules is not None:
        windows = [fixed_window(bars, rules, strategy)]
    else:
        windows = plan_windows(bars, settings.walk_forward, first)
    traded, symbols = len(bars) - windows[0].start, len(bars.symbols)
    require_memory(
        traded * symbols * _BYTES_A_TRADED_PRICE,
        f"Trading {traded:,} bars of {symbols:,} symbols",
        "Set an earlier data.end, use longer bars (data.bar), or name fewer symbols in data.symbols.",
    )
    if rules is not None:
        return windows
    windows = fit_windows(
        bars, windows, settings.research, strategy, compute, source=source, progress=progress
    )
    return select_for_trading(bars, windows, strategy, settings.execution)


def _summarise(
    simulation: Simulation, attainable: Simulation, equity: pd.DataFrame, trades: int
) -> dict[str, Any]:
    oos, capital, per_year = simulation.oos, simulation.execution.capital, simulation.days_per_year
    curves = {
        str(name): performance(curve.to_numpy(), oos.day_starts, capital, per_year)
        for name, curve in equity.items()
    }
    curves["attainable"] |= {
        "prices": price_groups(attainable.offers, attainable.tradables),
        "estimated_spread_bps": [
            {"symbol": name, "bps": bps}
            for name, bps in estimated_spreads(attainable.offers, attainable.tradables).items()
        ],
        "gross_return": attainable.gross.total_return,
        "exposure": attainable.net.exposure,
        "signals_held": int(np.isfinite(attainable.signal_returns).sum()),
        "gross_bps_per_signal": attainable.gross_bps_per_signal,
        "break_even_bps": attainable.break_even_bps,
        "costs": attainable.net.costs,
        "obstacles": asdict(attainable.net.obstacles),
    }
    fitted = [window.fit for window in simulation.windows if window.fit is not None]
    return {
        "simulated": oos.simulated,
        "oos_start": format_time(oos.times.item(0), oos.calendar.timezone),
        "oos_end": format_time(oos.times.item(-1), oos.calendar.timezone),
        "bar": format_duration(oos.bar),
        "assets": len(oos.symbols),
        "oos_bars": len(oos),
        "oos_days": len(oos.day_starts) - 1,
        "days_per_year": per_year,
        "windows": len(simulation.windows),
        "windows_without_rules": sum(not fit.rules.size for fit in fitted),
        "signals": len(simulation.signals),
        "signals_held": int(np.isfinite(simulation.signal_returns).sum()),
        "gross_bps_per_signal": simulation.gross_bps_per_signal,
        "trades": trades,
        **curves,
        "capital": capital,
        "has_costs": simulation.has_costs,
        "costs": simulation.net.costs,
        "funding": simulation.net.funding,
        "interest": simulation.net.interest,
        "traded": simulation.net.traded,
        "break_even_bps": simulation.break_even_bps,
        "obstacles": asdict(simulation.net.obstacles),
        "halts": halt_records(simulation.halts, oos.calendar.timezone),
    }
