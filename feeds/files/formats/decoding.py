"""Bytes in any common encoding to blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from tailedge.core.storage.text import encoding_of
from tailedge.errors import DataError
from tailedge.feeds.files import limits
from tailedge.feeds.files.search import Source


@dataclass
class Text:
    """A text file. `encoding` is None while every byte met so far was ASCII."""

    source: Source
    encoding: str | None
    declared: bool = True
    share_read: float = 0.0

    def blocks(self, size: int) -> Generator[bytes, None, None]:
        """Runs of whole lines ending in LF or CRLF. Only the file's last line may lack its ending."""
        rest = b""
        for data in self._pieces(size):
            end = data.rfind(b"\n") + 1
            block, rest = (
                (b"".join([rest, memoryview(data)[:end]]), data[end:]) if end else (b"", rest + data)
            )
            if len(rest) > limits.LINE_BYTES or _has_long_line(block):
                raise DataError(
                    f"{self.source.name} has a line longer than the limit of "
                    f"{limits.LINE_BYTES // limits.MEBIBYTE} MiB. Check that it is a table with "
                    "one row a line."
                )
            if block:
                yield block
        if rest := rest.rstrip(b"\x1a\x00"):
            yield rest

    def _pieces(self, size: int) -> Iterator[bytes]:
        decoder, old_mac = None, None
        with self.source.open() as reader:
            for data in reader.pieces(size):
                self.share_read = reader.share_read()
                if self.encoding is None and not data.isascii():
                    self.encoding = encoding_of(data)
                if self.encoding not in (None, "utf-8"):
                    decoder = decoder or codecs.getincrementaldecoder(str(self.encoding))()
                    try:
                        data = decoder.decode(data).encode()
                    except UnicodeError:
                        raise undecodable(self.source.name, self.encoding) from None
                if old_mac is None:
                    data = data.removeprefix(codecs.BOM_UTF8)
                    old_mac = data.find(b"\n", 0, limits.LINE_BYTES) < 0 and b"\r" in data
                yield data.replace(b"\r", b"\n") if old_mac else data


def _has_long_line(block: bytes) -> bool:
    start = 0
    while start < len(block):
        start = block.rfind(b"\n", start, start + limits.LINE_BYTES + 1) + 1
        if not start:
            return True
    return False


def undecodable(place: str, encoding: str | None) -> DataError:
    return DataError(
        f"{place} is not valid {encoding or 'utf-8'} text. Set data.encoding, or save the file as UTF-8."
    )
