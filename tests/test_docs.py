"""The manual's commands, snippets and configs are run as written, each page in an empty folder."""

import doctest
import importlib
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plotly.basedatatypes import BaseFigure
from public_surface import PACKAGES

from support.commands import TAILEDGE
from support.schema import check_against_schema
from support.wire import free_ports, wait_for
from tailedge import load_config
from tailedge._config.document import parse_document
from tailedge.signals.live.store.journal import JournalReader

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
START = ROOT / "docs/start.md"
BLOCK = re.compile(r"(?:^(<!-- not run: .+ -->)\n)?^```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)


def blocks(path):
    return BLOCK.findall(path.read_text(encoding="utf-8"))


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tailedge ")]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(BaseFigure, "show", lambda figure: None)


def test_the_manual_stays_within_16_pages_and_32000_words():
    manual = [page.read_text(encoding="utf-8") for page in PAGES[1:]]

    assert len(manual) <= 16
    assert sum(len(text.split()) for text in manual) <= 32_000


@pytest.mark.usefixtures("empty_folder")
def test_the_first_page_leads_from_a_folder_to_a_followed_paper_account(cli):
    Path("bars").mkdir()
    *steps, service, follow, trades = (text for _, _, text in blocks(START))
    for arguments in commands("".join(steps)):
        assert (done := cli(*arguments)).returncode == 0, done.stderr
    assert "Verdict: edge (simulated data), on the held-out days" in done.stdout

    feed, signals = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))
    with ExitStack() as stack:
        for arguments in commands(service):
            command = [
                *TAILEDGE,
                *arguments,
                "--set",
                f"live.feed={feed}",
                "--set",
                f"live.signals={signals}",
            ]
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
        code = follow.replace("tcp://127.0.0.1:5556", signals)
        followed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
        assert followed.stdout.splitlines()[-1].startswith("{'SIM")
        wait_for(lambda: "SIM" in cli(*commands(trades)[0]).stdout)

    assert "Paper record:" in cli(*commands(trades)[0]).stderr
    with JournalReader(Path("state/journal.sqlite")) as journal:
        assert "gave `edge` on 14 held-out days" in journal.latest("evidence").message


@pytest.mark.parametrize("path", [page for page in PAGES if page != START], ids=lambda path: path.name)
@pytest.mark.usefixtures("empty_folder")
def test_a_page_runs_as_written(path, cli):
    if path.name == "README.md":  # It starts from a folder of the reader's own files.
        Path("bars").mkdir()
        assert cli("data", "demo", "--out", "bars/simulated.csv").returncode == 0
    names = {}
    for skipped, language, text in blocks(path):
        if language == "python":
            code = compile(text, path.name, "exec")
            if not skipped:
                exec(code, names)
        elif language == "yaml":
            load_config({"data": {}} | parse_document(text, path.name).values)
            check_against_schema(text)
        elif language == "sh":
            for arguments in commands(text):
                # A command that cannot be run here must still name real commands and flags.
                done = cli(*arguments, "--help") if skipped else cli(*arguments)
                assert done.returncode == 0, f"tailedge {shlex.join(arguments)}\n{done.stderr}"


@pytest.mark.parametrize(
    "package", [name for name in PACKAGES if name not in (".errors", ".signals", ".strategies")]
)
@pytest.mark.usefixtures("empty_folder")
def test_the_examples_in_public_docstrings_are_true(package):
    module = importlib.import_module(f"tailedge{package}")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    public = {name: getattr(module, name) for name in module.__all__}
    names = {"np": np, "pd": pd, "load_config": load_config, **public}
    for name, value in public.items():
        for example in doctest.DocTestFinder().find(value, name, globs=names):
            runner.run(example)

    assert runner.tries
    assert not runner.failures


@pytest.mark.usefixtures("empty_folder")
def test_the_readme_shows_what_the_demo_prints(cli):
    [shown] = [text for _, language, text in blocks(PAGES[0]) if language == "text"]

    printed = cli("backtest", "demo", "--out", "results/demo").stdout.replace("\\", "/")

    assert set(shown.splitlines()) - set(printed.splitlines()) == {"..."}
