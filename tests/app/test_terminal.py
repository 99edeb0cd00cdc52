"""Progress on a terminal and in a log, under a clock that the test moves."""

import gzip
import io

import pandas as pd
import pytest
from rich.console import Console

from support.files import walk, write
from tailedge._terminal import progress_bars
from tailedge.feeds.files.parse import parsed_file
from tailedge.feeds.files.read import ticks
from tailedge.feeds.read import read_bars
from tailedge.feeds.settings import DataSettings


def shown(reports, *, terminal):
    """The lines of a log, or those that a terminal shows after the last report."""
    clock = [0.0]
    console = Console(
        file=io.StringIO(),
        force_terminal=terminal,
        force_interactive=terminal,
        color_system=None,
        width=100,
        get_time=lambda: clock[0],
    )
    with progress_bars(console) as progress:
        for clock[0], *report in reports:
            progress(*report)
    # Each frame erases the last one, and the end erases that.
    frames = console.file.getvalue().partition("\x1b[?25h")[0].split("\x1b[2K")
    return frames[-1].strip().splitlines()


def test_log_gets_a_line_now_and_then_with_the_time_left():
    long = [(second, "Scanning", second, 130) for second in range(131)]
    short = [(131 + n, "Trading", n % 3, 2) for n in range(60)]

    assert shown(long + short, terminal=False) == [
        "Scanning...",
        "Scanning: 23% done, about 2 min left",
        "Scanning: 46% done, about 70 s left",
        "Scanning: 69% done, about 40 s left",
        "Scanning: 92% done, about 10 s left",
        "Trading...",
    ]


def test_resumed_step_is_timed_by_its_own_work():
    lines = shown([(0, "Downloading", 800, 1000), (60, "Downloading", 802, 1000)], terminal=False)

    assert lines[-1] == "Downloading: 80% done, about 1 h 39 min left"


def test_terminal_drops_finished_steps_and_restarts_a_label_used_again():
    reports = [(0, "Reading", 0, 2), (1, "Reading", 2, 2), (1, "Scanning", 0, 10), (500, "Scanning", 9, 10)]

    [line] = shown([*reports, (600, "Scanning", 0, 4), (610, "Scanning", 1, 4)], terminal=True)

    assert line.startswith("Scanning")
    assert line.split()[-6:] == ["25%", "0:00:10", "about", "30", "s", "left"]


@pytest.mark.parametrize(
    ("step", "label", "packed"),
    [("1min", "Reading files", False), ("70ms", "Building bars from ticks", True)],
)
def test_one_file_moves_the_bar_by_its_bytes(tmp_path, monkeypatch, step, label, packed):
    for module in (parsed_file, ticks):
        monkeypatch.setattr(module, "_CHUNK_BYTES", 1 << 15)
    times = pd.date_range("2024-03-04 00:01", periods=40_000, freq=step).astype(str)
    path = write(tmp_path / "A.csv", "time,last", *map("{},{}".format, times, walk(len(times))))
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    reports = []

    read_bars(DataSettings(path=path, calendar="24x7"), progress=lambda *report: reports.append(report))

    done = [done for name, done, total in reports if name == label and total == path.stat().st_size]
    assert len(done) > 2
    assert done == sorted(set(done))
    assert (done[0], done[-1]) == (0, path.stat().st_size)
