"""What every Plotly figure and report shares: the colours, the legend, and safe labels."""

import re
from collections import Counter
from collections.abc import Iterable
from unicodedata import east_asian_width

LABEL_WIDTH = 16

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "red": "#d55e00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "grey": "#8a93a0",
    "ink": "#1c2330",
}
LEGEND = {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"}

# Plotly reads a subset of HTML in any label, `%{...}` in hover templates, and `$...$` as TeX in notebooks.
# It decodes entities after all three, so an entity always shows as its character.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def plain(text: object) -> str:
    """Text that Plotly shows as it is."""
    return str(text).translate(_ENTITIES)


def labels(names: Iterable[object], width: int = LABEL_WIDTH) -> list[str]:
    """A plain label for each name. A long one keeps its start, and the places where it parts from others."""
    texts = list(map(str, names))
    starts = Counter(text[:end] for text in set(texts) for end in range(len(text) + 1))

    def cut(text: str) -> str:
        forks = [0, *(at for at in range(len(text)) if starts[text[: at + 1]] < starts[text[:at]])]
        label, reach = text, width
        while text_width(label) > width and reach >= 0:
            kept = {at for fork in forks for at in range(fork - reach // 2, fork + reach + 1)}
            label = re.sub("…+", "…", "".join(own if at in kept else "…" for at, own in enumerate(text)))
            reach -= 1
        return plain(label)

    return list(map(cut, texts))


def text_width(text: str) -> int:
    """In letters. A Chinese character takes the room of two."""
    return sum(1 + (east_asian_width(own) in "WF") for own in text)
