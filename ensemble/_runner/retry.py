"""Waiting for a file that another thread or program has open.

Windows refuses to replace, rename or delete a file that is open, or a folder that holds one, and
to open a file while it is being replaced. Virus scanners and search indexes open every new file
for a moment, so a refusal there is seldom final.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

#: The seconds for which a refusal is tried again. On other systems it is final.
_PATIENCE = 10.0 if sys.platform == "win32" else 0.0
#: The seconds between tries.
_PAUSE = 0.02


def retried(action: Callable[..., T], *args: Any) -> T:
    """`action(*args)`, repeated for a while if the system refuses access to a file."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action(*args)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(_PAUSE)
