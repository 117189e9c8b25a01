"""Calls that end on time, in a second interpreter.

SymPy can spend hours in one call. A signal reaches only the main thread and is missing on Windows,
a thread cannot be stopped, a fork is unsafe beside JAX's threads, and `multiprocessing` runs the
user's script again. So a fresh interpreter does the work, and faulthandler's watchdog ends it.
That watchdog is a C thread: it needs neither the GIL nor a living parent.
"""

import contextlib
import faulthandler
import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_READY = b"ready\n"


class Worker:
    """Runs one generator at a time. Close it after use."""

    def __init__(self) -> None:
        self._process: Any = None
        self._seconds_starting = 0.0

    def clock(self) -> float:
        """Seconds on a clock that stands still while an interpreter starts and imports."""
        return time.monotonic() - self._seconds_starting

    def run(self, seconds: float, generator: Callable[..., Iterator], *args: Any) -> Iterator:
        """What `generator(*args)` yields, then `TimeoutError` if it was cut short.

        The seconds count from when the second interpreter has imported the generator.
        `ChildProcessError` means that it failed, or that the process ended for another reason.
        """
        deadline = math.inf
        try:
            deadline = self._begin(seconds, generator, pickle.dumps(args))
            while (message := pickle.load(self._process.stdout))[0] == "item":
                yield message[1]
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            if time.time() >= deadline:
                raise TimeoutError from None
            raise ChildProcessError("its process ended early") from None
        if message[0] == "error":
            raise ChildProcessError(message[1])

    def close(self) -> None:
        """End the process, if there is one."""
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(OSError), process:  # Closes the pipes, and waits.
                process.kill()

    def _begin(self, seconds: float, generator: Callable[..., Iterator], args: bytes) -> float:
        """Send a request, and wait until the work on it begins. Returns its deadline."""
        asked = time.monotonic()
        if self._process is None:
            self._start()
        _send(self._process.stdin, (seconds, generator, args))
        _, deadline = pickle.load(self._process.stdout)
        self._seconds_starting += time.monotonic() - asked
        return deadline

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        # A site's start-up files may print first.
        if not any(line.endswith(_READY) for line in self._process.stdout):
            raise RuntimeError(f"formulas needs a second Python, but {sys.executable} failed.")


def serve() -> None:
    """Answer requests until the parent closes the pipe."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    replies.write(_READY)
    replies.flush()
    with open(os.devnull, "w") as nowhere:
        while True:
            # Loading the generator imports its module. Its arguments may take any time to load.
            seconds, generator, args = pickle.load(sys.stdin.buffer)
            _send(replies, ("deadline", time.time() + seconds))
            # The margin keeps a coarse clock from ending the process before the deadline.
            faulthandler.dump_traceback_later(max(seconds, 0) + 0.05, exit=True, file=nowhere)
            last: tuple = ("end",)
            try:
                for item in generator(*pickle.loads(args)):
                    _send(replies, ("item", item))
            except Exception as error:
                last = "error", f"{type(error).__name__}: {error}"
            faulthandler.cancel_dump_traceback_later()
            _send(replies, last)


def _send(pipe: Any, message: tuple) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
