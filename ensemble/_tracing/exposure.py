"""Rewriting a frozen function so that every abrupt change in it comes from a switch step."""

import enum
import functools
import operator
from collections.abc import Container, Sequence
from typing import Any

import jax
import numpy as np

from ensemble._tracing import switch_rules
from ensemble._tracing.derivatives import STEEP
from ensemble._tracing.freeze import Freezer
from ensemble._tracing.frozen import Body, Frozen, Operation, Step, Value
from ensemble._tracing.tables import look_up

#: Linear in all their floating-point inputs together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice", "gather", "transpose"),
    *("concatenate", "stack", "unstack", "split", "rev", "pad", "reduce_sum", "cumsum", "within"),
    *("scatter", "scatter-add", "dynamic_update_slice"),
}
_PRODUCTS = {"mul", "dot_general"}
#: A smaller bound, as in `t % 1 < 1e-12`, is there to allow for rounding.
_ALLOWANCE = 1e-6


class Moves(enum.Flag):
    """How a value changes during a step, while the switches before it are held."""

    NOT = 0
    WITH_TIME = enum.auto()
    WITH_STATE = enum.auto()
    #: With a state that has a derivative, as opposed to one that only events change.
    FLOWING = enum.auto()
    #: Through a function of the states other than a polynomial, which may have no value below 0.
    BENT = enum.auto()
    #: Nonlinearly in time.
    CURVED = enum.auto()
    #: Through a function of time other than a polynomial, which may hide a narrow pulse.
    SHARPLY = enum.auto()
    #: Through Python code, whose rate of change is unknown.
    BLINDLY = enum.auto()

    @property
    def drifts(self) -> bool:
        """Whether the value changes between events."""
        return bool(self & (Moves.WITH_TIME | Moves.FLOWING))


def _mode(q: Any, *, kind: str) -> list:
    return [switch_rules.KINDS[kind][0](q).astype(np.float64)]


class Exposure(Freezer):
    """Builds the rewritten function. A constant or a parameter alone never makes a switch."""

    def __init__(self, moves: dict[Value, Moves], still: dict[Value, np.ndarray]) -> None:
        super().__init__()
        self.moves = moves
        #: For a vector of states, which of them only events change.
        self._still = still
        #: The modes of inequalities that a population may meet at 0.
        self.at_zero: set[Value] = set()
        #: The modes of switches that make the results jump, as opposed to bend.
        self.jumps: set[Value] = set()
        #: In the functions that were added, the results of steps on what is linear in time alone.
        self.linear_in_time: set[Value] = set()
        #: The names of abrupt primitives that could not be rewritten.
        self.unseen: set[str] = set()
        #: For the result of a search, the entries of its table on either side.
        self.edges: dict[Value, list[Value]] = {}
        self._remainders: set[Value] = set()
        self._magnitudes: set[Value] = set()
        self._floored: set[Value] = set()
        #: For a value that is a fixed multiple of an exponential: the exponent, then each factor.
        self._exponentials: dict[Value, tuple] = {}
        self._is_jump = self._is_at_zero = False

    def of(self, *values: Value) -> Moves:
        """All the ways in which these values move."""
        return functools.reduce(
            operator.or_, (self.moves.get(x, Moves.NOT) for x in values), Moves.NOT
        )

    def splice(
        self, frozen: Frozen, args: list[Value], parts: Container[Value] = ()
    ) -> list[Value]:
        """Add the steps of a frozen function, and return its results.

        If it is an event's condition, `parts` has the results of the comparisons that it joins.
        """
        # A jump that only a derivative rule has is a bend in the function itself.
        own = {x for step in frozen.without_rules().steps for x in step.outputs}

        def apply(step: Step, inputs: list[Value]) -> list[Value]:
            self._is_jump = step.name not in switch_rules.KINKS and not own.isdisjoint(step.outputs)
            moves = self.of(*inputs)
            self._is_at_zero = _may_meet_zero(step, moves)
            if moves == Moves.WITH_TIME:
                self.linear_in_time.update(step.outputs)
                if _marks_instants(step) and step.outputs[0] in parts:
                    return self.call(switch_rules.CLOSED[step.name], *inputs)
            return self._exposed(step.on(inputs))

        return frozen.run(args, apply, lambda value: value)

    def _exposed(self, step: Step) -> list[Value]:
        moves = self.of(*(x for x in step.inputs if x.is_float))
        rule = switch_rules.rule_for(step) if moves else None
        is_flag = bool(moves) and not moves.drifts and len(set(step.inputs)) == 2
        if is_flag or not self._remainders.isdisjoint(step.inputs):
            rule = rule or switch_rules.TIES.get(step.name)
        is_searching = step.name == "search" and bool(moves)
        if moves and (_hides_a_switch(step) if rule is None else Moves.BLINDLY in moves):
            self.unseen.add("pure_callback" if Moves.BLINDLY in moves else step.name)
            rule = None
        # While its mode is held, abs(x) goes on below 0, where it would have no root; and a
        # divisor that the user has kept from 0 goes on through the pole.
        if step.name in STEEP and step.inputs[0] in self._magnitudes:
            step = step._replace(inputs=(self._size(step.inputs[0]), *step.inputs[1:]))
        elif step.name == "div" and step.inputs[1] in self._floored:
            step = step._replace(inputs=(step.inputs[0], self._size(step.inputs[1])))
        if rule is None:
            results = self.add(step)
            self._note_exponential(step, results)
            if is_searching:
                edges = np.pad(step.params["table"], 1, constant_values=(-np.inf, np.inf))
                self.edges[results[0]] = self.call(
                    lambda i: [look_up(edges[:-1], i), look_up(edges[1:], i)], *results
                )
                self.jumps.update(results)
            return results
        results = self.call(rule, *self._in_logarithms(step))
        self._magnitudes.update(results if _is_magnitude(step) else ())
        self._floored.update(results if _has_positive_floor(step) else ())
        self._remainders.update(results if step.name == "rem" else ())
        return results

    def _size(self, x: Value) -> Value:
        """The absolute value, with no switch."""
        return self.add(Step(jax.lax.abs_p, {}, (), (x,)).on((x,)))[0]

    def _note_exponential(self, step: Step, results: list[Value]) -> None:
        if step.name == "exp" and self.of(*step.inputs):
            self._exponentials[results[0]] = step.inputs
        elif step.name in ("mul", "div"):
            for a, b in (step.inputs, step.inputs[::-1])[: 1 + (step.name == "mul")]:
                if a in self._exponentials and not self.of(b):
                    factor = b if step.name == "mul" else self.call(lambda x: 1 / x, b)[0]
                    self._exponentials[results[0]] = (*self._exponentials[a], factor)

    def _in_logarithms(self, step: Step) -> Sequence[Value]:
        """A comparison's sides. A bell curve looks flat from afar, but its exponent does not."""
        for order in (1, -1) if step.name in switch_rules.INEQUALITIES else ():
            a, b = step.inputs[::order]
            if a in self._exponentials and not self.of(b):
                return self.call(switch_rules.logarithms, b, *self._exponentials[a])[::order]
        return step.inputs

    def equation(self, body: Any, eqn: Any, args: list[Value]) -> list[Value]:
        label = str(eqn.params.get("name"))
        if not label.startswith(switch_rules.MARK):
            return super().equation(body, eqn, args)
        params = {"kind": label.removeprefix(switch_rules.MARK)}
        mode = Value(args[0].shape, np.dtype(np.float64))
        results = self.add(Step(Operation("switch", _mode), params, tuple(args), (mode,)))
        self.jumps.update(results if self._is_jump else ())
        self.at_zero.update(results if self._is_at_zero else ())
        return results

    def add(self, step: Step) -> list[Value]:
        results = super().add(step)
        if step.name == "rule":
            for result, value in zip(results, step.inputs):
                self.moves[result] = self.of(value) & ~Moves.BLINDLY
        elif step.name not in ("switch", "search"):
            # An equality, as in a guard against 0, is left free. It is true for an instant at
            # most, but at that instant it may falsify a rate.
            is_free = step.name in ("eq", "ne") and len(set(step.inputs)) == 2
            deciding = self.of(*(x for x in step.inputs if is_free or not x.is_float))
            for result in results:
                whole = Moves.CURVED | Moves.FLOWING if deciding else Moves.NOT
                self.moves[result] = self._after(step) if result.is_float else whole
        return results

    def _after(self, step: Step) -> Moves:
        moves, moving = self.of(*step.inputs), [bool(self.of(x)) for x in step.inputs]
        if step.name == "slice" and step.inputs[0] in self._still:
            chosen = slice(*step.params["start_indices"], *step.params["limit_indices"])
            return moves & ~Moves.FLOWING if self._still[step.inputs[0]][chosen].all() else moves
        is_scaling = step.name == "div" and not moving[1]
        if not moves or step.name in _LINEAR or is_scaling:
            return moves
        if step.name in _PRODUCTS:
            return moves | Moves.CURVED if all(moving) else moves
        bent = self.of(step.inputs[1]) if step.name == "div" else moves
        moves |= Moves.SHARPLY if Moves.WITH_TIME in bent else Moves.NOT
        is_power = step.name == "integer_pow" and step.params["y"] > 0
        moves |= Moves.BENT if Moves.WITH_STATE in bent and not is_power else Moves.NOT
        return moves | Moves.CURVED | (Moves.BLINDLY if "callback" in step.params else Moves.NOT)


def _is_magnitude(step: Step) -> bool:
    """Whether a step is `abs(x)` or `maximum(x, 0)`."""
    has_zero = any(x.constant is not None and not x.constant.any() for x in step.inputs)
    return step.name == "abs" or (step.name == "max" and has_zero)


def _has_positive_floor(step: Step) -> bool:
    """Whether a step is like `maximum(x, 1e-12)`."""
    floors = (x.constant for x in step.inputs if x.constant is not None)
    return step.name == "max" and any((floor > 0).all() for floor in floors)


def _may_meet_zero(step: Step, moves: Moves) -> bool:
    """Whether a step compares a polynomial in the states with something that may be 0."""
    if step.name not in switch_rules.INEQUALITIES or Moves.BENT in moves:
        return False
    is_elsewhere = any(x.constant is not None and x.constant.all() for x in step.inputs)
    return Moves.WITH_STATE in moves and not is_elsewhere


def _marks_instants(step: Step) -> bool:
    """Whether a step tests for equality, or stands for that as `abs(t - 5) < 1e-12` does."""
    if step.name not in ("lt", "gt"):
        return step.name in ("eq", "ne")
    bound = step.inputs[1 if step.name == "lt" else 0].constant
    return bound is not None and bool(((bound > 0) & (bound < _ALLOWANCE)).all())


def _hides_a_switch(step: Step) -> bool:
    if step.name in ("while", "scan"):
        body: Body = step.params.get("body_jaxpr") or step.params["jaxpr"]
        inner = (x for x in body.frozen.steps if any(value.is_float for value in x.inputs))
        return any(
            x.name in switch_rules.JUMPS or x.name == "search" or _hides_a_switch(x) for x in inner
        )
    return step.name in switch_rules.UNSEEN or step.name == "bitcast_convert_type"
