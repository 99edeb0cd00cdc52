import gc
import io
import os
import shutil
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from subprocess import CompletedProcess

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# Set on import, so that subprocesses inherit them. A test of the cache turns it on, in a folder of its own.
_no_cache = tempfile.TemporaryDirectory(prefix="tailedge-cache-")
os.environ.update(TAILEDGE_CACHE_DIR=_no_cache.name, TAILEDGE_CACHE_GB="0")
# The workers fill the cores already, and their heaps are large. Both settings only save time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real market files, which are not part of the project."""
    folder = os.environ.get("TAILEDGE_REAL_DATA")
    if not folder:
        pytest.skip("TAILEDGE_REAL_DATA is not set")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch):
    """Run a command through the real entry point in this process, which spares the imports."""
    from tailedge._cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tailedge", *map(str, arguments)])
        out, err = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stopped:
            main()
        return CompletedProcess(arguments, stopped.value.code or 0, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="module")
def browser():
    """Not for the session, since its event loop would be in the way of tests that run their own."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    flags = ["--disable-quic", "--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def page(browser):
    """A laptop-sized tab. A script error in it fails the test."""
    tab = browser.new_page(viewport={"width": 1366, "height": 768})
    errors = []
    tab.on("pageerror", lambda error: errors.append(error))
    yield tab
    tab.close()
    assert not errors
