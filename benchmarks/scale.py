"""Time and memory of `tailedge fit` on simulated markets of many assets.

    python benchmarks/scale.py           1,000 assets by 18,000 bars
    python benchmarks/scale.py --market  5,000 assets by 14,400 bars, with the pairs as Parquet

Each run is the whole command: data, test, placebo, artefacts, effects, the table of all pairs and the report.
The first needs 3 GB of memory. The second needs 6 GB, and as much again in the temporary folder.
"""

import argparse

from commands import Cost, Version, installed

SMALL = {"assets": 5, "days": 10, "pairs": 1}
THOUSAND = {"assets": 1000, "days": 40, "pairs": 200, "effect": 3}
MARKET = {"assets": 5000, "days": 32, "pairs": 200, "effect": 4}


def fit(version: Version, market: dict, *flags: str) -> Cost:
    version.run("fit", {"data": {"simulate": SMALL}})  # Compiles.
    return version.run("fit", {"data": {"simulate": market}}, *flags)


def describe(cost: Cost) -> str:
    summary, [table] = cost.summary, cost.folder.glob("pairs.*")
    planted = summary["planted"]
    return (
        f"{cost}; {summary['pairs']:,} pairs in {table.stat().st_size / 1e6:,.0f} MB; "
        f"{planted['recovered']} of {len(planted['pairs'])} planted, {planted['other_rules']} other rules"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--market", action="store_true")
    if parser.parse_args().market:
        with installed("HEAD") as version:
            cost = fit(version, MARKET, "--pairs", "parquet")
            print((cost.folder.parent / "log").read_text(encoding="utf-8"))
            print(f"5,000 simulated assets by 14,400 bars: {describe(cost)}")
        return
    with installed("HEAD") as version:
        print(f"1,000 simulated assets by 18,000 bars: {describe(fit(version, THOUSAND))}")


if __name__ == "__main__":
    main()
