"""The right to write to a store, and the only way in which files enter or leave one.

The run that holds a store's lock makes a folder in it with a name of its own. Every file is
written there and renamed into place. So the rename itself is the proof of ownership, with no moment
between check and write: once the run has ended, or the store has been taken over or replaced, the
folder is not there and the rename fails.
"""

import contextlib
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import filelock

from ensemble._core.hints import CALL
from ensemble._runner.retry import retried

LOCK = ".lock"
_PREFIX = ".run-"
#: How a file system says that it cannot lock or sync at all.
_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}
#: Seconds to try the lock in silence, which is enough for a run that is just ending.
_PATIENCE = 1


class Claim:
    """One run's access to a store. It is sent to workers. Keys are paths within the store."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path / f"{_PREFIX}{uuid.uuid4().hex}"
        self._lasting = {path}  # Folders known to be on the disk. The store is never made again.

    def check(self) -> None:
        """Raise if the store is no longer this run's."""
        if not self.folder.is_dir():
            raise OSError(
                errno.ESTALE,
                f"The store {self.path} was removed, replaced or taken over by another run, or is "
                "on a disk that this worker does not share. This run has stopped writing to it.",
            )

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Explain a failure, which may come of having lost the store."""
        try:
            with explained(self.path):
                yield
        except Exception:
            self.check()
            raise

    def put(self, files: Mapping[str, bytes]) -> None:
        """Write files, each whole or not at all. The last reaches the disk after all the others."""
        drafts = {key: self.folder / uuid.uuid4().hex for key in files}
        with self.guarded():
            for key, draft in drafts.items():
                draft.write_bytes(files[key])
            sync(drafts.values())
            *others, last = files
            for keys in others, [last]:
                new = {self.path / x for key in keys for x in Path(key).parents} - self._lasting
                for folder in sorted(new):
                    folder.mkdir(exist_ok=True)
                moved = [_moved(drafts[key], self.path / key) for key in keys]
                sync({x.parent for x in (*moved, *new)})
                self._lasting |= new

    def remove(self, keys: Iterable[str]) -> None:
        """Remove those of the files that exist, in order."""
        with self.guarded():
            for file in filter(Path.exists, (self.path / key for key in keys)):
                removed = retried(file.replace, self.folder / "removed")
                retried(removed.unlink)
                sync([file.parent])


@contextlib.contextmanager
def claimed(path: Path, wait: bool = True) -> Iterator[Claim]:
    """Be the store's one writer. Unless it may `wait`, raise `TimeoutError` if there is another."""
    claim = Claim(path)
    with _locked(path, wait) as is_locked:
        try:
            with explained(path):
                claim.folder.mkdir()  # First, so that of two runs at once no more than one is left.
                for other in set(path.glob(f"{_PREFIX}*")) - {claim.folder}:
                    if not is_locked:
                        _say(f"This disk has no locks. Any other run writing to {path} will stop.")
                    _revoke(other)
            yield claim
        finally:
            with contextlib.suppress(OSError):  # The next run revokes what is left.
                _revoke(claim.folder)


def _moved(draft: Path, target: Path) -> Path:
    """Put a draft in its place. A header that a reader keeps open on Windows is written over."""
    try:
        return retried(draft.replace, target)
    except PermissionError:
        if target.name != "zarr.json" or not target.is_file():
            raise
    with open(target, "r+b") as file:  # It is not emptied first, so it is whole but for an instant.
        file.write(draft.read_bytes())
        file.truncate()
    sync([target])
    return target


def _revoke(folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        # Renamed first, as a folder that is being written to cannot be removed.
        renamed = retried(folder.rename, Claim(folder.parent).folder)
        shutil.rmtree(renamed, ignore_errors=True)


@contextlib.contextmanager
def _locked(path: Path, wait: bool) -> Iterator[bool]:
    """Hold the lock, and say whether there is one. The system frees it if the process dies."""
    if not _can_lock(path / LOCK):
        yield False
        return
    lock = filelock.FileLock(path / LOCK)
    try:
        lock.acquire(timeout=_PATIENCE)
    except filelock.Timeout:
        if not wait:
            raise
        _say(f"Waiting for another run that is writing to {path}")
        lock.acquire()
    try:
        yield True
    finally:
        lock.release()


def _can_lock(file: Path) -> bool:
    """Without `flock`, filelock would wait for the file to vanish, which it never does."""
    if sys.platform == "win32":
        return True
    import fcntl

    with file.open("ab") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def sync(paths: Iterable[Path]) -> None:
    """Wait until the disk has these files, and the names in these folders."""
    is_windows = sys.platform == "win32"  # It syncs only files, and only those open for writing.
    for path in filter(Path.is_file, paths) if is_windows else paths:
        descriptor = retried(os.open, path, os.O_RDWR if is_windows else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Say what a failure to write means for the store."""
    try:
        yield
    except OSError as error:
        remedy = "Make room or mend the cause"
        if sys.platform == "win32" and isinstance(error, PermissionError):
            remedy = "Close any program that has its files open"
        raise OSError(
            error.errno,
            f"Could not write to the store {path}: {error.strerror or error}. The finished blocks "
            f"are safe. {remedy}, then repeat the " + CALL + " to resume.",
        ) from error
