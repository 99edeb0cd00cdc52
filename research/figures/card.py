"""A result as a notebook shows it: the answer, what qualifies it, and a few figures."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Literal, NamedTuple

Tone = Literal["good", "mixed", "bad", "neutral"]
Tile = tuple[str, str, str]
"""A headline figure: its label, its value and a hint."""

# Text takes the notebook's own colour and every fill is translucent, which suits any theme. Styles are
# inline, since Jupyter drops a style sheet from a notebook that is not trusted.
_TONES = {"good": "#009e73", "mixed": "#e69f00", "bad": "#d55e00", "neutral": "#8a93a0"}
_CARD = "max-width:900px;padding:2px 0 2px 14px;line-height:1.45;overflow-wrap:anywhere;border-left:5px solid"
_BADGE = "padding:1px 9px;border-radius:10px;background:#6f4bb8;color:#fff;white-space:nowrap"
_CAVEAT = "margin-top:6px;padding:3px 10px;border-radius:4px;background:rgba(230,159,0,0.25);font-weight:600"
_TILE = "display:inline-block;vertical-align:top;margin:8px 18px 0 0"
_SOFT = "opacity:0.8;font-size:0.9em"


class Answer(NamedTuple):
    headline: str
    tone: Tone
    meaning: str


def card(
    answer: Answer,
    *,
    simulated: bool,
    scope: str,
    caveats: Iterable[str],
    lines: Iterable[str],
    warnings: Sequence[str],
    tiles: Iterable[Tile] = (),
) -> str:
    """HTML without scripts. All the text is escaped, and kept from MathJax."""
    badge = f" {_tag('span', 'Simulated data', _BADGE)}" * simulated
    parts = [
        f"<div>{_tag('strong', answer.headline, 'font-size:1.35em;margin-right:6px')}{badge}</div>",
        _tag("div", answer.meaning),
        *(_tag("div", caveat, _CAVEAT) for caveat in caveats),
        *(
            f'<div style="{_TILE}">{_tag("div", label, _SOFT)}'
            f"{_tag('strong', value, 'font-size:1.2em')}{_tag('div', hint, _SOFT)}</div>"
            for label, value, hint in tiles
        ),
        _list(lines),
    ]
    if warnings:
        title = _tag("summary", f"Warnings ({len(warnings)})", "cursor:pointer;font-weight:600")
        parts.append(f"<details>{title}{_list(warnings)}</details>")
    parts.append(_tag("div", scope, _SOFT))
    style = f"{_CARD} {_TONES[answer.tone]}"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'


def _list(lines: Iterable[str]) -> str:
    return f'<ul style="margin:6px 0;padding-left:18px">{"".join(_tag("li", line) for line in lines)}</ul>'


def _tag(name: str, text: str, style: str = "") -> str:
    return f'<{name} style="{style}">{escape(text)}</{name}>'
