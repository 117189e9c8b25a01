"""Checking what a sensitivity is taken of, and the options that go with it."""

from typing import Any

from ensemble._core.equations import Equations
from ensemble._core.errors import InputError
from ensemble._core.hints import Message, keyword

#: The options of integration that each subject takes. The others integrate nothing.
_OPTIONS = {
    "trajectory": ("atol", "solver", "dt", "max_steps", "after"),
    "regime": ("max_steps", "forcing_period"),
}


def check_time(of: str | None, t: Any) -> None:
    """Refuse a trajectory without a time, and a time for anything else."""
    if (of == "trajectory") != (t is not None):
        raise InputError(
            keyword("t")
            + " belongs with "
            + keyword("of", "trajectory")
            + f", but got of={of!r} and t={t!r}."
        )


def given_options(of: str | None, **options: Any) -> dict[str, Any]:
    """Those that are not left at their defaults. Each must apply to `of`."""
    defaults = {"solver": "auto"}
    given = {name: x for name, x in options.items() if x is not None and x != defaults.get(name)}
    for name in given:
        if name not in _OPTIONS.get(of or "", ()):
            raise InputError(
                keyword(name)
                + f" does not apply to the {of or 'start'}. Leave it out, or give "
                + (
                    keyword("t") + " for a trajectory."
                    if name in _OPTIONS["trajectory"]
                    else keyword("of", "regime") + "."
                )
            )
    return given


def check_steady(analysis: str, equations: Equations) -> None:
    """Refuse to look for the equilibrium of a model that changes with time."""
    if not equations.is_autonomous:
        seasonal = keyword("of", "regime") + " with " + keyword("forcing_period")
        raise InputError(
            f"This model depends on t or has events, so {analysis} has no equilibrium to go by. "
            + Message("Give ", keyword("t"), " for a trajectory")
            + ("." if analysis == "elasticities" else ", or " + seasonal + ".")
        )
