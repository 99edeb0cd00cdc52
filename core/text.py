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
    found = from_bytes(sample or data, cp_isolation=_WIDE if wide else _NARROW, threshold=1.0).best()
    return codecs.lookup(found.encoding).name if found else "utf-8"
