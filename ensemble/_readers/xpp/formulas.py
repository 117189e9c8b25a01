"""Turning formulas into steps of a graph: names are looked up, calls and sums written out."""

import difflib
import math
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ensemble._readers.xpp import tables
from ensemble._readers.xpp.declarations import Declarations, Declared
from ensemble._readers.xpp.graph import StepGraph
from ensemble._readers.xpp.limits import MAX_TERMS
from ensemble._readers.xpp.lines import Line, OdeError
from ensemble._readers.xpp.operations import FUNCTIONS
from ensemble._readers.xpp.syntax import Syntax


class _Scope(NamedTuple):
    """Where a formula stands: its line, its function's arguments, and the value of i'.

    `changed` has the states that a flag has set so far, or what is fixed in a table. As in
    XPPAUT, functions see these, and fixed quantities do not.
    """

    line: Line
    arguments: Mapping[str, int] = {}
    counter: int | None = None
    changed: Mapping[str, int] = {}


#: Yields the formulas whose steps it needs, is sent each step, and returns its own. Chains of
#: definitions may be thousands long, which calls in Python could not follow.
_Work: TypeAlias = Generator[tuple[Syntax, _Scope], int, int]


class FormulaReader:
    """The steps for a file's formulas. There is one method for each rule of the grammar."""

    def __init__(self, declarations: Declarations, graph: StepGraph, folder: Path) -> None:
        self._declarations, self._graph = declarations, graph
        self._files = {
            item.formula.parts[0]: tables.read_table(folder, item.formula.parts[0], item.line)
            for item in declarations.of_kind("table")
            if item.formula.rule == "file"
        }
        self._known = {"t": graph.leaf("time"), "pi": graph.leaf("constant", math.pi)}
        for kind in "state", "parameter":
            for position, item in enumerate(declarations.of_kind(kind)):
                self._known[item.name.lower()] = graph.leaf(kind, position)
        # XPPAUT fills a table once, so a table keeps the values that the parameters start with.
        self._at_start = {}
        num_states = len(declarations.of_kind("state"))
        for position, item in enumerate(declarations.changing_parameters(), start=num_states):
            self._at_start[item.name.lower()] = self._known[item.name.lower()]
            self._known[item.name.lower()] = graph.changing_parameter(position)
        self._unfinished: dict[str, Declared] = {}
        self._num_terms = 0
        # XPPAUT keeps these in separate arrays, along which `shift` counts.
        groups = ("state",), ("fixed",), ("parameter", "number", "derived")
        rows = [[item.name for item in declarations.of_kind(*kinds)] for kinds in groups]
        self._places = {name.lower(): (row, i) for row in rows for i, name in enumerate(row)}

    def step(self, item: Declared, changed: Mapping[str, int] = {}) -> int:
        """The step that computes a declaration's formula."""
        is_named = item.kind in ("fixed", "derived")
        node = Syntax("name", (item.name,)) if is_named else item.formula
        stack, result = [self._work(node, _Scope(item.line, changed=changed))], None
        while stack:
            try:
                request = next(stack[-1]) if result is None else stack[-1].send(result)
            except StopIteration as finished:
                stack.pop()
                result = finished.value
            else:
                self.spend(1, item.line)
                stack.append(self._work(*request))
                result = None
        assert result is not None
        return self._graph.as_number(result)

    def spend(self, num_terms: int, line: Line) -> None:
        """Count towards the limit on the size of the equations."""
        self._num_terms += num_terms
        if self._num_terms > MAX_TERMS:
            raise OdeError(
                f"With function calls and sums written out, the equations pass the limit of "
                f"{MAX_TERMS:,} terms. Give repeated parts a name, as in a=f(x).",
                line,
            )

    def _work(self, node: Syntax, scope: _Scope) -> _Work:
        result = getattr(self, f"_{node.rule}")(scope, *node.parts)
        return result if isinstance(result, int) else (yield from result)

    def _number(self, scope: _Scope, text: str | float) -> int:
        if isinstance(text, str) and not math.isfinite(float(text)):
            raise OdeError(f"{text} is too large a number.", scope.line)
        return self._graph.leaf("constant", float(text))

    def _index(self, scope: _Scope) -> int:
        if scope.counter is None:
            raise OdeError("i' has a meaning only inside sum(first,last)of(...).", scope.line)
        return self._number(scope, scope.counter)

    def _name(self, scope: _Scope, name: str) -> _Work:
        key = name.lower()
        if key in scope.arguments:
            return scope.arguments[key]
        if key in scope.changed:
            return scope.changed[key]
        if key not in self._known:
            item = self._declarations.names.get(key)
            if item is None or item.arguments:
                raise OdeError(self._unknown_name(name), scope.line)
            self._known[key] = yield from self._inside(item, _Scope(item.line))
            if item.kind == "derived" and self._graph.is_dynamic(self._known[key]):
                raise OdeError(
                    f"The derived parameter {item.name!r} depends on a state or on t, which XPPAUT "
                    "would freeze. Remove the ! to let it change with them.",
                    item.line,
                )
        return self._known[key]

    def _inside(self, item: Declared, scope: _Scope) -> _Work:
        if item.name in self._unfinished:
            names = list(self._unfinished)
            circle = " -> ".join([*names[names.index(item.name) :], item.name])
            raise OdeError(
                f"{item.name!r} is defined in terms of itself ({circle}). Recursion and circular "
                "definitions are not supported.",
                item.line,
            )
        self._unfinished[item.name] = item
        result = yield item.formula, scope
        del self._unfinished[item.name]
        return result

    def _chain(self, scope: _Scope, first: Syntax, *rest: Syntax) -> _Work:
        result = yield first, scope
        for operator, operand in zip(rest[::2], rest[1::2]):
            right = yield operand, scope
            result = self._graph.apply(str(operator).replace("**", "^"), result, right)
        return result

    def _signed(self, scope: _Scope, sign: str, operand: Syntax) -> _Work:
        result = yield operand, scope
        return self._graph.apply("negative", result) if sign == "-" else result

    def _negation(self, scope: _Scope, operand: Syntax) -> _Work:
        return self._graph.apply("not", (yield operand, scope))

    def _conditional(self, scope: _Scope, condition: Syntax, yes: Syntax, no: Syntax) -> _Work:
        test = yield condition, scope
        value = self._graph.constant(test)
        if value is not None:  # Arrays use this to keep a shift away from their ends.
            return (yield yes if value else no, scope)
        return self._graph.apply("if", test, (yield yes, scope), (yield no, scope))

    def _total(self, scope: _Scope, first: Syntax, last: Syntax, term: Syntax) -> _Work:
        if scope.counter is not None:
            raise OdeError("A sum cannot stand inside a sum: they would share i'.", scope.line)
        low = self._whole((yield first, scope), "The limits of a sum", scope)
        high = self._whole((yield last, scope), "The limits of a sum", scope)
        result = self._number(scope, 0.0)
        for counter in range(low, high + 1):
            value = yield term, scope._replace(counter=counter)
            result = value if counter == low else self._graph.apply("+", result, value)
        return result

    def _call(self, scope: _Scope, name: str, arguments: Syntax) -> _Work:
        key = name.lower()
        item = self._declarations.names.get(key)
        function = item if item and item.arguments else None
        count = len(function.arguments) if function else (FUNCTIONS | {"shift": 2}).get(key)
        if count is None:
            raise OdeError(self._unknown_function(name), scope.line)
        if count != len(arguments.parts):
            message = f"{name} takes {count} argument(s), but got {len(arguments.parts)}."
            raise OdeError(message, scope.line)
        if key == "shift":
            return (yield from self._shift(scope, *arguments.parts))
        values = []
        for argument in arguments.parts:
            values.append((yield argument, scope))
        if function is None:
            return self._graph.apply(key, *values)
        inner = scope._replace(line=function.line, arguments=dict(zip(function.arguments, values)))
        return (yield from self._inside(function, inner))

    def _file(self, scope: _Scope, name: str) -> int:
        return self._graph.look_up(self._files[name], scope.arguments["t"])

    def _tabulated(self, scope: _Scope, count: int, low: float, high: float, f: Syntax) -> _Work:
        """Only the two points in use are computed, so the table follows the parameters."""
        graph, heights = self._graph, []
        *points, share = tables.neighbours(graph, scope.arguments["t"], count, low, high)
        for point in graph.leaf("constant", low), *points:
            heights.append((yield f, _Scope(scope.line, changed={"t": point, **self._at_start})))
        first, left, right = heights
        if graph.is_dynamic(first):
            raise OdeError(
                "A table's formula cannot use a state, nor a fixed quantity that changes. Write "
                "it in t and parameters, or make it a function, as in w(z)=...",
                scope.line,
            )
        return graph.apply("+", left, graph.apply("*", graph.apply("-", right, left), share))

    def _shift(self, scope: _Scope, base: Syntax, distance: Syntax) -> _Work:
        key = base.parts[0].lower() if base.rule == "name" else None
        if key not in self._places or key in scope.arguments:
            raise OdeError("shift must start from a declared name, as in shift(x0,2).", scope.line)
        row, place = self._places[key]
        offset = self._whole((yield distance, scope), "The distance of a shift", scope)
        if not 0 <= place + offset < len(row):
            raise OdeError(
                f"shift({row[place]},{offset}) leaves the names from {row[0]} to {row[-1]}.",
                scope.line,
            )
        return (yield Syntax("name", (row[place + offset],)), scope._replace(arguments={}))

    def _whole(self, step: int, what: str, scope: _Scope) -> int:
        value = self._graph.constant(step)
        if value is None or not math.isfinite(value):
            raise OdeError(
                f"{what} must be constant and finite, and cannot depend on a parameter or a "
                "state. Declare a size with `number` in place of `par`.",
                scope.line,
            )
        return int(value)

    def _unknown_name(self, name: str) -> str:
        key, names = name.lower(), self._declarations.names
        if key in names or key in FUNCTIONS:
            return f"{name!r} is a function. Give it arguments, as in {name}(x)."
        if any(item.name.lower() == key for item in self._declarations.outputs):
            return f"{name!r} is an aux, which formulas cannot use. Define it as {name}=... too."
        hint = _suggestion(key, {other: item.name for other, item in names.items()})
        return f"Unknown name {name!r}.{hint} Declare it, as in `par {name}=1`."

    def _unknown_function(self, name: str) -> str:
        if name.lower() in self._declarations.names:
            return f"{name!r} is not a function. Write a product as {name}*(...)."
        own = {
            item.name.lower(): item.name for item in self._declarations.of_kind("function", "table")
        }
        hint = _suggestion(name.lower(), {key: key for key in FUNCTIONS} | own)
        return f"Unknown function {name!r}.{hint} Define it, as in {name}(x)=..."


def _suggestion(key: str, spellings: Mapping[str, str]) -> str:
    near = difflib.get_close_matches(key[:100], spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""
