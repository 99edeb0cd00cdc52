"""Run the real command in a process of its own, as the last commit has it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    gigabytes: float
    """The peak resident size of the process and its children, sampled every 50 ms."""
    folder: Path
    """Where the results are."""

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.0f} CPU-s), {self.gigabytes:.2f} GB"

    @property
    def summary(self) -> dict:
        return json.loads((self.folder / "summary.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Version:
    scratch: Path
    environment: dict[str, str]

    def run(self, command: str, config: dict | str, *flags: str, compiled: bool = True) -> Cost:
        """Without `compiled`, Numba's cache is empty, as it is after installing."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        if isinstance(config, dict):
            (folder / "config.yaml").write_text(json.dumps(config), encoding="utf-8")
            config = "config.yaml"
        environment = {**os.environ, **self.environment}
        environment["NUMBA_CACHE_DIR"] = str((self.scratch if compiled else folder) / "numba")
        arguments = [sys.executable, "-m", "tailedge", command, config, "--out", "out", *flags]
        with (folder / "log").open("wb") as log:
            started = time.perf_counter()
            process = psutil.Popen(arguments, cwd=folder, stdout=log, stderr=log, env=environment)
            peak, cpu = watch(process)
            seconds = time.perf_counter() - started
        if process.returncode:
            sys.exit((folder / "log").read_text(encoding="utf-8", errors="replace"))
        return Cost(seconds, cpu, peak / 1e9, folder / "out")


@contextmanager
def installed(commit: str) -> Iterator[Version]:
    """A commit of this clone, installed as a user would have it, on this environment's libraries."""
    with tempfile.TemporaryDirectory() as name:
        source, site = Path(name, "source"), Path(name, "site")
        subprocess.run(["git", "clone", "--quiet", ROOT, source], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=source, check=True)
        install = ["install", "--quiet", "--disable-pip-version-check", "--no-deps", "--target", site, source]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        yield Version(Path(name), {"PYTHONPATH": str(site)})


def watch(process: psutil.Popen) -> tuple[int, float]:
    """Wait for a process, and return the peak bytes and the CPU seconds of it and its children."""
    peak, cpu, family, looked = 0, {}, [], 0.0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            if time.monotonic() > looked + 0.5:  # Finding children reads every process of the machine.
                family, looked = [process, *process.children(recursive=True)], time.monotonic()
            peak = max(peak, sum(member.memory_info().rss for member in family))
            cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
        time.sleep(0.05)
    return peak, sum(cpu.values())


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
