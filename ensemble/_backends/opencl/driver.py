"""Asking a driver to build a kernel, and putting its faults into words."""

import warnings
from typing import Any

import pyopencl as cl

_OUT_OF_MEMORY = (
    cl.status_code.MEM_OBJECT_ALLOCATION_FAILURE,
    cl.status_code.OUT_OF_RESOURCES,
    cl.status_code.OUT_OF_HOST_MEMORY,
    cl.status_code.INVALID_BUFFER_SIZE,
)
_BUILD_FAILED = (cl.status_code.BUILD_PROGRAM_FAILURE, cl.status_code.COMPILER_NOT_AVAILABLE)


def build(context: Any, text: str) -> Any:
    """The built program for some OpenCL C.

    For drivers without a cache of their own, such as AMD's and Intel's, pyopencl keeps one in the
    home folder. A fault there can come out as any exception, and the build does not need it.
    """
    with warnings.catch_warnings(action="ignore", category=cl.CompilerWarning):
        try:
            return cl.Program(context, text).build(["-w"])
        except cl.Error:
            raise
        except Exception:
            without_cache: Any = False
            return cl.Program(context, text).build(["-w"], cache_dir=without_cache)


def is_out_of_memory(error: Any) -> bool:
    """Whether a pyopencl error has a code that may mean a lack of memory."""
    return _code(error) in _OUT_OF_MEMORY


def is_failed_build(error: Any) -> bool:
    """Whether a pyopencl error is the compiler's, which would come again."""
    return _code(error) in _BUILD_FAILED


def _code(error: Any) -> int | None:
    return getattr(error.args[0], "code", lambda: None)()


def cause_of(error: Any) -> str:
    """The driver's own words in one line, with the compiler's first error if there is one."""
    lines = str(error).splitlines()
    errors = [line.strip() for line in lines if "error:" in line]
    return "; ".join([*dict.fromkeys(lines[0].split(" - ")), *errors[:1]])
