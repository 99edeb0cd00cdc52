"""How every result reaches its folder: whole, and never over a file that is read or is someone else's.

A file may be replaced or deleted only if tailedge wrote it, nobody has changed it since, and the run does
not read it. A run replaces the last one of its own kind. Where it needs a name that another kind holds,
that file stays under a longer name: a backtest turns a fit's `report.html` into `fit-report.html`. Every run
is also kept, by `runs.py`.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from tailedge.core.storage import runs
from tailedge.core.storage.atomic import flush_to_disk, when_free
from tailedge.core.storage.manifest import MANIFEST, RUNS, SHARED, Written, digest_of, record, recorded
from tailedge.errors import InputError


class _Plan(NamedTuple):
    ours: dict[str, Written]
    renamed: dict[str, Written]
    stale: list[str]
    """The last run's files, to delete."""
    fresh: list[str]
    """The new files, to move in."""


class Output:
    """What one run writes into `folder`. `kind` is a key of `RUNS`, or says what a single file holds."""

    def __init__(self, folder: Path, kind: str, reads: Iterable[Path] = ()) -> None:
        self.folder, self._kind = folder, kind
        self._is_kept = "summary.json" in RUNS.get(kind, ())
        self._reads = {_identity(path) for path in reads if path.exists()}
        self._texts: dict[str, bytes] = {}
        self.renamed: dict[str, Written] = {}
        """Once published: the files of other runs that made way, by their old names."""

    def check(self, *, but: Iterable[str] = (), texts: Mapping[str, str] | None = None) -> None:
        """Refuse now what would be refused after the long work. `but` are files that it may not write.

        `texts` are files whose content is known already, and they are published with the rest. A file that
        holds that very text is not in the way, so a run may read its own saved config.
        """
        self._texts = {name: text.encode() for name, text in (texts or {}).items()}
        names = sorted(RUNS[self._kind].keys() - set(but))
        known = {name: hashlib.sha256(text).hexdigest() for name, text in self._texts.items()}
        with self._locked() if (self.folder / MANIFEST).exists() else nullcontext():
            self._plan(dict.fromkeys(names, "") | known)

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield an empty folder to write into. Its files are published if the block succeeds."""
        created = not os.path.lexists(self.folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.folder))
        except OSError as error:
            raise InputError(
                f"Cannot write results into {self.folder}: {error.strerror}. Choose another folder."
            ) from None
        try:
            yield staging
            with self._locked():
                self._publish(staging)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            if created and not any(self.folder.iterdir()):
                self.folder.rmdir()

    def _locked(self) -> AbstractContextManager[object]:
        """Two runs at once take turns, so that the newest files are all of one."""
        return FileLock(self.folder / ".tailedge-lock") if self._kind in RUNS else nullcontext()

    def _publish(self, staging: Path) -> None:
        for name, text in self._texts.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_bytes(text)
        files = sorted(path for path in staging.rglob("*") if path.is_file())
        folder, new = self.folder, {path.relative_to(staging).as_posix(): digest_of(path) for path in files}
        ours, self.renamed, stale, fresh = self._plan(new)
        # First, so that a crash leaves no file that the next run would take for the user's.
        added = [*self.renamed.values(), *(Written(self._kind, new[name], name) for name in fresh)]
        known = set(recorded(folder))
        first = self._kind in RUNS and not any(file.kind in RUNS for file in known)
        added += [SHARED] * (first and any(not path.name.startswith(".") for path in folder.iterdir()))
        # A run from before runs were kept is kept whole, since nothing else could give it back.
        if old := [file for file in known if self._kind in RUNS and not file.digest and file.kind in RUNS]:
            runs.keep(folder, old[0].kind, folder, sorted(file.name for file in old))
        record(folder, [*(file for file in ours.values() if file not in known), *added])
        if kept := [name for name in new if name in runs.KEPT or name in self._texts] * self._is_kept:
            runs.keep(folder, self._kind, staging, kept)
        for name, file in self.renamed.items():
            when_free(partial((folder / name).replace, folder / file.name))
        for name in fresh:
            (folder / name).parent.mkdir(exist_ok=True)
            with (staging / name).open("rb+") as written:
                flush_to_disk(written.fileno())
            when_free(partial((staging / name).replace, folder / name))
        for name in stale:
            when_free((folder / name).unlink)

    def _plan(self, new: dict[str, str]) -> _Plan:
        """What publishing files of these names and digests would do, or the refusal. It changes nothing."""
        ours, kept = self._ours(new), self.folder / runs.FOLDER
        if self._is_kept and os.path.lexists(kept) and not kept.is_dir():
            raise InputError(f"Cannot keep runs in {kept}: it is a file. Move it, or choose another folder.")
        renamed, fresh = {}, []
        for name, digest in new.items():
            path, file = self.folder / name, ours.get(name)
            if (file is None or self._is_read(path)) and path.is_file() and digest == digest_of(path):
                continue
            if file and file.kind != self._kind and file.kind in RUNS:
                renamed[name] = file._replace(name=f"{file.kind}-{name}")
                self._require_free(renamed[name].name, ours)
            self._require_free(name, ours)
            fresh.append(name)
        last = [name for name, file in ours.items() if file.kind == self._kind and name not in new]
        stale = [name for name in last if not self._is_read(self.folder / name)]
        for name in stale:
            self._require_free(name, ours)
        return _Plan(ours, renamed, stale, fresh)

    def _ours(self, new: Iterable[str]) -> dict[str, Written]:
        """The files that are as tailedge left them. Runs and single files never replace each other."""
        found: dict[str, Written] = {}
        digests: dict[str, str] = {}
        root = self.folder.resolve()
        for file in recorded(self.folder):
            path = self.folder / file.name
            if not (file.kind in RUNS if self._kind in RUNS else file.kind not in RUNS and file.name in new):
                continue
            if path.is_file() and not path.is_symlink() and path.resolve().is_relative_to(root):
                digest = digests[file.name] = digests.get(file.name) or digest_of(path)
                if file.digest in ("", digest):
                    found[file.name] = file._replace(digest=digest)
        return found

    def _is_read(self, path: Path) -> bool:
        return path.exists() and _identity(path) in self._reads

    def _require_free(self, name: str, ours: dict[str, Written]) -> None:
        path, other = self.folder / name, "folder" if self._kind in RUNS else "name"
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            raise InputError(f"Cannot write results into {path.parent}: it is a file. Choose another folder.")
        if not os.path.lexists(path):
            return
        if self._is_read(path):
            raise InputError(f"{path} is one of the files to read. Choose another {other} to write to.")
        # An empty file, as from `mktemp`, holds nothing to lose.
        if name not in ours and (path.is_symlink() or not path.is_file() or path.stat().st_size):
            raise InputError(
                f"{path} would be replaced, and is yours: it is not known as a file that tailedge wrote "
                f"for this, or it has been changed since. Move it, or choose another {other}."
            )
        try:
            when_free(partial(path.replace, path))  # It changes nothing, but fails as a real move would.
        except PermissionError:
            raise InputError(
                f"{path} cannot be replaced. Close it in any program that has it open, such as a "
                f"spreadsheet, or choose another {other}."
            ) from None


@contextmanager
def single_file(path: Path, kind: str, reads: Iterable[Path] = (), *, ours: bool = False) -> Iterator[Path]:
    """Yield a scratch path whose content becomes `path`. Enter it before the long work.

    `ours` says that the content of the file now there shows it to be as tailedge wrote it.
    """
    output = Output(path.parent, kind, reads)
    with output.staged() as staging:
        if ours:
            record(path.parent, [Written(kind, digest_of(path), path.name)])
        output._plan({path.name: ""})
        yield staging / path.name


def _identity(path: Path) -> tuple[int, int]:
    """The same through links, and however the path is spelt."""
    found = path.stat()
    return found.st_dev, found.st_ino
