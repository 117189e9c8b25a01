"""How much work a launch may do, learnt from the time that earlier launches took."""

import math

import numpy as np

from ensemble._backends.opencl.source import SAMPLED

#: The length of a launch. A display's watchdog allows two seconds.
_SECONDS = 0.1
#: The seconds an instruction until a launch has been timed: those of a very slow device.
_SLOWEST = 2e-10
#: A launch may do this many times the work of the one that was timed.
_GROWTH = 8
#: The sizes of launch for which a budget is kept.
_THREADS = 2.0 ** np.arange(32)


class Budget:
    """How often each thread of a launch may do one kind of work, such as a step.

    It takes a launch's whole time to have gone on this kind. So the budget holds for any mixture
    of kinds, and a quick kind is never mistaken for evidence about a slow one.
    """

    def __init__(self, instructions: int, width: int) -> None:
        """For work of so many instructions, on a device that `width` threads fill."""
        work = max(instructions, 1) * np.maximum(_THREADS, width)
        self._allowed = _SECONDS / (_SLOWEST * work)  # For each of `_THREADS`.

    def allowed(self, threads: int) -> int:
        """The budget of each thread in the next launch."""
        most = 2**30 // math.ceil(threads / SAMPLED)  # The tally has 32 bits.
        return int(np.clip(self._allowed[(threads - 1).bit_length()], 1, most))

    def learn(self, threads: int, spent: int, seconds: float) -> None:
        """Note a launch. Fewer threads take no longer, and more take at worst in proportion.

        Work that was allowed but not done is no evidence of speed.
        """
        done = spent / math.ceil(threads / SAMPLED)
        fitting, shares = done * _SECONDS / max(seconds, 1e-9), threads / _THREADS
        if seconds > _SECONDS:
            self._allowed = np.minimum(self._allowed, fitting * np.maximum(shares, 1))
        else:
            sure = min(fitting, _GROWTH * done) * np.minimum(shares, 1)
            self._allowed = np.maximum(self._allowed, sure)
