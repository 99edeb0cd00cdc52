"""The verdict on each real market that is long enough, with the costs of the bundled configs or round ones.

TAILEDGE_REAL_DATA=FOLDER python benchmarks/real_data.py [MARKET ...]

FOLDER holds a folder for each market. The prices are not part of the project.
"""

import os
import sys
from pathlib import Path
from typing import Any

from tailedge import Config, load_config, run_backtest
from tailedge.backtest import BacktestResult
from tailedge.backtest.verdict.wording import percent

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
BOTH_PRESETS = ("china_1m", "china_5m", "crypto_1m")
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


def run(folder: Path, market: str, preset: str, strategy: str = "tail_pairs") -> BacktestResult:
    # Fills at the close give the account "as filled" too. The verdict is on attainable prices either way.
    chosen = {"research.preset": preset, "strategy.name": strategy, "execution.fill": "close"}
    return run_backtest(config_of(market, **chosen))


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


def print_verdict(name: str, result: BacktestResult) -> None:
    summary, attainable = result.summary, result.summary["attainable"]
    print_row(
        name,
        f"`{summary['verdict']}`",
        f"`{summary['verdict_as_filled']}`",
        ", ".join(dict.fromkeys(group["kind"] for group in attainable["prices"])),
        summary["oos_days"],
        rules(result),
        f"{summary['signals']:,}",
        number(summary["gross_bps_per_signal"]),
        number(attainable["gross_bps_per_signal"]),
        *(percent(summary[curve]["total_return"]) for curve in ("strategy", "attainable", "baseline")),
    )


def print_markout(result: BacktestResult) -> None:
    curve = result.verdict.diagnostics.markout.set_index("seconds").loc[list(MARKOUT_SECONDS)]
    print_header("ms from the trigger's close", *(f"{seconds * 1000:,.0f}" for seconds in curve.index))
    for name, column in (("Mean move, bp", "bps"), ("Interval, low", "low"), ("Interval, high", "high")):
        print_row(name, *(number(value, "+z.3f") for value in curve[column]))


def main(folder: Path, markets: list[str]) -> None:
    figures = ("Days", "Rules", "Signals", "bp as filled", "bp attainable", "Net as filled", "Net attainable")
    print_header("Data", "Verdict", "As filled", "Prices", *figures, "Baseline")
    results = {}
    for market in markets:
        for preset in ("robust", "paper")[: 1 + (market in BOTH_PRESETS)]:
            name = market + ", `paper` preset" * (preset == "paper")
            print_verdict(name, result := run(folder, market, preset))
            results[name] = result.verdict
        if market == "fx_ticks":
            print_markout(result)
    for name, verdict in results.items():
        print(f"\n{name}\n{verdict}")


if __name__ == "__main__":
    if not (data := os.environ.get("TAILEDGE_REAL_DATA")):
        sys.exit(f"Set TAILEDGE_REAL_DATA to the folder that holds {', '.join(MARKETS)}.")
    main(Path(data), sys.argv[1:] or list(MARKETS))
