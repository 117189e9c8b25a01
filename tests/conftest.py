import os
import signal

import matplotlib
import pytest
from support import ON_OPENCL

from ensemble._backends import choice
from ensemble._backends.opencl import OpenCl

matplotlib.use("Agg")
# For the workers of `-n 2`, whose idle threads would otherwise spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A run that a shell started in the background ignores Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["fused", pytest.param("diffrax", marks=pytest.mark.slow)])
def backend(request):
    """XLA compiles several times more slowly, so its half of these tests is among the slow ones."""
    return request.param


@pytest.fixture(autouse=True)
def device(request, monkeypatch):
    """Runs the fused kernel's loops on OpenCL, in the second run of a test marked `also_opencl`."""
    if getattr(request, "param", None) == "opencl":
        monkeypatch.setattr(type(choice.PREFERRED), "kernel", OpenCl.kernel)


def pytest_runtest_setup(item):
    """Looking for a driver builds a kernel, so it waits until a test needs one."""
    may_skip = item.get_closest_marker("needs_opencl") and not os.environ.get("CI")
    if may_skip and (reason := OpenCl().absence()):
        pytest.skip(reason)


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("also_opencl"):
        metafunc.parametrize(
            "device", ["simd", pytest.param("opencl", marks=ON_OPENCL)], indirect=True
        )


def pytest_collection_modifyitems(items):
    def is_repeat(item):
        params = getattr(getattr(item, "callspec", None), "params", {})
        return params.get("device") == "opencl" and params.get("backend") == "diffrax"

    items[:] = [item for item in items if not is_repeat(item)]
