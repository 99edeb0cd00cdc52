"""Which encoding a file's bytes are in."""

import codecs

from charset_normalizer import from_bytes

_SAMPLE = 1 << 22
_NARROW, _WIDE = ["utf_8", "gb18030", "cp1252"], ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(data: bytes) -> str | None:
    """The likeliest for a file that begins so. None for plain ASCII, which says nothing of what follows."""
    wide = b"\0" in data[:400]
    if data.isascii() and not wide:
        return None
    # Rows of numbers say nothing either, and a line that is cut short may not decode.
    lines = data[:_SAMPLE].split(b"\n")
    sample = (
        data[:_SAMPLE] if wide else b"\n".join(line for line in lines[:-1] or lines if not line.isascii())
    )
    # Any narrow text will do, however odd. Odd wide text is more likely no text at all.
    found = from_bytes(sample or data, cp_isolation=_WIDE if wide else _NARROW, threshold=1 if wide else 100)
    # Much UTF-8 also reads as GBK, but hardly anything else reads as UTF-8.
    if not wide and any("utf_8" in one.could_be_from_charset for one in found):
        return "utf-8"
    return codecs.lookup(best.encoding).name if (best := found.best()) else "utf-8"
