"""Running a report's sections, none of which can stop the others."""

import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from ensemble._core.errors import EnsembleWarning, InputError
from ensemble._core.hints import message_of
from ensemble._core.model import definition_of
from ensemble._methods.roots.counters import find_counters, left_out, reduced_model
from ensemble._report.document import Block, ReportRequest, ReportSection, Text

_SIGNATURE = '<meta name="generator" content="Ensemble'
_Writer = Callable[[ReportRequest], Iterable[Block]]


def build(request: ReportRequest) -> dict[str, bytes]:
    """The contents of each file of the report, by name. `index.html` comes last."""
    from ensemble._report.render import render

    seen: set[str] = set()
    sections = [_section(title, write, request, seen) for title, write in _plan(request).items()]
    return render(request, sections)


def files_of(folder: Path) -> set[str]:
    """The names of the files that belong to a report that is in `folder` already."""
    index = folder / "index.html"
    page = index.read_text(encoding="utf-8", errors="replace") if index.is_file() else ""
    return set(
        re.findall(r'<a href="([\w-]+\.(?:csv|tex|pdf))"', page) if _SIGNATURE in page else ()
    )


def _plan(request: ReportRequest) -> dict[str, _Writer]:
    # Imported here, so that the commands that share this package's tables need no matplotlib.
    from ensemble._report import (
        bifurcation_section,
        dynamics_section,
        equilibria_section,
        model_section,
    )

    # The sections on the long run leave out the states that only count.
    counters = find_counters(definition_of(request.model), request.axes)
    steady = dataclasses.replace(request, model=reduced_model(request.model, counters))
    found = functools.cache(lambda: equilibria_section.find(steady))

    def if_possible(write: _Writer) -> _Writer:
        reason = equilibria_section.obstacle(steady)
        if reason:
            return lambda _: [Text(f"This does not apply: {reason}.", "skipped")]
        return of_steady(write)

    def of_steady(write: _Writer) -> _Writer:
        note = [Text(left_out(counters))] if counters else []
        return lambda _: itertools.chain(note, write(steady))

    plan: dict[str, _Writer] = {
        "Model": model_section.model,
        "Equilibria": if_possible(lambda r: equilibria_section.section(r, found())),
        **({"Formulas": if_possible(_formulas)} if request.formulas else {}),
        "Time series": dynamics_section.time_series,
        "Phase portraits": dynamics_section.phase_portraits,
        "Elasticities": if_possible(lambda r: dynamics_section.sensitivity(r, found())),
    }
    if request.axes:
        title, write = [
            ("Bifurcations", bifurcation_section.diagram),
            ("Regime map", bifurcation_section.regime_map),
        ][len(request.axes) - 1]
        plan[title] = of_steady(write) if request.forcing_period else if_possible(write)
    return plan | {"Reproducing this report": model_section.provenance}


def _formulas(request: ReportRequest) -> Iterable[Block]:
    from ensemble._report.formulas_section import section  # SymPy is slow to load.

    return section(request)


def _section(title: str, write: _Writer, request: ReportRequest, seen: set[str]) -> ReportSection:
    """The section's blocks, after any warning that no earlier section gave."""
    blocks: list[Block] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnsembleWarning)
        try:
            for block in write(request):
                blocks.append(block)
        except InputError as error:
            blocks.append(Text(request.reword(message_of(error)), "skipped"))
        except Exception as error:  # The other sections are still worth having.
            cause = f"{type(error).__name__}: {error}".partition("\n")[0]
            warnings.warn(f"The section '{title}' is incomplete ({cause}).", EnsembleWarning, 1)
    messages = list(request.warned)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
        messages.append(" ".join(request.reword(message_of(warning.message)).split()))
    new = [text for text in dict.fromkeys(messages) if text not in seen]
    seen.update(new)
    return ReportSection(title, [*(Text(text, "warning") for text in new), *blocks])
