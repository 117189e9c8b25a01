"""Every equilibrium of every member."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ensemble._analyses.equilibria.task import RootTask
from ensemble._backends.protocol import Backend
from ensemble._core import checks
from ensemble._core.errors import InputError
from ensemble._core.hints import Message, keyword, phrase
from ensemble._core.loop import Members
from ensemble._core.model import Model, definition_of
from ensemble._core.spaces import Space, varied
from ensemble._core.status import Status
from ensemble._core.types import Floats
from ensemble._methods.roots.stability import Linearise
from ensemble._methods.roots.survey import Strategy, Survey, all_faces
from ensemble._runner.sweep import Store, sweep
from ensemble._runner.task import Field

#: Each further population doubles the number of faces to search.
MAX_POPULATIONS = 16


def equilibria(
    model: Model,
    space: Space | None = None,
    *,
    guesses: Sequence[Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    effort: float = 1.0,
    eigenvalues: bool = True,
    conserve: bool = False,
    backend: str = "auto",
    store: Store = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find all equilibria, stable or not, on every boundary face and in the interior.

    The search is Newton's method from many starts, so it is thorough but not a proof.

    Args:
        model: A model that does not depend on t. Its start values set the scale of the search.
        space: From `grid`, `points` or `sample`; without one, the model's own values.
        guesses: Further starts, each a dict by state or a sequence in the states' order.
        bounds: `(low, high)` for some states. Only equilibria within them are reported.
        effort: Multiplies the number of starts. Raise it for a model with many equilibria.
        eigenvalues: If false, leave out the eigenvalues and `kind`, which are computed on the
            host, and take `stable` from the Routh-Hurwitz test on the device.
        conserve: If the model conserves linear totals, such as S + I + R, find the equilibria
            that have those of the start. Each total then takes away one eigenvalue.
        backend, store, client, progress: As for `simulate`.

    Returns:
        A dataset with `count`, `status` and `incomplete` for each member, and along `equilibrium`
        (sorted by state, padded with NaN): each state, `stable`, `interior`, `continuum`, `kind`,
        `residual`, `eigenvalue_real` and `eigenvalue_imag` (along `mode`, leading one first),
        `jacobian` (`row`, `column`), and `characteristic` and `hurwitz` (along `order`).

    Example:
        >>> import ensemble as en
        >>> found = en.equilibria(en.load_model("fishery"))
        >>> int(found["count"]), found.q.values[found.stable].round(5)
        (4, array([0.33482]))
    """
    task = _Equilibria(
        model, backend, eigenvalues, conserve, varied(space), guesses, bounds, effort
    )
    return sweep(task, space, store, client, progress)


class _Equilibria(RootTask):
    name = "equilibria"
    ragged = "equilibrium"
    cautions = {
        "continuum": "have a line or surface of equilibria; one point, marked `continuum`, stands "
        "for it.",
        "incomplete": "were still yielding new equilibria when the search ended, and are marked "
        + Message("`incomplete`; give ", keyword("bounds"), ", or raise ", keyword("effort"), "."),
    }

    def __init__(
        self,
        model: Model,
        backend: str,
        eigenvalues: bool,
        conserve: bool,
        varying: Iterable[str],
        guesses: Any,
        bounds: Any,
        effort: float,
    ) -> None:
        super().__init__(model, backend, eigenvalues, conserve, varying)
        n = len(self.equations.states)
        if model.nonnegative and n > MAX_POPULATIONS:
            raise InputError(
                f"{n} populations have {2**n:,} boundary faces; equilibria searches at most "
                f"{MAX_POPULATIONS} populations. "
                + phrase("interior", "Use interior_equilibrium")
                + "."
            )
        effort = checks.positive(effort, "effort")
        is_kept = np.isin(list(model.states), self.equations.states)
        guesses, bounds = _guesses(model, guesses), _bounds(model, bounds)
        self._strategy = Strategy(
            effort,
            guesses=None if guesses is None else guesses[is_kept],
            bounds=None if bounds is None else bounds[:, is_kept],
        )
        self._faces = all_faces(n) if model.nonnegative else np.ones((n, 1), bool)
        self.block_size = max(1, int(2**15 / max(8, self._faces.shape[1]) / effort))
        self.fields += [
            ("count", Field.of_counts("number of equilibria")),
            ("incomplete", Field.of_flags("the search was still finding new equilibria")),
        ]
        given = {"guesses": self._strategy.guesses, "bounds": self._strategy.bounds}
        self.settings["effort"] = effort
        self.settings |= {name: str(x.T.tolist()) for name, x in given.items() if x is not None}

    def footprint(self) -> int:
        return 2**25 // self.block_size  # Mostly its starts.

    def run(self, members: Members, backend: Backend) -> dict[str, np.ndarray]:
        finder, everyone = self.finder(members, backend), np.arange(len(members))
        survey = Survey(finder, self._strategy)
        unfinished = survey.run(self._faces, everyone)
        roots = survey.roots
        # Rounded, so that a state that two roots share cannot decide their order by its last bit.
        mantissa, exponent = np.frexp(roots.x[::-1])
        roots = roots.take(np.lexsort((*np.ldexp(mantissa.round(7), exponent), roots.member)))
        count = np.bincount(roots.member, minlength=len(members))
        slot = np.arange(len(roots.member)) - (np.cumsum(count) - count)[roots.member]
        results = self.place(
            finder, roots, (roots.member, slot), (len(members), max(1, count.max()))
        )
        empty = np.flatnonzero(count == 0)
        if empty.size:  # No equilibrium is an answer, unless the equations themselves are NaN.
            slopes = finder.run(Linearise(self.equations), empty, finder.centres()[:, empty])
            results["status"][empty[~np.isfinite(slopes["residual"])]] = Status.NOT_FINITE
        is_incomplete = np.isin(everyone, unfinished)
        if self.totals:
            is_incomplete |= finder.leaks(everyone, finder.centres())
        return {**results, "count": count, "incomplete": is_incomplete}


def _guesses(model: Model, guesses: Any) -> Floats | None:
    if guesses is None:
        return None
    names, columns = list(model.states), []
    for guess in (
        [guesses] if isinstance(guesses, Mapping) else np.atleast_1d(np.array(guesses, object))
    ):
        if isinstance(guess, Mapping):
            for name in guess:
                checks.choice(name, names, "state")
            guess = list({**model.states, **guess}.values())
        if np.shape(np.atleast_1d(guess)) != (len(names),):
            raise InputError(f"Each guess needs one value for each of {names}, but got {guess!r}.")
        columns.append(
            [definition_of(model).checked(f"{n}_0", x) for n, x in zip(names, np.atleast_1d(guess))]
        )
    return np.array(columns).T if columns else None


def _bounds(model: Model, bounds: Any) -> Floats | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds must be a dict such as {{'x': (0, 10)}}, but got {bounds!r}.")
    limits = dict.fromkeys(model.states, (-np.inf, np.inf))
    for name, given in bounds.items():
        low, high = checks.interval(given, f"The bounds of {checks.choice(name, limits, 'state')}")
        limits[name] = max(low, 0.0) if model.nonnegative else low, high
    return np.array(list(limits.values())).T
