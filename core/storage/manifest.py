"""Which files of a folder tailedge wrote. Its manifest has a line for each: kind, SHA-256 and name."""

import hashlib
import re
from codecs import BOM_UTF8
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

MANIFEST = ".tailedge-files"
_SAME_RUN_SECONDS = 5

_REPORT = {"report.html": "script-src 'unsafe-inline' 'unsafe-eval'; style-src"}
_CONFIG = {"resolved-config.yaml": r"^(#.*\s+)*data:\s+path:"}
_RULES = r'^\{\s+"format": \d,\s+"id": .*,\s+"bar": .*,\s+"timezone"'
RUNS = {
    "backtest": {
        "summary.json": r'"format": 1,\s+"verdict": .*\s+"simulated": .*\s+"oos_start"',
        "signals.csv": "^time,leader,side,target,direction,rules,",
        "trades.csv": "^symbol,direction,entry_time,exit_time,entry_price,exit_price,size,fees,",
        "equity.csv": "^time,strategy,gross,baseline",
        "daily-returns.csv": "^day,net,gross,baseline,turnover,signals",
        "windows.csv": "^train_start,train_end,start,end,rules,",
        "pair-profit.csv": "^leader,side,target,direction,signals,",
        "markout.csv": "^seconds,bps,low,high",
        "unit-profit.csv": "^time,1%,5%",
        **_CONFIG,
        **_REPORT,
    },
    "fit": {
        "summary.json": r'"format": 1,\s+"rules": .*\s+"simulated"',
        "rules.json": _RULES,
        "pairs.csv": "^leader,side,target,lambda,p_value,",
        "pairs.parquet": "^PAR1",
        "bootstrap-pairs.csv": "^leader,side,target,lambda,p_value,",
        "bootstrap-profit.csv": "^time,replicate,gross,",
        "bootstrap-replicates.csv": "^replicate,market_p_value,",
        **_CONFIG,
        **_REPORT,
    },
    "sweep": {
        "summary.json": r'"format": 1,\s+"verdict": .*\s+"simulated": .*\s+"(?!oos_start)',
        "sweep.csv": "^rank,.*verdict,deflated_sharpe,",
        "best.yaml": r"^# The best of \d+ trials",
        **_CONFIG,
        **_REPORT,
    },
    "study": {"study.csv": "^table,copula,parameter,", **_REPORT},
}
"""The files of each kind of run, and how each begins. The first file tells the kind."""


class Written(NamedTuple):
    kind: str
    """A key of `RUNS`, or what a single file holds."""
    digest: str
    name: str


SHARED = Written("shared", "", ".")
"""The line that says that the folder held other files before its first run."""


def holds_only_results(folder: Path) -> bool:
    return (folder / "summary.json").exists() and SHARED not in recorded(folder)


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def record(folder: Path, files: Iterable[Written]) -> None:
    """Lines are only added, so neither a crash nor a second process can lose one."""
    with (folder / MANIFEST).open("ab", buffering=0) as manifest:
        manifest.write("".join("\n" + "\t".join(file) for file in files).encode(errors="surrogateescape"))


def recorded(folder: Path) -> list[Written]:
    """All that was ever written here, oldest first. A digest is empty if the release kept none."""
    manifest = folder / MANIFEST
    text = manifest.read_text(encoding="utf-8", errors="surrogateescape") if manifest.is_file() else ""
    files = [Written(*line.split("\t", 2)) for line in text.split("\n") if line.count("\t") >= 2]
    return files if any(file.kind in RUNS for file in files) else [*_recognised(folder), *files]


def kinds_in(folder: Path) -> dict[Path, str]:
    """The kind of each file here that came from tailedge. A result that was saved again still counts."""
    kinds = {}
    for name, (kind, digest, _) in {file.name: file for file in recorded(folder)}.items():
        path, start = folder / name, RUNS.get(kind, {}).get(name)
        if start is None or _begins(path, start) or (path.is_file() and digest == digest_of(path)):
            kinds[path] = kind
    return kinds


def _recognised(folder: Path) -> list[Written]:
    """The results of releases 1.0 and 1.1: files that begin as theirs did, and are no newer than the run."""
    for kind, starts in RUNS.items():
        mark = next(iter(starts))
        if not _begins(folder / mark, starts[mark]):
            continue
        names = [name for name, start in starts.items() if _begins(folder / name, start)]
        if "windows.csv" in names:
            windows = (folder / "windows.csv").read_text(encoding="utf-8", errors="replace")
            sets = (path for path in folder.glob("rules/*.json") if f",{path.stem}," in windows)
            names += [f"rules/{path.name}" for path in sets if _begins(path, _RULES)]
        ends = (folder / name for name in (mark, "report.html", MANIFEST))
        ended = max(path.stat().st_mtime for path in ends if path.exists()) + _SAME_RUN_SECONDS
        return [Written(kind, "", name) for name in names if (folder / name).stat().st_mtime <= ended]
    return []


def _begins(path: Path, pattern: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.search(pattern.encode(), file.read(2000).removeprefix(BOM_UTF8)))
