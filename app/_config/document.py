"""YAML text to plain dicts, lists and strings, remembering the line of every key.

Scalars stay text. YAML 1.1 would read `21:00` as 1260, `000300` as 192 and `NO` as false; here the type of
the setting decides.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from tailedge.core.storage.text import encoding_of
from tailedge.errors import ConfigError

MAX_BYTES = 1 << 20
MAX_VALUES = 100_000
MAX_DEPTH = 32

Key = tuple[str | int, ...]

_NULLS = {"", "~", "null", "Null", "NULL"}
_FREE_FORM = ("strategy", "params")
_SHORT_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")}


@dataclass
class Document:
    """Parsed values, and for each key the place that an error message should name."""

    name: str
    values: Any = field(default=None, repr=False)
    places: dict[Key, str] = field(default_factory=dict)
    path: Path | None = None

    def place(self, key: Key) -> str:
        """Where `key` was written, or else the nearest section around it."""
        return next(
            (self.places[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.places), self.name
        )


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Give a YAML file that can be read.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(
            f"{path} is over 1 MiB, the limit for a config. Is it a data file? Name those in data.path."
        )
    return replace(parse_document(_decode(raw, path), str(path)), path=path.absolute())


def parse_document(text: str, name: str, *, under: Key = (), lines: bool = True) -> Document:
    """Parse `text` as the value of the key `under`."""
    builder = _Builder(Document(name), lines)
    try:
        nodes = [node for node in yaml.compose_all(text, _Composer) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_syntax_message(error, text, builder)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{name}, line {line}: a control character is not YAML. Remove it.") from None
    if len(nodes) > 1:
        raise ConfigError(
            f"{builder.place(nodes[1].start_mark)}: a second document starts here. Remove the `---`."
        )
    builder.document.values = builder.build(nodes[0], under) if nodes else None
    return builder.document


def _decode(raw: bytes, path: Path) -> str:
    encoding = encoding_of(raw) or "ascii"
    try:
        return raw.decode(encoding).removeprefix("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from error


def _syntax_message(error: yaml.MarkedYAMLError, text: str, builder: "_Builder") -> str:
    mark = error.problem_mark
    # A secret that starts with * or ! is read as an alias or a tag, and must not be quoted back.
    problem = re.sub(r"(alias|handle) ['\"].*", r"\1", error.problem or "unreadable")
    line = (text.splitlines() or [""])[mark.line : mark.line + 1] if mark else []
    if "\\t" in problem:
        fix = "Use spaces, not tabs."
    elif "escape" in problem:
        fix = "Inside double quotes a backslash is an escape; use single quotes or forward slashes."
    elif "alias" in f"{error.context} {problem}":
        fix = "A value that starts with * needs quotes."
    elif line and "：" in line[0]:
        fix = "Use the ASCII colon, not the full-width one."
    elif mark and re.search(
        "[\u00a0\u3000]", "".join(text.splitlines()[max(mark.line - 1, 0) : mark.line + 1])
    ):
        fix = "This line or the one before has a no-break or full-width space. Type a plain one."
    else:
        fix = (
            "Check the indentation, and that brackets and quotes are closed, on this line and the one before."
        )
    return f"{builder.place(mark)}: not valid YAML ({problem}). {fix}"


class _Composer(yaml.BaseLoader):
    """Resolves no types and stops early at deep nesting, where PyYAML slows down and then overflows."""

    def fetch_more_tokens(self) -> None:
        if self.flow_level + len(self.indents) > MAX_DEPTH:
            mark = self.get_mark()
            raise yaml.MarkedYAMLError(problem=f"nested over {MAX_DEPTH} deep", problem_mark=mark)
        super().fetch_more_tokens()


class _Builder:
    def __init__(self, document: Document, lines: bool) -> None:
        self.document, self._lines, self._count = document, lines, 0

    def place(self, mark: Any) -> str:
        return f"{self.document.name}, line {mark.line + 1}" if self._lines and mark else self.document.name

    def build(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self._count += 1
        place = self.place(node.start_mark)
        if self._count > MAX_VALUES or depth > MAX_DEPTH:
            raise ConfigError(
                f"{place}: with its aliases expanded the config passes {MAX_VALUES:,} values or {MAX_DEPTH} "
                "levels. Write the values out."
            )
        if node.tag not in _SHORT_TAGS:
            raise ConfigError(
                f"{place}: a tag is not supported. Put quotes around a value that starts with !."
            )
        self.document.places.setdefault(key, place)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, n), depth + 1) for n, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key, depth + 1)
        if getattr(node, "style", None):
            return node.value
        if node.value in _NULLS:
            return None
        return _typed(node.value) if key[:2] == _FREE_FORM else node.value

    def _mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for name_node, value in node.value:
            name, place = name_node.value, self.place(name_node.start_mark)
            if not isinstance(name, str):
                raise ConfigError(f"{place}: a key must be a plain name. Put quotes around it.")
            if name in lines:
                raise ConfigError(
                    f"{place}: {dotted((*key, name))} is set twice (first on line {lines[name]}). Remove one."
                )
            lines[name] = name_node.start_mark.line + 1
            if name != "<<":
                self.document.places[(*key, name)] = place
                own[name] = self.build(value, (*key, name), depth)
                continue
            for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if not isinstance(source, yaml.MappingNode):
                    raise ConfigError(f"{place}: << merges mappings only. Point it at an anchored mapping.")
                merged = self.build(source, key, depth) | merged
        return merged | own


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


def _typed(text: str) -> bool | int | float | str:
    """A strategy's parameters have no declared types, so they are read as JSON would read them."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?(0|[1-9]\d{0,99})", text):
        return int(text)
    if re.fullmatch(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    return text
