"""Read every example file of Debian's `xppaut` package, and compare with `xppaut -silent`.

    python benchmarks/xppaut_examples.py [FILE_OR_FOLDER ...]

Both programs take the same Runge-Kutta steps, from the file's own start and from a seeded one
nearby, because many examples start at rest. Events need error control, so Ensemble takes its own
steps for a file with `global`. The exit status is 1 if any file disagrees, or is rejected
without a named feature although XPPAUT runs it.
"""

import argparse
import collections
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ensemble as en
from ensemble._core.model import definition_of

EXAMPLES = Path("/usr/share/doc/xppaut")
BACKENDS = "fused", "diffrax"
#: A power of two, so that both programs' times are exact; small enough for stiff diffusion.
STEP = 2.0**-12
#: XPPAUT stores its output in single precision.
TOLERANCE = 1e-6


def run_xppaut(text: str, settings: str = "", beside: Path | None = None) -> np.ndarray | None:
    """XPPAUT's table (time, states, aux) with `settings` added last, or None if it fails.

    Table files are looked for in the folder `beside`.
    """
    text = re.split(r"(?im)^d(?:one)?\s*$", text)[0]
    # `only` would drop columns, and each `set` would be a run of its own.
    text = re.sub(r"(?im)^(only|set) (.*\\\n)*.*$", "", text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.ode").write_text(f"{text}\n@ bound=1e30,trans=0\n{settings}\ndone\n")
        for name in re.findall(r"(?im)^t\w*\s+\w+\s+([\w.-]+)\s*$", text):
            if beside and (beside / name).is_file():
                shutil.copy(beside / name, folder)
        command = ["xppaut", "model.ode", "-silent", "-outfile", "table.dat"]
        subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=120
        )
        table = Path(folder, "table.dat")
        return np.loadtxt(table, ndmin=2) if table.exists() and table.stat().st_size else None


def own_states(model: en.Model) -> dict[str, float]:
    """The file's states, without those that hold a parameter which a `global` sets."""
    derived = definition_of(model).derived
    return {name: value for name, value in model.states.items() if f"{name}_0" not in derived}


def nearby_start(model: en.Model, distance: float) -> tuple[dict[str, float], str]:
    """A start near the model's own, as values for the model and as lines for XPPAUT."""
    rng = np.random.default_rng(0)
    start = {name: x + distance * rng.uniform(0.1, 1) for name, x in own_states(model).items()}
    lines = "\n".join(f"init {name}={value!r}" for name, value in start.items())
    return {f"{name}_0": value for name, value in start.items()}, lines


def differences(path: Path, model: en.Model) -> dict[str, float]:
    """Each backend's largest difference from XPPAUT over one time unit, over 1 + |value|."""
    text = path.read_text(errors="replace")
    settings = f"@ meth=rungekutta,dt={STEP!r},total=1,nout={round(1 / 8 / STEP)}"
    values, lines = nearby_start(model, 0.01)  # From further off, some examples blow up.
    runs = [(model, run_xppaut(text, settings, path.parent))]
    if not text[:1].isdigit():  # The old format has no `init`, by which to move the start.
        moved = run_xppaut(text, f"{settings}\n{lines}", path.parent)
        runs.append((model.with_values(values), moved))
    t0 = model.span[0] if model.span else 0.0
    times = t0 + np.linspace(0, 1, 9)
    equations = definition_of(model).equations
    method: dict[str, Any] = {"rtol": 1e-10} if equations.events else {"solver": "rk4", "dt": STEP}
    worst = dict.fromkeys(BACKENDS, 0.0)
    for backend in BACKENDS:
        for started, table in runs:
            result = en.simulate(started, t=times, t0=t0, backend=backend, progress=False, **method)
            names = [*own_states(model), *equations.outputs]
            ours = np.column_stack([times, *(result[name].values for name in names)])
            if table is None or table.shape != ours.shape:
                return dict.fromkeys(BACKENDS, np.inf)
            error = np.max(np.abs(ours - table) / (1 + np.abs(table)))
            worst[backend] = float(np.maximum(worst[backend], error))
    return worst


def verdict(path: Path) -> tuple[str, str]:
    """The file's group, and the detail to print."""
    try:
        model = en.load_model(path)
    except en.InputError as error:
        if feature := re.search(r"does not support ([\w ]+)", str(error)):
            return f"refused: {feature[1].strip()}", ""
        is_broken = run_xppaut(path.read_text(errors="replace"), beside=path.parent) is None
        return "malformed, also for XPPAUT" if is_broken else "FAILED", str(error)
    try:
        worst = differences(path, model)
    except (en.InputError, subprocess.TimeoutExpired) as error:
        return "FAILED", str(error)
    detail = ", ".join(f"{backend} {error:.1e}" for backend, error in worst.items())
    return "agrees" if all(error <= TOLERANCE for error in worst.values()) else "FAILED", detail


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("places", nargs="*", type=Path, default=[EXAMPLES])
    places = parser.parse_args().places
    paths = [p for place in places for p in sorted(place.rglob("*.ode")) or [place] if p.is_file()]
    if not paths:
        parser.error("found no .ode files. Install Debian's xppaut package.")
    counts: collections.Counter[str] = collections.Counter()
    for path in paths:
        group, detail = verdict(path)
        counts[group] += 1
        print(f"{path.parent.name + '/' + path.name:26} {group}  {detail}", flush=True)
    print()
    for group, count in [*counts.most_common(), ("files in all", len(paths))]:
        print(f"{count:4} {group}")
    return 1 if counts["FAILED"] else 0


if __name__ == "__main__":
    sys.exit(main())
