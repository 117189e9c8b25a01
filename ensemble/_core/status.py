"""Per-member status codes. The numbers are stored in users' files and never change."""

import enum
from typing import Any

import numpy as np

from ensemble._core.hints import CALL, SIGNED, Message, joined, keyword


class Code(enum.IntEnum):
    """A small integer whose meaning is recorded as CF flags."""

    @classmethod
    def flags(cls) -> dict[str, Any]:
        """The `flag_values` and `flag_meanings` attributes of a variable of these codes."""
        return {
            "flag_values": np.array([int(code) for code in cls], dtype=np.int8),
            "flag_meanings": " ".join(code.name.lower() for code in cls),
        }


class Status(Code):
    """Why a member has no result; 0 if it has one."""

    SUCCESS = 0
    UNBOUNDED = 1
    MAX_STEPS = 2
    NOT_FINITE = 3
    NEGATIVE = 4
    STEP_TOO_SMALL = 5
    STIFF = 6
    UNDERFLOW = 7
    NONE_FOUND = 8
    SINGULAR_JACOBIAN = 9
    JACOBIAN_NOT_FINITE = 10
    UNFINISHED = 11
    CHATTERING = 12
    EVENTS_PILE_UP = 13


ADVICE: dict[Status, str] = {
    Status.UNBOUNDED: "a state grows without bound",
    Status.MAX_STEPS: Message("raise ", keyword("max_steps"), ", loosen ", keyword("rtol"))
    + Message(" or shorten ", keyword("t")),
    Status.NOT_FINITE: "the equations give NaN or infinity; look for 0/0, a log or root of a "
    "negative number, a forcing that is read beyond its times, or a solve that is read after an "
    "event stopped it",
    Status.NEGATIVE: "a population is taken below zero; make its losses vanish at zero, use a "
    + Message("smaller ", keyword("dt"), " with rk4, or ", SIGNED),
    Status.STEP_TOO_SMALL: "the solution reaches a singularity of the equations",
    Status.STIFF: "too stiff for an explicit method; use " + keyword("solver", "auto"),
    Status.UNDERFLOW: "a population fell too low for float64 to follow, yet still mattered; stop "
    "earlier, or write the model for its logarithm",
    Status.NONE_FOUND: "no equilibrium with every state present was found",
    Status.SINGULAR_JACOBIAN: "there is no derivative at a bifurcation, on a line of "
    "equilibria, or for a repeated eigenvalue",
    Status.JACOBIAN_NOT_FINITE: "the equations have no derivative at an equilibrium",
    Status.UNFINISHED: "repeat the " + CALL + " to resume the sweep",
    Status.CHATTERING: "the orbit is caught on two switching surfaces at once, where its motion "
    "is not defined; smooth one of them, as with jax.nn.sigmoid",
    Status.EVENTS_PILE_UP: "events come ever faster, without end; stop the member before that "
    "with an Event",
}


def describe_failures(counts: np.ndarray) -> str:
    """One sentence on the failures, from the number of members with each status; or ""."""
    causes = [
        f"{counts[code]:,} {code.name.lower()} (" + advice + ")"
        for code, advice in ADVICE.items()
        if counts[code]
    ]
    if not causes:
        return ""
    return f"{counts[1:].sum():,} of {counts.sum():,} members failed: " + joined("; ", causes) + "."


def count_statuses(status: np.ndarray) -> np.ndarray:
    """How many members have each status, indexed by code."""
    failed = status[status != Status.SUCCESS]
    counts = np.bincount(failed, minlength=len(Status))
    counts[Status.SUCCESS] = status.size - failed.size
    return counts
