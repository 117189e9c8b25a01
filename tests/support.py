"""Reference values and paths that several test files use."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

#: Computed independently with SymPy and SciPy; the file's `method` says how.
REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())

#: Other people's time series, which the project does not redistribute.
SERIES = ROOT.parent / "shared" / "data"
needs_series = pytest.mark.skipif(not SERIES.is_dir(), reason="the real series are not present")
