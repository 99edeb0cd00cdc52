"""The result files of a fit."""

from pathlib import Path

from tailedge._pair_file import write_pairs
from tailedge._reports.fit.report import write_report
from tailedge._reports.fit.run import FitRun
from tailedge.core.jobs.progress import Progress, silent
from tailedge.core.storage.tables import json_text, write_csv


def write_results(run: FitRun, folder: Path, progress: Progress = silent) -> None:
    write_pairs(run.table, folder / run.pair_file, progress)
    progress("Writing results", 0, 2)
    (folder / "rules.json").write_bytes(run.fit.rules.to_json().encode())
    (folder / "summary.json").write_text(json_text(run.summary), encoding="utf-8", newline="\n")
    if run.bootstrap is not None:
        write_csv(run.bootstrap.pairs, folder / "bootstrap-pairs.csv")
        write_csv(run.bootstrap.replicates.reset_index(), folder / "bootstrap-replicates.csv")
        write_csv(run.bootstrap.profit.stack("replicate").reset_index(), folder / "bootstrap-profit.csv")
    progress("Writing results", 1, 2)
    write_report(run, folder / "report.html")
    progress("Writing results", 2, 2)
