"""One self-contained HTML page of text, tables and Plotly figures. It needs no network."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from tailedge._config.load import dump_config
from tailedge._config.model import Config
from tailedge._reports.columns import heading, is_number, spelled
from tailedge.backtest.settings import BacktestSettings
from tailedge.core.version import installed_version
from tailedge.research.figures.card import Answer, Tile
from tailedge.research.figures.style import COLORS, LEGEND

TABLE_ROWS = 8_000  # Enough for every pair of 60 assets.

_AXIS = {"gridcolor": "#e9ecf1", "zerolinecolor": "#b9c0cb", "automargin": True, "title": {"standoff": 8}}
_THEME = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": COLORS["ink"]},
        "colorway": list(COLORS.values()),
        "margin": {"l": 48, "r": 16, "t": 28, "b": 36},
        "legend": LEGEND,
        "hoverlabel": {"namelength": -1},
        "xaxis": {**_AXIS, "ticklabelstandoff": 4},
        "yaxis": _AXIS,
    }
}


class Page:
    """Blocks in the order that they are added. Text is escaped, except inside figures: see `plain`."""

    def __init__(self, title: str, subtitle: str = "", *, simulated: bool = False) -> None:
        self._head = {"title": title, "subtitle": subtitle, "simulated": simulated}
        self._blocks: list[dict[str, Any]] = []

    def banner(self, answer: Answer, lines: Iterable[str], caveats: Iterable[str]) -> None:
        """The page's answer, with what qualifies it right beside it."""
        self._add("banner", **answer._asdict(), lines=list(lines), caveats=list(caveats))

    def stats(self, tiles: Iterable[Tile]) -> None:
        """A row of headline figures, each a label, a value and a hint."""
        self._add("stats", tiles=list(tiles))

    def section(self, title: str, intro: str = "") -> None:
        self._add("section", title=title, intro=intro, anchor=f"section-{len(self._blocks)}")

    def text(self, text: str) -> None:
        self._add("text", text=text)

    def notes(self, lines: Iterable[str], *, warning: bool = False) -> None:
        if listed := list(lines):
            self._add("notes", lines=listed, warning=warning)

    def listing(self, title: str, text: str) -> None:
        """Preformatted text, folded away under its title."""
        self._add("listing", title=title, text=text)

    def settings(self, title: str, config: Config) -> None:
        """The sections that decide a result. Reports get passed around, so addresses and alerts stay out."""
        sections = set(BacktestSettings.model_fields) - {"compute"}
        self.listing(title, dump_config(config, include=sections, exclude_none=True))

    @contextmanager
    def fold(self, figure: str, title: str, lines: Iterable[str]) -> Iterator[None]:
        """A card with a headline figure, a title and some lines. The tables added inside unfold from it."""
        self._add("fold", figure=figure, title=title, lines=list(lines))
        yield
        self._add("fold_end")

    def figure(
        self, figure: Any, title: str = "", caption: str = "", *, half: bool = False, height: int = 0
    ) -> None:
        """A Plotly figure, or a dict of its `data` and `layout`. It takes the page's theme."""
        spec = figure if isinstance(figure, dict) else figure.to_plotly_json()
        layout, height = spec["layout"], height or spec["layout"].get("height", 340)
        text = _script_json({**spec, "layout": {**layout, "template": _THEME, "width": None, "height": None}})
        self._add("figure", spec=text, title=title, caption=caption, half=half, height=height)

    def table(
        self, frame: pd.DataFrame, title: str = "", caption: str = "", *, half: bool = False, total: int = 0
    ) -> None:
        """Rows that the reader can filter and sort. columns.py heads and spells them.

        `total` is the length of the whole table, where the frame is only its start.
        """
        shown, total = frame.head(TABLE_ROWS), total or len(frame)
        columns = [_column(shown, key) for key in shown.columns]
        if total > len(shown):
            caption = f"Only the first {len(shown):,} of {total:,} rows are here. {caption}".strip()
        self._add(
            "table", columns=len(shown) and _script_json(columns), title=title, caption=caption, half=half
        )

    def trades(self, content: Mapping[str, Any]) -> None:
        """The list of trades and the chart of the open one, which trades.js makes of `content`."""
        self._add("trades", content=_script_json(content))

    def write(self, path: Path) -> None:
        from plotly.offline import get_plotlyjs

        environment = Environment(
            loader=FunctionLoader(_asset),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        kinds = {block["kind"] for block in self._blocks}
        html = environment.get_template("page.html").render(
            **self._head,
            blocks=self._blocks,
            version=installed_version(),
            style=Markup(_asset("page.css")),
            plotly=Markup(get_plotlyjs() if kinds & {"figure", "trades"} else ""),
            script=Markup(_asset("table.js") + _asset("trades.js") * ("trades" in kinds) + _asset("page.js")),
        )
        path.write_text(html, encoding="utf-8", errors="replace", newline="\n")

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})


def _asset(name: str) -> str:
    return files("tailedge._reports.assets").joinpath(name).read_text(encoding="utf-8")


def _script_json(content: object) -> Markup:
    from plotly.utils import PlotlyJSONEncoder

    text = json.dumps(content, cls=PlotlyJSONEncoder, separators=(",", ":"))
    # Without a "<", nothing in the data can end its script element.
    return Markup(text.replace("<", "\\u003c"))


def _column(frame: pd.DataFrame, key: str) -> dict[str, Any]:
    """For table.js: what each cell says, and in a column of numbers what it sorts by."""
    cells = frame[key]
    column: dict[str, Any] = {"name": heading(key, frame.columns), "texts": [spelled(key, c) for c in cells]}
    if any(map(is_number, cells.dropna())):
        values = (float(f"{value:.9g}") if is_number(value) else np.nan for value in cells)
        column["values"] = [value if isfinite(value) else json.dumps(value) for value in values]
    return column
