"""Random numbers that a model's functions draw while they are traced, and that then stay fixed."""

import collections
import functools
import gc
import pickle
import random
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ensemble._core.equations import Equations
from ensemble._tracing.frozen import describe

DRAWN_ONCE = (
    "The model draws a random number, with NumPy or `random`. Its functions are traced once, so "
    "that number is the same at every time and for every member. For noise in time, draw a series "
    "beforehand and read it with forcing(times, values). For chance among members, make it a "
    "parameter and use sample. For a constant, draw it outside the function."
)
_GENERATORS = np.random.BitGenerator, np.random.RandomState, random.Random
#: Code with one of these names may make a generator of its own, with or without a seed.
_MAKERS = {"default_rng", "Generator", "RandomState", "Random", "SystemRandom", "seed"}
#: These packages keep none of a user's generators.
_LIBRARIES = {"jax", "jaxlib", "pandas", "xarray", "sympy"}
_MOST_VISITED, _MOST_ITEMS = 20_000, 1000


def traced_with_draws(build: Callable[[], Equations], functions: list) -> tuple[Equations, bool]:
    """`build()`, which runs the functions; and whether they draw other numbers each time.

    They are run again only if there is cause, and the generators are left as after the first run.
    """
    generators, may_make_one = _within_reach(functions)
    before = _states(generators)
    equations = build()
    after = _states(generators)
    if pickle.dumps(before) == pickle.dumps(after) and not may_make_one:
        return equations, False
    try:
        again = build()
        # A function that seeds a generator, or keeps what it drew, leaves it in the same state.
        has_advanced = pickle.dumps(_states(generators)) != pickle.dumps(after)
    finally:
        for generator, state in zip(generators, after):
            _restore(generator, state)
    return equations, has_advanced or _constants(again) != _constants(equations)


def _states(generators: list) -> list:
    return list(map(_state, generators))


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state(legacy=False)


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _constants(equations: Equations) -> list[str]:
    functions = [equations.rates, equations.observed, *equations.starts.values()]
    functions += [x for event in equations.events for x in (event.trigger, event.action)]
    values = [x for function in functions for step in function.steps for x in step.inputs]
    values += [x for function in functions for x in function.outputs]
    return [describe(x.constant) for x in values if x.constant is not None]


def _within_reach(functions: list) -> tuple[list, bool]:
    """The global generators and those that the functions refer to; and if they may make one."""
    shared = [np.random.random.__self__, random.random.__self__]  # type: ignore[attr-defined]
    waiting, visited = collections.deque([*shared, *functions]), dict[int, Any]()
    generators, may_make_one = [], False
    while waiting and len(visited) < _MOST_VISITED:
        item = waiting.popleft()
        if id(item) in visited or isinstance(item, types.ModuleType):
            continue
        visited[id(item)] = item
        owner = item if isinstance(item, type | types.FunctionType) else type(item)
        package = str(owner.__module__).partition(".")[0]
        if isinstance(item, random.SystemRandom):  # It has no state.
            may_make_one = True
        elif isinstance(item, _GENERATORS):
            generators.append(item)
        elif isinstance(item, np.random.Generator):
            waiting.append(item.bit_generator)
        elif package in _LIBRARIES:
            waiting.append(getattr(item, "__dict__", {}).get("__wrapped__"))  # As by `jax.jit`.
        elif isinstance(item, types.FunctionType) and package not in ("numpy", "scipy"):
            names = _names(item.__code__)
            may_make_one |= not _MAKERS.isdisjoint(names)
            waiting.extend(_named_by(item, names))
        elif not isinstance(item, types.FunctionType) and package != "numpy":
            waiting.extend(gc.get_referents(item)[:_MOST_ITEMS])
    return generators, may_make_one


@functools.lru_cache(maxsize=128)
def _names(code: types.CodeType) -> frozenset[str]:
    """The global names and attributes in some code, and in the functions that it defines."""
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _named_by(function: types.FunctionType, names: frozenset[str]) -> Iterable[Any]:
    """What a function closes over, its defaults, and what it reads from modules."""
    found = [*gc.get_referents(*function.__closure__ or ()), *map(function.__globals__.get, names)]
    modules = [x for x in found if isinstance(x, types.ModuleType)]
    found += [vars(module).get(name) for module in modules for name in names]
    return [*found, function.__defaults__, function.__kwdefaults__]
