"""A program written against a release still prints all that it printed then, after the upgrade steps."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

PROGRAM = Path(__file__).parent / "fixtures" / "programs-1.0"
UPGRADE_STEPS = {
    "market.yaml": [
        ("paper: {daily", "risk: {daily"),
        ("execution: {", "execution: {fill: close, "),
        ("research: {", "research: {horizons: 1, pooled: false, "),
    ],
    "study.py": [
        ("config.paper.daily", "config.risk.daily"),
        ("hold, weight = sig", "hold, weight, *_ = sig"),
    ],
}


def test_a_program_for_1_0_prints_what_it_printed_under_1_0(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(PROGRAM, tmp_path / "program"))
    monkeypatch.setattr(sys, "argv", ["study.py"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, steps in UPGRADE_STEPS.items():
        for old, new in steps:
            Path(name).write_text(Path(name).read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    then = (PROGRAM / "printed.txt").read_text(encoding="utf-8").splitlines()

    runpy.run_path("study.py", run_name="__main__")

    now = capsys.readouterr().out.splitlines()
    assert [line for line in then if line not in now] == []
    assert [line for line in now if line in then] == then  # A new column or key adds a line.
