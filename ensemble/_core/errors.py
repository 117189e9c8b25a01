"""What the package raises and warns with."""


class InputError(ValueError):
    """A caller's mistake. The message names the value and the fix."""


class EnsembleWarning(UserWarning):
    """A result is incomplete or needs care, such as a sweep in which some members failed."""
