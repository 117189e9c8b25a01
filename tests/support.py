"""Reference values and paths that several test files use."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent

#: Computed independently with SymPy and SciPy; the file's `method` says how.
REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())

#: PoCL takes a second or two to build each kernel.
ON_OPENCL = [pytest.mark.slow, pytest.mark.needs_opencl]


def states_of(result):
    """A result's states as one array, with the states along the last axis."""
    return np.stack([result[name].values for name in json.loads(result.attrs["states"])], axis=-1)


def run_python(code, cwd=None, **environment):
    """What a new interpreter prints for `code`."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
