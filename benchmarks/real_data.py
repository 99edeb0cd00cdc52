"""What a fit finds in each real market that is long enough, and the verdict of each strategy.

TAILEDGE_REAL_DATA=FOLDER python benchmarks/real_data.py [MARKET ...]

FOLDER holds a folder for each market. The prices are not part of the project.
"""

import os
import sys
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any

from tailedge import Config, load_config, run_backtest
from tailedge.backtest import BacktestResult
from tailedge.backtest.verdict.wording import percent
from tailedge.feeds import read_bars
from tailedge.research import fit

MARKETS: dict[str, tuple[Any, dict[str, Any]]] = {
    "china_1m": ("china-futures", {"data.start": "2023-12-01", "data.end": "2024-04-10"}),
    "china_5m": ("china-futures", {"walk_forward": {"train": "120d", "test": "20d"}}),
    "rolls": ("china-futures", {}),
    "crypto_1m": ("crypto", {}),
    "perps_1m": ("crypto", {}),
    "us_1m": ({"data": {}}, {"walk_forward": {"train": "20d", "test": "10d"}, "execution.fee_bps": 0.5}),
    "fx_ticks": (
        {"data": {}},
        {"data.bar": "1s", "walk_forward": {"train": "1d", "test": "1d"}, "execution.cross_spread": True},
    ),
}
MAKER_FEES = {market: {"execution.maker_fee_bps": 2} for market in ("crypto_1m", "perps_1m")}
STRATEGIES = ("tail_pairs", "expected_gain", "linear")
MARKOUT_SECONDS = (-1, -0.1, 0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 20)


def config_of(market: str, **settings: Any) -> Config:
    folder = Path(os.environ["TAILEDGE_REAL_DATA"])
    config, own = MARKETS[market]
    path: Any = str(folder / market)
    if market == "fx_ticks":
        path = [
            {"path": str(folder / market / broker), "prefix": f"{broker}."} for broker in ("oanda", "fxcm")
        ]
    return load_config(config, {"data.path": path, **own, **settings})


def number(value: float | None, form: str = "+z.2f") -> str:
    return "–" if value is None else format(value, form)


def rules(result: BacktestResult) -> str:
    counts = result.windows["selected"]
    return str(counts.min()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_fit(market: str) -> None:
    found = fit(read_bars(config_of(market).data))
    summary, holds = found.summary, Counter(rule.hold for rule in found.rules.rules if not rule.shared)
    shared = [
        f"{one['leader'] or 'own'} {one['side']}: {one['direction'] * one['gain_bps']:+.1f} bp "
        f"in {one['hold']} (q = {one['q_value']:.1g})"
        for one in summary["shared"]
    ]
    by_hold = ", ".join(f"{count:,} in {hold}" for hold, count in sorted(holds.items()))
    least = " / ".join(number(summary["detectable_bps"][horizon], ".3g") for horizon in ("1", "4", "32"))
    print_row(market, f"{summary['market_p_value']:.1g}", by_hold or "–", "; ".join(shared) or "–", least)


def print_verdict(market: str, strategy: str, result: BacktestResult) -> None:
    summary = result.summary
    print_row(
        market,
        f"`{strategy}`",
        f"`{summary['verdict']}`",
        summary["oos_days"],
        rules(result),
        f"{summary['signals']:,}",
        number(summary["gross_bps_per_signal"]),
        number(summary["round_trip_bps"], ".1f"),
        " / ".join(number(summary["detectable_bps"].get(horizon), ".3g") for horizon in ("1", "32")),
        *(percent(summary[curve]["total_return"]) for curve in ("strategy", "baseline")),
    )


def print_markout(result: BacktestResult) -> None:
    curve = result.verdict.diagnostics.markout.set_index("seconds").loc[list(MARKOUT_SECONDS)]
    print_header("ms from the trigger's close", *(f"{seconds * 1000:,.0f}" for seconds in curve.index))
    for name, column in (("Mean move, bp", "bps"), ("Interval, low", "low"), ("Interval, high", "high")):
        print_row(name, *(number(value, "+z.3f") for value in curve[column]))


def print_resting(market: str) -> None:
    settings = {"execution.order": "limit", "execution.limit_ttl": 3, **MAKER_FEES.get(market, {})}
    summary = run_backtest(config_of(market, **settings)).summary
    gains = ("filled_bps", "filled_at_market_bps", "missed_at_market_bps")
    print_row(
        market,
        f"`{summary['verdict']}`",
        f"{summary['signals']:,}",
        number(summary["resting"]["fill_rate"], ".0%"),
        *(number(summary["resting"][key]) for key in gains),
        percent(summary["strategy"]["total_return"]),
    )


def main(markets: list[str]) -> None:
    print_header(
        "Data", "Market p", "Rules on pairs, by hold", "Shared effects", "Detectable bp: 1 / 4 / 32 bars"
    )
    for market in markets:
        print_fit(market)
    figures = (
        "Days",
        "Rules",
        "Signals",
        "bp a signal",
        "Round trip",
        "Detectable: 1 / 32",
        "Net",
        "Baseline",
    )
    print_header("Data", "Strategy", "Verdict", *figures)
    verdicts = {}
    for market, strategy in product(markets, STRATEGIES):
        print_verdict(
            market, strategy, result := run_backtest(config_of(market, **{"strategy.name": strategy}))
        )
        verdicts[market, strategy] = str(result.verdict)
        if (market, strategy) == ("fx_ticks", "tail_pairs"):
            print_markout(result)
    print_header("Data", "Verdict", "Signals", "Filled", "Their bp", "At market", "Missed, at market", "Net")
    for market in markets:
        print_resting(market)
    for name, verdict in verdicts.items():
        print("", *name, verdict, sep="\n")


if __name__ == "__main__":
    if not os.environ.get("TAILEDGE_REAL_DATA"):
        sys.exit(f"Set TAILEDGE_REAL_DATA to the folder that holds {', '.join(MARKETS)}.")
    main(sys.argv[1:] or list(MARKETS))
