"""Build the manual's site: gather its pages in one folder, and run Zensical on that.

The folder mirrors the repository, so a link that works on GitHub works on the site.
"""

import importlib
import json
import posixpath
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
CONFIG = yaml.load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"), yaml.BaseLoader)
PAGES, SITE = ROOT / CONFIG["docs_dir"], ROOT / CONFIG["site_dir"]
LANGUAGES = {".json": "json", ".py": "python", ".service": "ini", ".toml": "toml", ".yaml": "yaml"}
PICTURES = {".gif", ".jpg", ".png", ".svg"}
GITHUB = MarkdownIt().enable("table")


def main():
    written = [path.relative_to(ROOT).as_posix() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]]
    api = {f"api/{package}.md": _api_page(package) for package in _public_packages()}
    # Zensical checks links and anchors, but not its navigation.
    if odd := sorted({*written, *api} ^ set(_listed(CONFIG["nav"]))):
        sys.exit(f"The nav of mkdocs.yml must list every page and no other. Add or remove {', '.join(odd)}.")
    shutil.rmtree(PAGES, ignore_errors=True)
    for name in written:
        _gather(name)
    for name in CONFIG["extra_css"]:
        _write(name, (ROOT / name).read_bytes())
    for name, text in api.items():
        _write(name, text.encode())
    if failure := subprocess.call(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT
    ):
        sys.exit(failure)
    _search_from_disk()


def _listed(entry):
    if isinstance(entry, str):
        return [entry]
    return [name for part in (entry.values() if isinstance(entry, dict) else entry) for name in _listed(part)]


def _write(name, content):
    (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
    (PAGES / name).write_bytes(content)


def _gather(page):
    """Write a page and the files that it links to."""
    text = (ROOT / page).read_text(encoding="utf-8")
    spans = [span for block in GITHUB.parse(text) for span in block.children or ()]
    targets = {span.attrs.get("href", span.attrs.get("src", "")).partition("#")[0] for span in spans}

    def follow(link):
        name = posixpath.normpath(posixpath.join(posixpath.dirname(page), link[0]))
        if link[0] not in targets or name.endswith(".md"):  # Code only looks like a link.
            return link[0]
        if name.startswith(("../", "/")) or not (ROOT / name).is_file():
            sys.exit(f"{page} links to {link[0]}, which is no file of the repository.")
        if Path(name).suffix in PICTURES:
            _write(name, (ROOT / name).read_bytes())
            return link[0]
        # A browser would download a bare example or config, so it is shown as a page.
        _write(f"{name}.md", _restated(_source_page(name)).encode())
        return f"{link[0]}.md"

    _write(page, _restated(re.sub(r"(?<=\]\()[^)#:]+(?=[)#])", follow, text)).encode())


def _restated(markdown):
    """Restate GitHub's Markdown for Python-Markdown, which is stricter about lists and tables."""
    lines = markdown.splitlines()
    indents, gaps = [0] * len(lines), set()
    for token in GITHUB.parse(markdown):
        if token.type == "list_item_open":  # What an item holds must be indented by four.
            first, end = token.map
            for row in range(first + 1, end):
                indents[row] += 3 - len(token.info + token.markup)
        elif token.type == "tr_open":  # A cell's code may hold a bare pipe, and would show the backslash.
            row = token.map[0]
            lines[row] = re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), lines[row])
        elif token.type in ("bullet_list_open", "ordered_list_open", "table_open") and not token.level:
            gaps.add(token.map[0])
    return "\n".join("\n" * (row in gaps) + " " * indents[row] + line for row, line in enumerate(lines))


def _search_from_disk():
    """A page opened from disk may not load the search worker's file, but may start it from its text."""
    [script], [worker] = CONFIG["extra"]["polyfills"], SITE.glob("assets/javascripts/workers/search.*.js")
    (SITE / script).write_text(
        f"const searchWorker = new Blob([{json.dumps(worker.read_text(encoding='utf-8'))}]);\n"
        "Worker = class extends Worker { constructor() { super(URL.createObjectURL(searchWorker)); } };\n",
        encoding="utf-8",
    )


def _source_page(name):
    path = ROOT / name
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        return "\n\n".join(text if kind == "markdown" else _code("python", text) for kind, text in cells)
    body = _code(LANGUAGES.get(path.suffix, "text"), text)
    return f"---\nsearch: {{exclude: true}}\n---\n# {name}\n\n{body}"


def _code(language, text):
    return f"````{language}\n{text.rstrip()}\n````"


def _public_packages():
    folders = [stub.parent.name for stub in sorted(ROOT.glob("*/__init__.pyi"))]
    return ["tailedge.errors", *("tailedge" if name == "app" else f"tailedge.{name}" for name in folders)]


def _api_page(package):
    module = importlib.import_module(package)
    names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))  # Functions first.
    return "\n\n".join([f"# {package}", module.__doc__, *(f"::: {package}.{name}" for name in names)])


if __name__ == "__main__":
    main()
