"""What one screen shows, and what it leaves to the report."""

import io
import os
import shutil
import subprocess
import sys

import pytest
from rich.console import Console

from tailedge import _terminal as terminal
from tailedge import fit_rules, load_config
from tailedge._reports.screen import Line, Screen
from tailedge.backtest.walk_forward._rule_warnings import _SET_ASIDE
from tailedge.core.version import installed_version
from tailedge.feeds.clean._quality import _DUPLICATES, _ZEROS
from tailedge.research.fitting.wording import planted_text

DOUBT = "The times were taken as bars' closes, but the trading hours suggest opens. Check data.stamp."
LESSER = [_DUPLICATES(symbols=["rb (3)"]), _ZEROS(symbols=["rb (90%)"]), _SET_ASIDE(symbols=["cu"])]


@pytest.fixture
def shown(monkeypatch):
    def show(warnings, *, width=100, verbose=False):
        console = Console(
            file=io.StringIO(), force_terminal=True, color_system=None, width=width, markup=False
        )
        monkeypatch.setattr(terminal, "out", console)
        monkeypatch.setattr(terminal, "err", console)
        screen = Screen(verbose=verbose)
        screen.introduce(["chosen " * 20])
        details = [Line(f"detail {n} " + "螺纹 " * 30, n) for n in range(20, 0, -1)]
        screen.show([Line("Verdict")], warnings, details, "Try this:\ntailedge fit x")
        return console.file.getvalue()

    return show


@pytest.mark.parametrize("width", [80, 100, 200])
def test_details_give_way_so_that_the_answer_fits(shown, width):
    text = shown([*LESSER, DOUBT], width=width)

    assert 20 < len(text.splitlines()) < 24
    assert text.index("Verdict") < text.index("The times") < text.index("exactly zero")
    assert "1 lesser warning (duplicate rows)" in text
    assert ("detail 1 " in text, "detail 20 " in text) == (True, False)
    assert text.splitlines()[-3:-1] == ["Next: Check the warnings first. Try this:", "      tailedge fit x"]


def test_a_doubt_is_shown_even_if_the_screen_overflows(shown):
    doubts = [f"Something {'new ' * n}is wrong." for n in range(25)]

    text = " ".join(shown([*LESSER, *doubts]).split())

    assert all(doubt in text for doubt in doubts)
    assert "3 lesser warnings" in text


def test_verbose_leaves_nothing_out(shown):
    text = shown([*LESSER, DOUBT], verbose=True)

    assert all(words in text for words in (*LESSER, DOUBT, "detail 20 "))


def test_planted_pairs_that_were_not_tested_are_not_denied():
    market = {"data": {"simulate": {"assets": 4, "days": 3, "pairs": 1}}, "research": {"leaders": "SIM04"}}

    text = planted_text(fit_rules(load_config(market)).summary)

    assert text.endswith("left 1 planted pair untested.")


def test_help_groups_commands_by_job_and_the_version_is_printed(cli):
    text = cli("--help").stdout

    assert text.index("Test a market") < text.index(" sweep ") < text.index("Stream signals")
    assert cli("--version").stdout == f"tailedge {installed_version()}\n"


@pytest.mark.skipif(os.name == "nt" or not shutil.which("bash"), reason="needs bash")
def test_bash_completes_commands_and_flags(tmp_path):
    (tmp_path / "tailedge").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m tailedge "$@"\n')
    (tmp_path / "tailedge").chmod(0o755)
    script = """tailedge --show-completion > script && . ./script
        COMP_WORDS=(tailedge backt); COMP_CWORD=1; _tailedge_completion tailedge; echo "${COMPREPLY[@]}"
        COMP_WORDS=(tailedge fit --ve); COMP_CWORD=2; _tailedge_completion tailedge; echo "${COMPREPLY[@]}"
    """
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}

    done = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )

    assert done.stdout.split() == ["backtest", "--verbose"], done.stderr
