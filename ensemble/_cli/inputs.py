"""From the options to a model, a space and times."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import ensemble as en
from ensemble._cli import values
from ensemble._cli.messages import UsageError
from ensemble._cli.options import Many
from ensemble._cli.values import Values

if TYPE_CHECKING:
    from ensemble._core.spaces import Space

#: How many values a range has if it does not say.
AXIS_COUNT, TIME_COUNT = 51, 1001


def load(name: str, set_: Many, populations: bool | None, varied: Sequence[str] = ()) -> "en.Model":
    """The model with `--set` and `--populations` applied. `varied` names cannot also be set."""
    changes = values.numbers(set_, "--set")
    for both in changes.keys() & varied:
        raise UsageError(f"{both!r} is given to both --set and --vary. Keep one.")

    try:
        model = en.load_model(name)
    except SystemExit:
        raise UsageError(
            f"{name} exits when it is run. Put that under `if __name__ == '__main__':`."
        ) from None
    if populations is False:
        model = _rebuilt(model, False)
    model = model.with_values(changes)
    return _rebuilt(model, True) if populations else model


def steady(model: "en.Model", analysis: str, varied: Sequence[str]) -> "en.Model":
    """The model for an analysis of its equilibria, without the states that only count."""
    from ensemble._methods.roots.counters import without_counters

    return without_counters(model, analysis, varied)


def _rebuilt(model: "en.Model", nonnegative: bool) -> "en.Model":
    from ensemble._core.model import definition_of, redefined

    for name, start in model.states.items():
        if nonnegative and start < 0:
            raise UsageError(
                f"{name} starts at {start:g}, so it is no population. Leave out --populations, "
                f"or change the start with --set {name}_0=VALUE."
            )
    return redefined(model, equations=definition_of(model).equations.with_sign(nonnegative))


def space(axes: dict[str, Values], count: int = AXIS_COUNT) -> "Space | None":
    """The grid of `--vary`."""
    return en.grid({name: axis.array(count) for name, axis in axes.items()}) if axes else None


def start_time(model: "en.Model", t0: float | None) -> float:
    """`--t0`, or else the time at which the model starts."""
    return (model.span or (0.0,))[0] if t0 is None else t0


def times(model: "en.Model", text: str | None, t0: float, is_series: bool = False) -> Any:
    """The times of `--t`. One time stays a number, unless the series up to it is wanted."""
    if text is not None:
        given = values.values(text, f"--t {text}")
    elif model.span is not None:
        given = Values(model.span[1], model.span[1], listed=model.span[1:])
    else:
        raise UsageError(f"The model {model.name!r} has no time span. Give one, as in --t 100.")
    if len(given.listed) != 1:
        return given.array(TIME_COUNT)
    if given.high <= t0:
        raise UsageError(
            f"The end, {given.high:g}, must come after the start, {t0:g}. Change --t or --t0."
        )
    return Values(t0, given.high).array(TIME_COUNT) if is_series else given.high


def drawn(state: Many, known: Sequence[str], default: Sequence[str]) -> list[str]:
    """The names given to `--state`, each of which must be known."""
    from ensemble._core.checks import choice

    return list(dict.fromkeys(choice(name, known, "state") for name in state or default))


def forcing_period(model: "en.Model", text: str | None) -> float | str | None:
    """From `--forcing-period`: a parameter's name, or a number."""
    return text if text is None or text in model.params else values.number(text, "--forcing-period")
