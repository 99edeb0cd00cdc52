"""Find the files that `data.path` names, and open them through gzip, zip and their kin."""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import partial
from os import PathLike
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from tailedge.core.settings import suggest
from tailedge.core.storage.manifest import holds_only_results, kinds_in
from tailedge.errors import DataError
from tailedge.feeds.files import limits

TABLE_SUFFIXES = frozenset(
    {".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson", ".parquet", ".pq", ".feather", ".arrow"}
    | {".xlsx", ".xlsm", ".xls", ".ftr", ".fea", ".ipc", ".parq", ".pqt", ".tab", ".psv", ".prn", ".asc"}
)
PACKED_SUFFIXES = frozenset({".gz", ".bz2", ".xz", ".zst", ".zip", ".gzip", ".zstd"})
BARS, COPY = "bars", "copy"
"""The kinds of exported bars. A copy is one that was written among the files that it was made from."""
FREQTRADE_RATES = re.compile(r"-\d+[mhd]-funding_rate\.")
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ\x00": lzma.LZMAFile,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


class NoFilesError(DataError):
    """`data.path` names nothing that exists."""


class VenuesError(DataError):
    """Folders side by side in `parent` hold different prices of one symbol, as two venues would."""

    parent = PurePath()


class NotBarsError(DataError):
    """A file holds something other than market data. In a folder it is passed over."""


@dataclass(frozen=True)
class Source:
    """A file, or a member of a zip. `named` tells one that the user named from one found in a folder."""

    name: str
    path: Path
    named: bool
    member: str | None = None
    size: int = 0  # On disk.
    converted: bytes | None = None  # A sheet or a JSON document as CSV, with one line for each of its rows.

    @property
    def full_path(self) -> PurePath:
        """The path with the member's appended, for finding a symbol in it."""
        return self.path / self.member if self.member else self.path

    @contextmanager
    def open(self) -> Iterator["Reader"]:
        """The unpacked bytes. Damage met while reading them becomes a DataError."""
        if (data := self.converted) is not None:
            text = io.BytesIO(data)
            yield Reader(self.name, text, data.__len__, lambda: text.tell() / max(len(data), 1))
            return
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(self.path.open("rb"))
                packed = position = stream.tell
                size = self.size
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                    packed = partial(int, archive.getinfo(self.member).compress_size)
                    position, size = stream.tell, archive.getinfo(self.member).file_size
                start = stream.peek(6)
                for magic, unpack in _UNPACKERS.items():
                    if start.startswith(magic):
                        stream = stack.enter_context(unpack(stream))
                yield Reader(self.name, stream, packed, lambda: position() / max(size, 1))
        except DAMAGE as error:
            raise damaged(self.name, error) from None


class Reader:
    """A byte stream that stops once it has given far more than it took from the disk."""

    def __init__(
        self, name: str, stream: IO[bytes], packed: Callable[[], int], share: Callable[[], float]
    ) -> None:
        self._name, self._stream, self._packed, self._given = name, stream, packed, 0
        self.share_read = share

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self._given += len(data)
        limits.check_expansion(self._name, self._packed(), self._given)
        return data

    def pieces(self, size: int = 16 * limits.MEBIBYTE) -> Iterator[bytes]:
        return iter(partial(self.read, size), b"")


def damaged(name: str, error: Exception) -> DataError:
    if isinstance(error, OSError) and error.strerror:
        return DataError(f"{name} cannot be opened: {error.strerror}. Check the file and its permissions.")
    cause = str(error).partition("\n")[0][:200].rstrip(".")
    return DataError(f"{name} is damaged or cut short ({cause}). Download or export it again.")


def find_sources(paths: Sequence[PathLike[str]], setting: str = "data.path") -> list[Source]:
    """Every candidate file once, in the order of `paths` and then by name."""
    found: dict[Path, Source] = {}
    for path in paths:
        for source in _match(Path(path), setting):
            found.setdefault(source.path.resolve(), source)
    names = Counter(source.name for source in found.values())
    sources = [
        replace(source, name="/".join(source.path.parts[-2:])) if names[source.name] > 1 else source
        for source in found.values()
    ]
    return [member for source in sources for member in _members(source)]


def rates_beside(paths: Sequence[PathLike[str]]) -> list[Source]:
    """freqtrade's funding files in the folders of these files, or among them in a zip."""
    sources = find_sources(paths)
    folders = dict.fromkeys(source.path.parent for source in sources)
    files = sorted(filter(_is_data, (file for folder in folders for file in folder.glob("*-funding_rate.*"))))
    found = find_sources([file for file in files if not _is_hidden(file)])
    found += [source for source in sources if source.member]
    return [source for source in found if FREQTRADE_RATES.search(source.full_path.name)]


def _match(path: Path, setting: str) -> list[Source]:
    if path.is_file():
        return [Source(path.name, path, named=True)]
    if path.is_dir():
        root, files = path, list(_walk(path))
    elif path.exists():
        raise DataError(f"{path} is not a regular file. Save the data to a file and name that.")
    elif re.search(r"[*?\[]", str(path)):
        root, files = _expand(path)
    else:
        siblings = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise NoFilesError(f"{path} does not exist.{suggest(path.name, siblings) or f' Check {setting}.'}")
    if not (files := _without_results(files)):
        raise NoFilesError(
            f"{path} holds no data files. Set {setting} to CSV, Parquet, Feather, JSON, xlsx or zip files."
        )
    return [Source(file.relative_to(root).as_posix(), file, named=False) for file in files]


def _without_results(files: list[Path]) -> list[Path]:
    """Results hold times and numbers that are not prices. A copy of bars counts only if it is alone."""
    folders = {folder for file in files for folder in file.parents[:2]}
    kinds = {path: kind for folder in folders for path, kind in kinds_in(folder).items()}
    prices = [file for file in files if kinds.get(file, BARS) == BARS]
    return prices or [file for file in files if kinds[file] == COPY]


def would_find(paths: Sequence[PathLike[str]], file: Path) -> bool:
    """Whether a file that is yet to be written lies in one of these folders, or matches one of the globs."""
    places = file.resolve(), *file.resolve().parents
    patterns = (str(Path(path).resolve()) for path in paths)
    return any(str(place) == text or fnmatch(str(place), text) for text in patterns for place in places)


def _expand(pattern: Path) -> tuple[Path, list[Path]]:
    # The folders that exist are taken literally, brackets and all.
    root = next(parent for parent in pattern.parents if parent.is_dir())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files: list[Path] = []
    for match in (root / name for name in sorted(names)):
        if match.is_dir():
            files += _walk(match)
        elif not _is_hidden(match) and (_is_data(match) or match.suffix == pattern.suffix):
            files.append(match)
    return root, files


def _walk(folder: Path) -> Iterator[Path]:
    try:
        entries = sorted(entry for entry in folder.iterdir() if not _is_hidden(entry))
    except OSError as error:
        raise damaged(str(folder), error) from None
    for entry in entries:
        if not entry.is_dir():
            if _is_data(entry):
                yield entry
        elif not holds_only_results(entry) and not folder.resolve().is_relative_to(entry.resolve()):
            yield from _walk(entry)


def _is_hidden(path: PurePath) -> bool:
    return path.name.startswith((".", "~$", "__"))


def _is_data(path: PurePath) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES | PACKED_SUFFIXES


def _members(source: Source) -> list[Source]:
    """The data files in a zip; for any other file, workbooks included, the file itself."""
    try:
        with source.path.open("rb") as stream:
            source = replace(source, size=source.path.stat().st_size)
            if not stream.read(4).startswith(ZIP):
                return [source]
            with zipfile.ZipFile(stream) as archive:
                entries = archive.infolist()
    except (*DAMAGE, ValueError) as error:
        raise damaged(source.name, error) from None
    check_archive(source.name, entries, source.size)
    if any(entry.filename == "xl/workbook.xml" for entry in entries):
        return [source]
    paths = {entry.filename: PurePosixPath(entry.filename) for entry in entries if not entry.is_dir()}
    names = sorted(name for name, path in paths.items() if _is_data(path) and not _is_hidden(path))
    if not names:
        return [source]
    named = source.named and len(names) == 1
    sizes = {entry.filename: entry.compress_size for entry in entries}
    return [Source(f"{source.name}/{name}", source.path, named, name, sizes[name]) for name in names]


def check_archive(name: str, entries: Sequence[zipfile.ZipInfo], size: int) -> None:
    """Refuse a zip by its declared sizes, which `zipfile` holds it to."""
    if len(entries) > limits.ARCHIVE_MEMBERS:
        raise DataError(f"{name} has more than {limits.ARCHIVE_MEMBERS:,} members. Split it, or unpack it.")
    limits.check_expansion(name, size, sum(entry.file_size for entry in entries))
    if any(entry.flag_bits & 1 for entry in entries):
        raise DataError(f"{name} is protected by a password. Unpack it and name the folder.")
