"""`ensemble devices`."""

from collections.abc import Iterator
from typing import Annotated, Any

import ensemble as en
from ensemble._cli import options
from ensemble._cli.options import option
from ensemble._cli.outputs import Outputs


def devices(
    benchmark: Annotated[
        bool, option("--benchmark", None, "Check and time each back end on the toxicity sweep.")
    ] = False,
    as_json: options.Json = False,
) -> object:
    """List the processors that each back end can use.

    \b
    Examples:
      ensemble devices
      ensemble devices --benchmark
    """
    import pandas as pd

    from ensemble._cli.answer import Answer
    from ensemble._cli.rows import Listed

    frame = pd.DataFrame(list(_timed() if benchmark else _listed()))
    heading = ["mangrove_toxicity to t = 200, over u and v; checked against SciPy"] * benchmark
    is_wrong = benchmark and frame["check"].str.startswith("wrong").any()
    return Answer(
        Outputs(as_json=as_json),
        Listed(frame, {"ensemble_version": en.__version__}),
        heading,
        most=len(frame),
        failure="A back end gave wrong answers. Do not use it here." if is_wrong else "",
    )


def _listed() -> Iterator[dict[str, Any]]:
    import jax

    from ensemble._backends.opencl import hardware
    from ensemble._backends.simd.native import host
    from ensemble._backends.xla import Xla
    from ensemble._core import machine
    from ensemble._core.errors import DeviceError

    def row(backend: str, device: str, kind: str, note: str, number: object = "") -> dict:
        return {
            "backend": backend,
            "number": str(number),
            "device": device,
            "type": kind,
            "note": note,
        }

    cores = f"{machine.cores()} threads"
    yield row("fused", host().cpu, "CPU", f"{cores}, {host().lanes} members an instruction")
    chosen: tuple = ()
    try:
        chosen = hardware.chosen()
    except DeviceError as error:
        yield row("opencl", "none", "", error.reason)
    for x in hardware.listed():
        use = "in use" if x in chosen else "not in use"
        if defect := hardware.defect(x):
            use = f"unusable, as it {defect}"
        use += ", but never by auto" * (x in chosen and not x.is_gpu)
        note = f"{x.platform}, {x.units} units, {x.memory / 1e9:.3g} GB; {use}"
        yield row("opencl", x.name, "GPU" if x.is_gpu else "CPU", note, x.number)
    for device in jax.local_devices():
        is_cpu = device.platform == "cpu"
        note = Xla().absence() or (cores if is_cpu else "in use")
        yield row("diffrax", device.device_kind, "CPU" if is_cpu else "GPU", note)


def _timed() -> Iterator[dict[str, Any]]:
    from ensemble._backends.choice import BACKENDS
    from ensemble._cli.trial_sweep import timed_sweep

    return map(timed_sweep, BACKENDS)
