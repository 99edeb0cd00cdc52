"""The simulation study on the terminal and as a page: each of our figures beside the printed one."""

from pathlib import Path

import pandas as pd
from rich.text import Text

from tailedge._reports.page import Page
from tailedge._terminal import out, print_rows, say
from tailedge.core.storage.tables import write_csv
from tailedge.research.stats.study import KEYS, LEVELS, Study

_TITLES = {
    "power": "Power: % of simulated samples rejected when the tails are asymmetric (phi = 0.7)",
    "size": "Size: % of simulated samples rejected when the tails are symmetric (phi = 0.5)",
}
_TESTS = ("perm 1", "perm 2", "t-test")
_HEADINGS = ["copula", "n", "q", *(f"{test}\nat {level:.0%}" for level in LEVELS for test in _TESTS)]
_SHOWN_MISSES = 20
_TIES = (
    "With ten rows in the tail, many flips tie with the observed first estimator. The paper's formula leaves "
    "ties out, as we do here; its printed figures match counting them, as pair_test does by default."
)


def print_study(study: Study) -> None:
    for name, cells in study.cells.groupby("table", sort=False):
        say(_TITLES[str(name)], style="bold")
        print_rows(_HEADINGS, [_row(own, int(name == "size")) for _, own in cells.groupby(KEYS, sort=False)])
        out.print()
    misses = study.cells[~study.cells["agrees"]]
    say(
        f"Each cell is ours/printed, from {study.repetitions:,} and 1,000 samples. "
        "perm 1 and perm 2 flip signs under the first and second estimator."
    )
    say(_agreement(study) + " The others, marked *:" * bool(len(misses)))
    for cell in misses.head(_SHOWN_MISSES).itertuples():
        say(
            f"  {cell.table}, {cell.copula} {cell.parameter}, n = {cell.n}, q = {cell.q}, {cell.test} at "
            f"{cell.level}: {cell.ours:.1f} against {cell.printed:.1f} "
            f"(standard error {cell.standard_error:.2f})"
        )
    if len(misses) > _SHOWN_MISSES:
        say(f"  and {len(misses) - _SHOWN_MISSES} more")
    if len(misses.query("n == 1000 and q == 0.99 and test == 'permutation_1'")):
        say(_TIES)


def write_study(study: Study, folder: Path) -> None:
    write_csv(study.cells, folder / "study.csv")
    page = Page("The paper's simulation study", f"{study.repetitions:,} samples a row", simulated=True)
    page.text(_agreement(study))
    page.figure(study.plot(), "Rejection rates", height=440)
    caption = "n = 10,000 and q = 0.99. Under symmetric tails (size) the points follow the dashed line."
    page.figure(study.plot_pvalues(), "p-values against the rank of |λ|", caption)
    page.table(study.cells.sort_values("agrees", kind="stable"), "Every cell, in percent")
    page.write(folder / "report.html")


def _agreement(study: Study) -> str:
    return (
        f"{study.cells['agrees'].sum()} of {len(study.cells)} cells ({study.agreement:.1%}) are within three "
        "standard errors of the difference, plus rounding."
    )


def _row(cells: pd.DataFrame, decimals: int) -> list[str | Text]:
    first = cells.iloc[0]
    figures = [
        Text(f"{'' if agrees else '*'}{ours:.{decimals}f}/{printed:.{decimals}f}", "" if agrees else "red")
        for ours, printed, agrees in zip(cells["ours"], cells["printed"], cells["agrees"], strict=True)
    ]
    return [f"{first['copula']} {first['parameter']}", str(first["n"]), f"{first['q']:.2f}", *figures]
