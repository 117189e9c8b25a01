"""Reading a store for a lazy result, which must never give another sweep's numbers."""

import errno
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from ensemble._runner.store_format import Header


class PinnedStore(LocalStore):
    """A folder that is read only for as long as it holds the sweep that it held at first.

    Zarr would take another sweep's chunks for this one's, and missing ones for fill values.
    """

    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)
        self._stamp, self._fingerprint = self._stamp_now(), self._fingerprint_now()

    def _stamp_now(self) -> tuple[int, ...]:
        """It changes with the header, and is much quicker to get."""
        found = (self.root / "zarr.json").stat()
        return found.st_ino, found.st_mtime_ns, found.st_size

    def _fingerprint_now(self) -> str:
        return Header(self.root).attrs["fingerprint"]

    def _check(self) -> None:
        try:
            stamp = self._stamp_now()
            is_same = stamp == self._stamp or self._fingerprint_now() == self._fingerprint
        except (FileNotFoundError, KeyError):
            is_same = False
        if not is_same:
            raise OSError(
                errno.ESTALE,
                f"This result reads from the store {self.root}, which has since been moved, "
                "removed or replaced. To keep a result, call .load() on it before that.",
            )
        self._stamp = stamp

    async def get(self, *args: Any, **options: Any) -> Any:
        self._check()
        return await super().get(*args, **options)

    def get_sync(self, *args: Any, **options: Any) -> Any:
        self._check()
        return super().get_sync(*args, **options)
