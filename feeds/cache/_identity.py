"""Digests of what goes into a read: the bytes of each file, and the program that reads them."""

import hashlib
import os
import sys
import time
import zoneinfo
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata, util
from pathlib import Path

import psutil
import xxhash

from tailedge.feeds.cache._codec import digest

# These set a file's change time on every write, and let no program set it back. FAT and network mounts
# may not, and on Windows the field is the time of creation.
_KEEP_CHANGE_TIMES = {"apfs", "btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}
_SETTLED_NS = 3 * 10**9  # Longer than a tick of their clocks, within which a second write leaves no trace.
_SOURCES = ("tailedge.core", "tailedge.feeds", "exchange_calendars")
_KINDS = (".py", ".csv", ".toml")
_LIBRARIES = "korean_lunar_calendar msgspec numba numpy openpyxl pandas pyarrow pydantic pyluach scipy tzdata"


@dataclass(frozen=True)
class Content:
    """A file's bytes at one moment. If it is `settled`, any later write must change its `status`."""

    digest: str
    saved: int
    status: str
    settled: bool


def content_of(path: Path, known: Callable[[str], str | None]) -> Content:
    """`known` gives the digest that a settled file of some status had, which spares reading it."""
    now, stat = time.time_ns(), path.stat()
    status = _status(path, stat)
    settled = stat.st_ctime_ns < now - _SETTLED_NS and _keeps_change_times(path.resolve().parent, stat.st_dev)
    found = (settled and known(status)) or _hash_file(path)
    return Content(found, stat.st_mtime_ns, status, settled)


def is_unchanged(path: Path, content: Content) -> bool:
    with suppress(OSError):
        same_bytes = content.settled or _hash_file(path) == content.digest
        return same_bytes and _status(path, path.stat()) == content.status
    return False


def _status(path: Path, stat: os.stat_result) -> str:
    return f"{stat.st_dev} {stat.st_ino} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {path}"


def _hash_file(path: Path) -> str:
    with path.open("rb", buffering=0) as stream:
        return hashlib.file_digest(stream, xxhash.xxh3_128).hexdigest()


@cache
def _keeps_change_times(folder: Path, device: int) -> bool:
    with suppress(OSError, ValueError):
        mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
        nearest = max(filter(folder.is_relative_to, mounts), key=lambda mount: len(mount.parts))
        # The devices differ for a file that is itself mounted, as Docker does it.
        return mounts[nearest] in _KEEP_CHANGE_TIMES and folder.stat().st_dev == device
    return False


def sources_digest() -> str | None:
    """Of the reader's code and tables, the holidays and the zones. None if they are not plain files."""
    found = xxhash.xxh3_128()
    try:
        for path in _source_files():
            found.update(path.read_bytes() + b"\0")
    except OSError:
        return None
    return found.hexdigest()


def _source_files() -> Iterator[Path]:
    for package in _SOURCES:
        spec = util.find_spec(package)
        origin = Path(spec.origin if spec and spec.origin else package)
        if origin.suffix != ".py" or not origin.exists():
            raise FileNotFoundError(package)
        for folder, _, names in sorted(os.walk(origin.parent)):
            yield from (Path(folder, name) for name in sorted(names) if name.endswith(_KINDS))
    # The system's zones, which Python prefers to the tzdata package, state their release in one of these.
    releases = (Path(root, name) for root in zoneinfo.TZPATH for name in ("tzdata.zi", "+VERSION"))
    yield from filter(Path.exists, releases)


IMPORTED_SOURCES = sources_digest()
"""A process goes on running the code that it imported, whatever is edited or installed afterwards."""


@cache
def libraries_digest() -> str:
    versions = [sys.version]
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(getattr(sys.modules.get(name), "__version__", None) or metadata.version(name))
    return digest(versions)
