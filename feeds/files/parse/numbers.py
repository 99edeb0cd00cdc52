"""Numbers and flags as spreadsheets write them: decimal commas, thousands, currency signs, yes and no."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tailedge.core.bars import Flags, Floats
from tailedge.feeds.files.table import CellError, distinct, shown

_BLANKS = ["", "-", "--", "—", "–", "."]
_BLANKS += ["na", "n/a", "#n/a", "nan", "-nan", "nat", "null", "none", "<na>", "\\n"]
BLANKS = sorted(
    {spelling for word in _BLANKS for spelling in (word, word.upper(), word.title())} | {"NaN", "NaT"}
)

_ORNAMENTS = "[$€£¥￥\\s\u00a0\u202f'’]"
_NUMBER = re.compile(r"\(?[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?[%)]?")
_SHAPES = {
    ".": r"^[-+]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d+)?$",
    ",": r"^[-+]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?$",
}

_PACKED = "If this is a NautilusTrader catalog, load it there and save the rows' `to_dict` as CSV."
_REMOVED = r"""^\[.*[\[(]['"]?[\d.]*[1-9][\d.]*['"]?, ?['"]?0(\.0*)?['"]?[\]),]"""
_YES = re.compile(r"true|t|1(\.0*)?|yes|y|wahr|是")
_NO = re.compile(r"false|0(\.0*)?|no|falsch|否")
_HALTED = re.compile(r"s|(?!not|un|resum|[未非不无]).*(suspen|halt|pause|停牌|暂停).*")
_STATUS = re.compile("status|状态|trad(ing|e?able)|active", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(re.sub(_ORNAMENTS, "", cell)))


def is_levels(cell: str) -> bool:
    return bool(re.match(r"""\[[\[('" ]*\d""", cell))


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def find_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark that the cells show; None if they are whole numbers, or all look like `1,234`."""
    if "," not in "".join(cells):
        return "." if any("." in cell and is_number(cell) for cell in cells) else None
    votes, commas = {".": 0, ",": 0}, False
    for cell in cells:
        if "," in cell or "." in cell:
            bare = re.sub(f"{_ORNAMENTS}|[%()−]", "", cell)
            fits = [mark for mark, shape in _SHAPES.items() if re.match(shape, bare)]
            commas |= len(fits) == 2 and "," in cell
            if len(fits) == 1:
                votes[fits[0]] += 1
    if votes[","] > votes["."]:
        return ","
    return None if commas and not votes["."] else "."


def to_floats(column: pa.ChunkedArray, decimal: str | None, *, counts: bool = False) -> Floats:
    """The column's numbers, with NaN for blanks. In `counts`, a doubtful comma marks thousands."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_float32(column.type):
        # Through text, so that 0.1 stays 0.1. That is slow, but prices repeat.
        encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
        different: Floats = encoded.dictionary.cast(pa.string()).cast(pa.float64()).to_numpy(False)
        return np.asarray(different.take(encoded.indices.to_numpy()))
    if pa.types.is_decimal(column.type):
        column, decimal = column.cast(pa.string()), "."
    if is_text(column.type):
        return _parse(column.cast(pa.string()), decimal, counts=counts)
    try:
        numbers: Floats = column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        fix = _PACKED if pa.types.is_fixed_size_binary(column.type) else "Check data.columns."
        raise CellError(0, f"values of type {column.type} are not numbers. {fix}") from None
    return numbers


def to_floats_or_nan(column: pa.ChunkedArray, decimal: str | None, *, counts: bool = False) -> Floats:
    """Like `to_floats`, but with NaN for each cell that is not a number."""
    with suppress(CellError):
        return to_floats(column, decimal, counts=counts)
    with suppress(CellError, pa.ArrowException):
        return _parse(column.cast(pa.string()), decimal, counts=counts, strict=False)
    return np.full(len(column), np.nan)


def top_level(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Where a cell lists a book's levels, best first, its first number."""
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        column = pc.list_element(pc.list_slice(column, 0, 1, return_fixed_size_list=True), 0)
    if is_text(column.type) and pc.any(pc.starts_with(column, "[")).as_py():
        # Size 0 removes a level, so the rows are changes, whose first level need not be the best.
        if (row := pc.index(pc.match_substring_regex(column, _REMOVED), True).as_py()) >= 0:
            raise CellError(row, "the rows are updates of an order book. Export snapshots or quotes.")
        return pc.replace_substring_regex(column, r"""^\[[\[('" ]*([^\])'", ]*).*""", r"\1")
    return column


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def bare_numbers(texts: pa.ChunkedArray | pa.Array) -> pa.ChunkedArray | pa.Array:
    """Without currency signs and spaces, and with a plain minus."""
    bare = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKC"), _ORNAMENTS, "")
    return pc.replace_substring_regex(pc.replace_substring(bare, "−", "-"), r"^\((.*)\)$", r"-\1")


def any_match(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())


def fits_mark(bare: pa.ChunkedArray | pa.Array, mark: str) -> pa.ChunkedArray | pa.Array:
    """Whether each text is a number under this decimal mark."""
    return pc.match_substring_regex(bare, _SHAPES[mark])


def _parse(column: pa.ChunkedArray, decimal: str | None, *, counts: bool, strict: bool = True) -> Floats:
    if decimal != ",":
        with suppress(pa.ArrowInvalid):
            return to_floats(column.cast(pa.float64()), decimal)
    text = bare_numbers(column)
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_BLANKS)), pa.scalar(None, pa.string()), text)
    percent = pc.ends_with(text, "%").fill_null(False).to_numpy()
    text = pc.utf8_rtrim(text, "%")
    if decimal is None:
        decimal = find_decimal(text.filter(pc.match_substring_regex(text, "[.,]"))[:1000].to_pylist())
    if decimal is None and not counts and (row := pc.index(pc.match_substring(text, ","), True).as_py()) >= 0:
        raise CellError(
            row,
            f"the comma in {shown(column[row])} may mark decimals or thousands. "
            'Set data.decimal to "comma" if it marks decimals, and else to "point".',
        )
    mark = decimal or "."
    shaped = fits_mark(text, mark)
    if not strict:
        text = pc.if_else(shaped, text, None)
    elif (row := pc.index(shaped, False).as_py()) >= 0:
        fix = "Correct it, or leave the cell empty."
        if is_number(column[row].as_py()):
            fix = f"The decimal mark here is {mark!r}. Correct it, or set data.decimal."
        raise CellError(row, f"{shown(column[row])} is not a number. {fix}")
    text = pc.replace_substring(pc.replace_substring(text, "," if mark == "." else ".", ""), ",", ".")
    numbers: Floats = pc.utf8_ltrim(text, "+").cast(pa.float64()).to_numpy()
    return np.where(percent, numbers / 100, numbers)


def to_flags(column: pa.ChunkedArray) -> Flags:
    return _matching(column, _YES)


def to_suspended(column: pa.ChunkedArray, name: str, traded: Flags | bool) -> Flags:
    """Under a name such as `paused`, 1 is a suspension; under one such as `tradestatus`, 0 is.

    Some vendors' status is 0 in normal trading, so it counts only for rows that have not `traded`.
    """
    if not _STATUS.search(name):
        return _matching(column, _HALTED) | _matching(column, _YES)
    return _matching(column, _HALTED) | (_matching(column, _NO) & np.logical_not(traded))


def _matching(column: pa.ChunkedArray, words: re.Pattern[str]) -> Flags:
    texts, which = distinct(column)
    return np.array([bool(words.fullmatch(text.strip().lower())) for text in texts.to_pylist()], bool)[which]
