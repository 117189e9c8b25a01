"""What the package raises and warns with."""

from ensemble._core.hints import keyword
from ensemble._tracing.errors import InputError

__all__ = ["DeviceError", "DeviceResetError", "EnsembleWarning", "InputError"]


class EnsembleWarning(UserWarning):
    """A result is incomplete or needs care, such as a sweep in which some members failed."""


class DeviceError(InputError):
    """A GPU or its driver cannot do the work, for a `reason` that is a clause.

    It is no mistake of the caller's. It is an `InputError` only for the code that catches it so.
    """

    def __init__(self, reason: str) -> None:
        advice = "With " + keyword("backend", "auto") + " the CPU takes over."
        super().__init__(f"The device could not do the work: {reason}. " + advice)
        self.reason = reason

    def __reduce__(self) -> tuple:
        return type(self), (self.reason,)


class DeviceResetError(DeviceError):
    """A driver was reset. The same work would cause another reset, which may freeze the display."""
