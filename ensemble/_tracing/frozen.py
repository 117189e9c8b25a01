"""The one form in which the package reads a user's function: a flat list of steps.

It has no calls or branches, owns copies of its constants, and refers to none of the user's code
but callbacks. `freeze` makes one, and `Frozen.run` is the only walk over it that computes.
"""

import functools
import hashlib
import re
import sys
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ensemble._tracing.host import on_host


class Value:
    """An array in a frozen function: an input, a constant, or the result of a step."""

    __slots__ = ("constant", "dtype", "shape")

    def __init__(self, shape: tuple[int, ...], dtype: Any, constant: Any = None) -> None:
        self.shape, self.dtype, self.constant = shape, dtype, constant

    @classmethod
    def of(cls, array: Any, dtype: Any = None) -> "Value":
        """A constant. It is a copy, which later changes to `array` cannot reach."""
        copy = np.array(array, dtype)
        copy.flags.writeable = False
        return cls(copy.shape, copy.dtype, copy)

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(np.prod(self.shape))

    @property
    def is_float(self) -> bool:
        """Whether it can have a derivative."""
        return jax.dtypes.issubdtype(self.dtype, np.inexact)

    @property
    def spec(self) -> jax.ShapeDtypeStruct:
        """What JAX needs to trace it."""
        return jax.ShapeDtypeStruct(self.shape, self.dtype)


class Operation(NamedTuple):
    """A primitive of the package's own. `bind` computes it with JAX, and returns a list."""

    name: str
    bind: Callable[..., list]
    multiple_results: bool = True


class Step(NamedTuple):
    """One primitive of JAX, or one `Operation`, applied to values."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    has_effects: bool = False

    @property
    def name(self) -> str:
        """The primitive's name."""
        return self.primitive.name

    def on(self, args: Iterable[Value]) -> "Step":
        """The same operation on other values, with results of its own."""
        outputs = tuple(Value(x.shape, x.dtype) for x in self.outputs)
        return self._replace(inputs=tuple(args), outputs=outputs)

    def __call__(self, *args: Any) -> list:
        params = self.params
        if not isinstance(self.primitive, Operation):
            params = {key: map_params(Body.thaw, Body, x) for key, x in params.items()}
        results = self.primitive.bind(*args, **params)
        return list(results) if self.primitive.multiple_results else [results]

    def __reduce__(self) -> tuple:
        own = isinstance(self.primitive, Operation)
        return _unpickled_step, (self.primitive if own else _home(self.primitive), *self[1:])


class Frozen:
    """A function of arrays. Two are equal if their digests are. Call it in 64-bit mode."""

    def __init__(
        self, inputs: Iterable[Value], steps: Iterable[Step], outputs: Iterable[Value]
    ) -> None:
        self.inputs, self.outputs = tuple(inputs), tuple(outputs)
        needed, kept = set(self.outputs), []
        for step in reversed(list(steps)):
            if step.has_effects or not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                kept.append(step)
        #: In order, and only those that the outputs need.
        self.steps = tuple(reversed(kept))

    def run(
        self,
        args: Sequence[Any],
        apply: Callable[[Step, list], Sequence[Any]],
        constant: Callable[[Value], Any] = lambda value: value.constant,
    ) -> list:
        """The outputs in any kind of arithmetic: `apply(step, inputs)` gives a step's results."""
        known = dict(zip(self.inputs, args, strict=True))

        def read(values: Iterable[Value]) -> list:
            return [known[x] if x.constant is None else constant(x) for x in values]

        for step in self.steps:
            known.update(zip(step.outputs, apply(step, read(step.inputs)), strict=True))
        return read(self.outputs)

    def __call__(self, *args: Any, apply: Callable[..., list] = Step.__call__) -> list:
        def compute(step: Step, inputs: list) -> list:
            if self._differentiated.isdisjoint(step.outputs):
                inputs = jax.lax.stop_gradient(inputs)
            return apply(step, *inputs)

        has_rules = any(step.name == "rule" for step in self.steps)
        results = self.run(args, compute if has_rules else lambda step, x: apply(step, *x))
        return [jax.numpy.asarray(result) for result in results]

    @functools.cached_property
    def _differentiated(self) -> set[Value]:
        """Values whose derivatives matter. Code that a rule stands in for may have none."""
        needed = set(self.outputs)
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.outputs):
                needed.update(step.inputs[len(step.outputs) * (step.name == "rule") :])
        return needed

    def only(self, *positions: int) -> "Frozen":
        """The function that gives just these outputs."""
        return Frozen(self.inputs, self.steps, (self.outputs[i] for i in positions))

    def without_rules(self) -> "Frozen":
        """The same values, with nothing that only derivative rules need."""
        same: dict[Value, Value] = {}
        steps = []
        for step in self.steps:
            inputs = tuple(same.get(x, x) for x in step.inputs)
            if step.name == "rule":
                same.update(zip(step.outputs, inputs))
            else:
                steps.append(step._replace(inputs=inputs))
        return Frozen(self.inputs, steps, (same.get(x, x) for x in self.outputs))

    def following(self, sources: Iterable[Value]) -> set[Value]:
        """These values, and all that depend on them."""
        found = set(sources)
        for step in self.steps:
            if not found.isdisjoint(step.inputs):
                found.update(step.outputs)
        return found

    def uses(self, position: int) -> bool:
        """Whether any output depends on this input."""
        flags = [i == position for i in range(len(self.inputs))]
        plain = self.without_rules()  # A rule is given every argument, needed or not.
        return any(plain.run(flags, lambda step, x: [any(x)] * len(step.outputs), lambda _: False))

    @functools.cached_property
    def digest(self) -> str:
        """A hash of everything that decides the values and their derivatives."""
        digest = hashlib.sha256()

        def numbered(values: Sequence[Value], text: str) -> list[str]:
            digest.update(f"{text} -> {[(x.shape, str(x.dtype)) for x in values]};".encode())
            return [f"{digest.hexdigest()[:24]}.{i}" for i in range(len(values))]

        def record(step: Step, inputs: list) -> list[str]:
            return numbered(step.outputs, f"{step.name}{describe(step.params)}{inputs}")

        outputs = self.run(numbered(self.inputs, ""), record, lambda x: describe(x.constant))
        numbered((), str(outputs))
        return digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest

    def printed(self) -> str:
        """The function as JAX prints a program."""
        with on_host():
            return str(jax.make_jaxpr(self)(*(x.spec for x in self.inputs)))


class Body(NamedTuple):
    """A program that a primitive takes as a parameter, as `while` does."""

    frozen: Frozen
    is_closed: bool

    def thaw(self) -> Any:
        """The program in JAX's own form."""
        closed = _thawed(self.frozen)
        return closed if self.is_closed else closed.jaxpr


@functools.lru_cache(maxsize=256)
def _thawed(frozen: Frozen) -> core.ClosedJaxpr:
    return jax.make_jaxpr(frozen)(*(x.spec for x in frozen.inputs))


class Foreign:
    """Python code that a frozen function calls. It can change unseen, so no two are equal."""

    def __init__(self, function: Callable) -> None:
        self.function, self.token = function, uuid.uuid4().hex

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.function(*args, **named)

    def __repr__(self) -> str:
        return self.token


def map_params(fn: Callable[[Any], Any], kind: Any, param: Any) -> Any:
    """A step's parameter, with `fn` applied to each part of the given type."""
    if isinstance(param, kind):
        return fn(param)
    if not isinstance(param, tuple):
        return param
    parts = [map_params(fn, kind, part) for part in param]
    if all(new is old for new, old in zip(parts, param)):
        return param
    return type(param)(*parts) if hasattr(param, "_fields") else tuple(parts)


def describe(param: Any) -> str:
    """Text that differs whenever parameters or constants do, and is alike in every process."""
    if isinstance(param, Frozen):
        return param.digest
    if isinstance(param, np.ndarray):
        return f"{param.dtype}{param.shape}{hashlib.sha256(param.tobytes()).hexdigest()}"
    if isinstance(param, dict):
        return describe(tuple(sorted(param.items())))
    if isinstance(param, tuple | list):
        return f"({','.join(map(describe, param))})"
    return re.sub(r" at 0x[0-9a-f]+", "", repr(param))


@functools.cache
def _home(primitive: core.Primitive) -> tuple[str, str]:
    """Where another process can find a primitive: JAX looks up its rules by identity."""
    for name, module in sorted(
        sys.modules.copy().items(), key=lambda x: not x[0].startswith("jax")
    ):
        for attribute, value in getattr(module, "__dict__", {}).copy().items():
            if value is primitive:
                return name, attribute
    raise TypeError(f"the operation {primitive.name!r} is not defined in any module")


def _unpickled_step(primitive: Any, *fields: Any) -> Step:
    if not isinstance(primitive, Operation):
        primitive = getattr(__import__(primitive[0], fromlist=["_"]), primitive[1])
    return Step(primitive, *fields)
