"""Writing so that nothing is overwritten unasked, and nothing is left half-written."""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from ensemble._cli.messages import RunError, UsageError


def check_writable(path: Path, folder: Path) -> None:
    """Refuse `path` if nothing can be made in `folder`, which need not exist yet."""
    try:
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        if not nearest.is_dir():
            raise UsageError(f"Cannot write {path}: {nearest} is not a folder.")
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"room")
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}.") from None


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr store, the only kind of folder that is ever replaced."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def is_taken(path: Path) -> bool:
    """Whether there is something at `path` to lose."""
    return path.exists() and not (path.is_dir() and not any(path.iterdir()))


@contextlib.contextmanager
def _workshop(path: Path, folder: Path) -> Iterator[Path]:
    """A hidden folder on the same disk as `path`, from which a rename is all or nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        workshop = Path(tempfile.mkdtemp(prefix=".ensemble-", dir=folder))
        try:
            yield workshop
        finally:
            shutil.rmtree(workshop, ignore_errors=True)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"Could not write {path}: {cause}.") from error


@contextlib.contextmanager
def _reserved(path: Path, force: bool) -> Iterator[contextlib.ExitStack]:
    """Keep other runs out of a store that is to be replaced, and refuse one that is in use."""
    from ensemble._runner.claim import LOCK, claimed

    with contextlib.ExitStack() as stack:
        if force and (path / LOCK).exists():
            try:
                stack.enter_context(claimed(path, wait=False))
            except TimeoutError:
                raise RunError(
                    f"Another run is writing to {path}, so it is kept. Stop that run, or use "
                    "another name."
                ) from None
        yield stack


@contextlib.contextmanager
def drafted(path: Path, force: bool) -> Iterator[Path]:
    """A temporary path for a file or a store, which becomes `path` once it is whole."""
    from ensemble._runner.claim import sync
    from ensemble._runner.retry import retried

    target = path.resolve()
    with _workshop(path, target.parent) as workshop:
        draft = workshop / f"new{path.suffix}"
        with _reserved(target, force):
            yield draft
        if is_taken(target) and not force:
            names = (target.with_stem(f"{target.stem}-{i}") for i in itertools.count(2))
            spare = retried(draft.rename, next(name for name in names if not name.exists()))
            raise RunError(f"{path} appeared during the run and was kept. The result is {spare}.")
        if not target.is_dir():
            retried(draft.replace, target)
            return
        old = workshop / "old"  # A folder cannot be replaced in one step.
        with _reserved(target, force) as reservation:  # A run may have begun one meanwhile.
            if os.name == "nt":  # It moves no folder with an open file, such as the lock.
                reservation.close()
            try:
                retried(target.rename, old)
                retried(draft.rename, target)
                sync([target.parent])  # Before the old one is deleted.
            finally:
                if not target.exists():
                    retried(old.rename, target)


def write_folder(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Put files in a folder, in order. None is moved in until all have been written."""
    from ensemble._runner.retry import retried

    with _workshop(folder, folder) as workshop:
        for name, data in contents.items():
            (workshop / name).write_bytes(data)
        for name in contents:
            retried((workshop / name).replace, folder / name)
