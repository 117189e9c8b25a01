"""Errors and warnings, each as one plain message on stderr."""

import _thread
import contextlib
import os
import sys
import threading
import warnings
from collections.abc import Collection, Iterator
from typing import Any

from ensemble._cli.advice import reworded
from ensemble._core.errors import DeviceError, EnsembleWarning, InputError
from ensemble._core.hints import message_of

FAILED, MISTAKE, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


class UsageError(InputError):
    """A mistake whose message is already in the command line's terms."""


class RunError(Exception):
    """The request was sound, but it could not be carried out."""


def printable(text: object) -> str:
    """Text that cannot steer a terminal: control characters are spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    """Write to stderr, if it is still there."""
    with contextlib.suppress(OSError):
        print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


@contextlib.contextmanager
def plain_warnings(options: Collection[str]) -> Iterator[list[str]]:
    """Show each warning once, as one line, and gather them in a list."""
    seen: list[str] = []

    def show(message: Any, *place: Any, **more: Any) -> None:
        text = " ".join(reworded(message_of(message), options).split())
        if text not in seen:
            seen.append(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", EnsembleWarning)
        for for_programmers in DeprecationWarning, FutureWarning, ResourceWarning:
            warnings.simplefilter("ignore", for_programmers)
        warnings.showwarning = show
        yield seen


@contextlib.contextmanager
def insistent_interrupts() -> Iterator[None]:
    """Repeat a Ctrl-C that lands in JAX's garbage-collection hook, where Python would drop it."""
    usual = sys.unraisablehook

    def hook(lost: Any) -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            usual(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


@contextlib.contextmanager
def explained(options: Collection[str]) -> Iterator[None]:
    """Turn any exception into a message and an exit status."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("ENSEMBLE_TRACEBACK"):
            raise
        status, text = _verdict(error, options)
        say(" ".join([text, *getattr(error, "__notes__", ())]) if status == INTERRUPTED else text)
        _abandon_broken_stdout()
        raise SystemExit(status) from None


def _verdict(error: BaseException, options: Collection[str]) -> tuple[int, str]:
    cause: BaseException | None = error
    while cause is not None:  # Ctrl-C within an import can surface as another error.
        if isinstance(cause, KeyboardInterrupt):
            return INTERRUPTED, "Interrupted."
        cause = cause.__context__
    if isinstance(error, InputError):
        status = FAILED if isinstance(error, DeviceError) else MISTAKE
        return status, f"Error: {reworded(message_of(error), options)}"
    if isinstance(error, RunError):
        return FAILED, f"Error: {error}"
    if isinstance(error, BrokenPipeError):
        return PIPE_CLOSED, "Stopped: the output was closed before all of it was written."
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return FAILED, f"Error: {where}{reworded(error.strerror or message_of(error), options)}"
    if isinstance(error, MemoryError):
        return FAILED, "Error: Out of memory. Ask for fewer values, or stream to --out NAME.zarr."
    summary = str(error).strip().partition("\n")[0]
    return FAILED, (
        f"Error: Unexpected {type(error).__name__}: {summary} "
        "(Set ENSEMBLE_TRACEBACK=1 to see where it arose.)"
    )


def _abandon_broken_stdout() -> None:
    """Python flushes stdout as it exits, and would report the same fault a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
