"""Install tailedge as a stranger would, and run both demos: `make test-installs`.

A wheel, the sdist and a git URL of the last commit each go into a clean environment outside the checkout,
for every Python named. The installed files are then made read-only, so compiled code and cached bars must
go to the user's cache folder.
"""

import argparse
import json
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import time
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
# A stranger has none of these. PYTHONPATH could even put the checkout in the place of the install.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("NUMBA_", "PYTHONPATH", "TAILEDGE_"))
}
# A backtest quietly does the work itself if its side process fails, so the demo cannot show that.
SIDE_PROCESS = """
import os, pickle
from tailedge.backtest.side_processes import _Process

process = _Process(())
assert process.ask(pickle.dumps(os.getpid)) != os.getpid()
process.close()
"""


def run(*command, env=ENVIRONMENT, **options):
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8", env=env, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - started


def build(scratch):
    clone = scratch / "clone"
    run("git", "clone", ROOT, clone)
    run(sys.executable, "-m", "build", "--outdir", scratch / "dist", clone)
    [wheel], [sdist] = (list((scratch / "dist").glob(pattern)) for pattern in ("*.whl", "*.tar.gz"))
    check_contents(wheel, clone)
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{clone.as_uri()}"}


def check_contents(wheel, clone):
    """The demos open few of the package's files, so look for all of them."""
    project = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))
    expected = {
        f"{package.replace('.', '/')}/{path.relative_to(clone / folder).as_posix()}"
        for package, folder in project["tool"]["setuptools"]["package-dir"].items()
        for path in (clone / folder).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        if missing := expected - set(archive.namelist()):
            sys.exit(f"The wheel lacks {', '.join(sorted(missing))}. See tool.setuptools in pyproject.toml.")


def set_writable(folder, writable):
    for path in [folder, *folder.rglob("*")]:
        if not path.is_symlink():
            mode = path.stat().st_mode & ~0o222
            path.chmod(mode | stat.S_IWUSR if writable else mode)


def obeying_permissions():
    """Root writes through any permission bits, unless it gives up the capability to."""
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        return ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    return []


def try_install(python, source, folder):
    environment, work = folder / "environment", folder / "work"
    work.mkdir(parents=True)
    run(python, "-m", "venv", environment)
    run(environment / SCRIPTS / "python", "-m", "pip", "install", source, cwd=work)
    set_writable(environment, False)
    before = set(environment.rglob("*"))
    tailedge, interpreter = (
        [*obeying_permissions(), environment / SCRIPTS / name] for name in ("tailedge", "python")
    )
    bar_cache = folder / "cache" / "tailedge"
    caches = {"XDG_CACHE_HOME": str(bar_cache.parent), "TAILEDGE_CACHE_DIR": str(bar_cache)}
    options = {"cwd": work, "env": ENVIRONMENT | caches}
    try:
        seconds = [min(run(*tailedge, "--help", **options) for _ in range(3))]
        seconds += [run(*tailedge, "backtest", "demo", **options) for _ in range(2)]
        seconds += [run(*tailedge, "demo-live", **options)]
        run(*interpreter, "-c", SIDE_PROCESS, **options)
        run(*tailedge, "data", "demo", "--out", "bars.csv", **options)
        run(*tailedge, "data", "bars.csv", **options)  # The demos read no files, and so cache no bars.
        if not any(bar_cache.glob("*.npz")):
            sys.exit(f"Reading a file left nothing in {bar_cache}.")
        if written := set(environment.rglob("*")) - before:
            sys.exit(f"The environment was not read-only: {min(written)} is new.")
    finally:
        set_writable(environment, True)
    verdict = json.loads((work / "results" / "summary.json").read_text(encoding="utf-8"))["verdict"]
    if verdict != "edge":
        sys.exit(f"The demo's planted pairs were judged {verdict!r}.")
    shutil.rmtree(folder)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable])
    with tempfile.TemporaryDirectory() as name:
        pythons, sources = parser.parse_args().pythons, build(Path(name))
        print("| Python | From | --help | First demo | Demo again | Live demo |\n|---|---|---|---|---|---|")
        for python in pythons:
            version = subprocess.check_output([python, "--version"], text=True).split()[1]
            for kind, source in sources.items():
                seconds = try_install(python, source, Path(name, "trial"))
                print(
                    f"| {version} | {kind} | " + " | ".join(f"{s:.2f} s" for s in seconds) + " |", flush=True
                )


if __name__ == "__main__":
    main()
