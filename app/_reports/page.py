"""One self-contained HTML page of text, tables and Plotly figures. It needs no network."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from tailedge.core.phrases import MISSING
from tailedge.core.version import installed_version
from tailedge.research.figures.card import Tile, Tone
from tailedge.research.figures.style import COLORS, LEGEND

Format = str | Callable[[Any], str]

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


class _Cell(NamedTuple):
    text: str
    number: float | None = None


class Page:
    """Blocks in the order that they are added. Text is escaped, except inside figures: see `plain`."""

    def __init__(self, title: str, subtitle: str = "", *, simulated: bool = False) -> None:
        self._head = {"title": title, "subtitle": subtitle, "simulated": simulated}
        self._blocks: list[dict[str, Any]] = []

    def banner(
        self,
        headline: str,
        tone: Tone,
        lines: Iterable[str] = (),
        caveats: Iterable[str] = (),
        lead: str = "",
    ) -> None:
        """The page's answer, with what qualifies it right beside it."""
        self._add("banner", headline=headline, tone=tone, lines=list(lines), caveats=list(caveats), lead=lead)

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

    @contextmanager
    def fold(self, figure: str, title: str, lines: Iterable[str]) -> Iterator[None]:
        """A card with a headline figure, a title and some lines. The tables added inside unfold from it."""
        self._add("fold", figure=figure, title=title, lines=list(lines))
        yield
        self._add("fold_end")

    def figure(
        self, figure: Any, title: str = "", caption: str = "", *, half: bool = False, height: int = 340
    ) -> None:
        """A Plotly figure, or a dict of its `data` and `layout`. It takes the page's theme."""
        self._add("figure", spec=_figure_json(figure), title=title, caption=caption, half=half, height=height)

    def table(
        self,
        frame: pd.DataFrame,
        title: str = "",
        caption: str = "",
        *,
        formats: Mapping[str, Format] | None = None,
        limit: int = 1000,
        half: bool = False,
        total: int | None = None,
    ) -> None:
        """The frame's first `limit` rows, sortable by any column. A format is a spec or a function.

        `total` is the length of the whole table, where the frame is only its start.
        """
        shown = frame.head(limit)
        columns = [
            [_cell(value, (formats or {}).get(str(name))) for value in column]
            for name, column in shown.items()
        ]
        heads = [
            (str(name), any(cell.number is not None for cell in cells))
            for name, cells in zip(shown.columns, columns, strict=True)
        ]
        if (total := total or len(frame)) > limit:
            caption = f"{caption} The first {limit:,} of {total:,} rows are shown.".strip()
        rows = list(zip(*columns, strict=True))
        self._add("table", heads=heads, rows=rows, title=title, caption=caption, half=half)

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
            script=Markup(_asset("trades.js") * ("trades" in kinds) + _asset("page.js")),
        )
        path.write_text(html, encoding="utf-8", errors="replace", newline="\n")

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})


def _asset(name: str) -> str:
    return files("tailedge._reports.assets").joinpath(name).read_text(encoding="utf-8")


def _figure_json(figure: Any) -> Markup:
    spec = figure if isinstance(figure, dict) else figure.to_plotly_json()
    layout = {**spec.get("layout", {}), "template": _THEME, "width": None, "height": None}
    return _script_json({"data": spec["data"], "layout": layout})


def _script_json(content: Mapping[str, Any]) -> Markup:
    from plotly.utils import PlotlyJSONEncoder

    text = json.dumps(content, cls=PlotlyJSONEncoder, separators=(",", ":"))
    # Without a "<", nothing in the data can end its script element.
    return Markup(text.replace("<", "\\u003c"))


def _cell(value: Any, form: Format | None) -> _Cell:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return _Cell(MISSING)
    whole = isinstance(value, int | np.integer)
    flag = isinstance(value, bool | np.bool_)
    number = float(value) if (whole or isinstance(value, float | np.floating)) and not flag else None
    if form is not None:
        return _Cell(form(value) if callable(form) else format(value, form), number)
    if flag:
        return _Cell("yes" if value else "no")
    if number is not None:
        return _Cell(format(value, "," if whole else ",.0f" if abs(number) >= 1000 else ".4g"), number)
    return _Cell(value.strftime("%Y-%m-%d %H:%M") if isinstance(value, pd.Timestamp) else str(value))
