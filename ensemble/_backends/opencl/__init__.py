"""The fused kernel for GPUs: one OpenCL kernel in which each thread is a member."""

import dataclasses
from typing import Any

from ensemble._backends.opencl import hardware
from ensemble._backends.program import program_for, refusal
from ensemble._backends.protocol import Kernel, Signature
from ensemble._core import machine
from ensemble._core.errors import DeviceError
from ensemble._tracing.host import processors

#: Host threads for each device: enough for its streams, and more if there are cores for them.
_FEWEST_THREADS, _MOST_THREADS = 2, 4
#: What a machine without a GPU assumes of its workers' ones.
_USUAL_WIDTH = 2**16


@dataclasses.dataclass(frozen=True)
class OpenCl:
    """The back end for any device with an OpenCL driver and float64."""

    name: str = "opencl"
    is_fused: bool = True
    unrolls: bool = True

    def refusal(self, signature: Signature) -> str | None:
        return refusal(signature)

    def absence(self) -> str | None:
        try:
            hardware.chosen()
        except DeviceError as error:
            return error.reason
        return None

    def devices(self) -> list[Any]:
        if self.absence():  # Its blocks then go to other machines, or to this one's CPU.
            return processors()[:1] * machine.cores()
        count = len(hardware.chosen())
        threads = max(_FEWEST_THREADS * count, min(machine.cores(), _MOST_THREADS * count))
        return processors()[:1] * threads

    def fewest_members(self) -> int:
        return _USUAL_WIDTH if self.absence() else max(x.width for x in hardware.chosen())

    def kernel(self, signature: Signature) -> Kernel:
        devices = hardware.chosen()  # It explains a missing pyopencl, so it comes first.
        from ensemble._backends.opencl.launch import kernel_for

        program = program_for(signature)
        assert not isinstance(program, str)  # A loop that is refused goes to another back end.
        return kernel_for(program, devices)
