"""Rewrite the lists of docs/config.md and docs/config.schema.json from the settings models: `make docs`."""

import json
from pathlib import Path

from tailedge._config.schema import config_schema

DOCS = Path(__file__).parents[1] / "docs"
MARKER = "<!-- The rest is written by `make docs`. -->"
MAIN = (
    "data.path",
    "data.bar",
    "data.timezone",
    "data.stamp",
    "data.calendar",
    "research.leaders",
    "research.targets",
    "walk_forward.train",
    "walk_forward.test",
    "strategy.name",
    "execution.fee_bps",
    "execution.slippage_bps",
    "execution.cross_spread",
    "execution.shortable",
    "execution.capital",
    "live.status",
)
# The keys under these are only named: they repeat other settings, or their names say it all.
_ONLY_NAMED = ("data.path.*.", "data.columns.", "execution.products.*.")


def settings():
    """Every key's dotted name and schema. A `*` stands for a name or a position of the user's."""
    schema = json.loads(config_schema())

    def models(node):
        if "$ref" in node:
            yield "", schema["$defs"][node["$ref"].rpartition("/")[2]]
        for branch in node.get("anyOf", ()):
            yield from models(branch)
        for inner in (node.get("items"), node.get("additionalProperties")):
            if isinstance(inner, dict):
                yield from ((f".*{infix}", model) for infix, model in models(inner))

    def walk(model, prefix):
        for name, node in model.get("properties", {}).items():
            # Where one value may stand for a list, the keys are shown once, under the list.
            inner = list(models(node))[:1]
            described = {"description": inner[0][1].get("description", "")} if inner else {}
            yield prefix + name, described | node
            for infix, nested in inner:
                yield from walk(nested, f"{prefix}{name}{infix}.")

    return dict(walk(schema, ""))


def _item(key, node, inner_keys):
    default = node.get("default")
    shown = default if isinstance(default, str) else json.dumps(default)
    choices = [choice for branch in node.get("anyOf", [node]) for choice in branch.get("enum", ())]
    meaning = node.get("description", "")
    if any(f"`{choice}`" not in meaning for choice in choices):
        meaning += f" One of {_spelled(choices)}."
    if inner_keys:
        meaning += f" Keys: {_spelled(inner_keys)}."
    unset = default is None or isinstance(default, dict | list)
    return f"- **`{key}`**{'' if unset else f' (`{shown}`)'}: {meaning}"


def _spelled(names):
    return ", ".join(f"`{name}`" for name in names)


def generated():
    """Each file's path and the text that it should hold."""
    page, nodes = DOCS / "config.md", settings()

    def item(name, key):
        under = [
            other.removeprefix(start)
            for start in _ONLY_NAMED
            for other in nodes
            if start.rstrip(".*") == name and other.startswith(start)
        ]
        return _item(key, nodes[name], [key for key in under if "." not in key])

    lines = [page.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER, "", "## The main settings", ""]
    lines += [item(name, name) for name in MAIN]
    for name, node in nodes.items():
        if "." not in name:
            lines += ["", f"## {name}", "", node["description"], ""]
        elif name not in MAIN and not name.startswith(_ONLY_NAMED):
            lines.append(item(name, name.partition(".")[2]))
    return {page: "\n".join(lines) + "\n", DOCS / "config.schema.json": config_schema()}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
