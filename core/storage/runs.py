"""The runs that a results folder keeps, each in a folder such as `runs/0007-backtest`."""

import re
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tailedge.core.storage.atomic import flush_to_disk
from tailedge.core.storage.manifest import MANIFEST, RUNS, Written, digest_of, record, recorded

FOLDER = "runs"
KEPT = (
    *("summary.json", "resolved-config.yaml", "report.html"),
    *("daily-returns.csv", "rules.json", "sweep.csv", "best.yaml"),
)


class Run(NamedTuple):
    number: int
    kind: str
    folder: Path


def kept_runs(results: Path) -> list[Run]:
    """Oldest first."""
    names = (re.fullmatch(rf"(\d+)-({'|'.join(RUNS)})", path.name) for path in results.glob(f"{FOLDER}/*/"))
    return sorted(Run(int(name[1]), name[2], results / FOLDER / name[0]) for name in names if name)


def keep(results: Path, kind: str, source: Path, names: Iterable[str]) -> None:
    """Copy files of `source` into the next run's folder, which appears whole. The caller holds the lock."""
    number = max((run.number for run in kept_runs(results)), default=0) + 1
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=results) as scratch:
        run, files = Path(scratch, "run"), []
        for name in names:
            (run / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source / name, run / name)
            with (run / name).open("rb") as copied, suppress(OSError):  # Windows flushes no read-only file.
                flush_to_disk(copied.fileno())
            files.append(Written(kind, digest_of(run / name), name))
        record(run, files)
        (results / FOLDER).mkdir(exist_ok=True)
        run.rename(results / FOLDER / f"{number:04}-{kind}")


def clear(run: Run) -> None:
    """Files that were added or changed since are the user's, and stay."""
    for file in recorded(run.folder):
        path = run.folder / file.name
        ours = path.resolve().is_relative_to(run.folder.resolve()) and path.is_file()
        if ours and digest_of(path) == file.digest:
            path.unlink()
    (run.folder / MANIFEST).unlink(missing_ok=True)
    for folder in (run.folder / "rules", run.folder):
        with suppress(OSError):
            folder.rmdir()
