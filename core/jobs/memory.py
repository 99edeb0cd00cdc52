"""Refuse a job that cannot fit before it starts, rather than have the system kill it an hour later."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tailedge.errors import ConfigError, DataError

_OVERRIDE = "TAILEDGE_MEMORY_GB"
_TRIVIAL = 50e6
_PROCESS = Path("/proc/self")
# By the cgroups' file system: the limit's file, and the part of the use that cannot be reclaimed.
_CGROUP_NAMES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


def free_memory() -> float:
    """The bytes that this process can still take: what the machine, its swap and its cgroups allow."""
    import psutil

    if stated := os.environ.get(_OVERRIDE):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise ConfigError(f"{_OVERRIDE} is {stated!r}. Give a number of gigabytes, such as 16.") from None
    free = float(psutil.virtual_memory().available)
    with suppress(OSError, RuntimeError):  # Windows may have its counters turned off.
        free += psutil.swap_memory().free
    for folder, limit, key in _cgroups():
        with suppress(OSError, ValueError, KeyError):  # No such file, or no limit.
            used = dict(line.split() for line in _lines(folder / "memory.stat"))
            free = min(free, int((folder / limit).read_bytes()) - int(used[key]))
    return max(free, 0)


def _cgroups() -> Iterator[tuple[Path, str, str]]:
    """The process's cgroup and its ancestors, any of which systemd, Slurm or a container may limit."""
    own = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(_PROCESS / "mountinfo"):
        (root, mount), kind = line.split(" ")[3:5], line.partition(" - ")[2].split(" ")[0]
        if kind in own:
            # A container's mount shows only the part of the tree from `root` down.
            inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from ((mount / group, *_CGROUP_NAMES[kind]) for group in (inside, *inside.parents))


def _lines(path: Path) -> list[str]:
    try:
        return [os.fsdecode(line) for line in path.read_bytes().splitlines()]
    except OSError:  # Only Linux has these files.
        return []


def require_memory(needed: float, job: str, remedy: str) -> None:
    if (needed > _TRIVIAL or _OVERRIDE in os.environ) and needed > (free := free_memory()):
        raise DataError(
            f"{job} needs about {_size(needed)} of memory, and {_size(free)} is free. {remedy} To try "
            f"anyway, set the environment variable {_OVERRIDE} to what you can spare."
        )


def require_room_for_bars(rows: int, symbols: int, fields: int, remedy: str) -> None:
    require_memory(8 * rows * symbols * fields, f"Holding {rows:,} bars of {symbols:,} symbols", remedy)


def require_disk(needed: float, folder: Path, job: str, remedy: str) -> None:
    if needed > _TRIVIAL and needed > (free := shutil.disk_usage(folder).free):
        raise DataError(f"{job} needs about {_size(needed)} in {folder}, and {_size(free)} is free. {remedy}")


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
