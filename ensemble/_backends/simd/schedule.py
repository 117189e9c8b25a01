"""The kernel's control flow: step all lanes together, and refill those that finish.

    repeat:
        review the paused lanes
        write out the finished lanes, and load the next members into them
        return if no lane has a member
        start the new members
        step, until no lane runs or the stopped ones have idled as long as a refill takes

Only the last line is hot. There the state is in phi nodes; elsewhere it is on the stack.
"""

import functools
from collections.abc import Callable

from llvmlite import ir

from ensemble._backends.program import Program, work
from ensemble._backends.simd.rows import RowBuilder
from ensemble._backends.simd.vectors import I8, I64, POINTER, Scope
from ensemble._tracing.scalars.bundles import whole
from ensemble._tracing.scalars.graph import Node, ancestors

#: The kernel's arguments, in order. The arrays hold floats, unless another type is named.
ARGUMENTS = {
    "count": I64,
    "shared": POINTER,  # (inputs,)
    "num_varying": I64,
    "varying": POINTER,  # (num_varying,) integers: positions among the inputs
    "columns": POINTER,  # (num_varying, count)
    "results": POINTER,  # (results, count)
    "num_marks": I64,
    "marks": POINTER,  # (num_marks + 1,), ending in NaN, which is never reached
    "samples": POINTER,  # (samples, count, num_marks)
    "handover": POINTER,  # (handover, count)
    "scratch": POINTER,  # Zeroed, and aligned for vectors.
    "stop": POINTER,  # One byte.
}


#: More values than this are copied to a member's results by a loop.
_MOST_WRITTEN_OUT = 16


def build(program: Program, width: int, sums: int) -> RowBuilder:
    """Write a function, `kernel`, that runs `program` for a block of members.

    There are `width` lanes, and the registers hold as many as `sums` vectors in a product.
    """
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), ARGUMENTS.values()), "kernel")
    builder = RowBuilder(function, width, sums, function.args[list(ARGUMENTS).index("scratch")])
    _Schedule(program, builder).write()
    return builder


class _Schedule:
    def __init__(self, program: Program, builder: RowBuilder) -> None:
        self.program, self.b = program, builder
        self.args = dict(zip(ARGUMENTS, builder.function.args))
        self.inputs = builder.reserve(builder.types["f"], len(program.inputs))
        self.state = [
            builder.buffer(x.length) if x.length else builder.vector_slot(x.kind)
            for x in program.state
        ]
        self.member, self.row, self.mark = map(builder.vector_slot, "iif")
        self.next_member, self.occupied = builder.reserve(I64), builder.reserve(builder.mask_type)
        self.fresh = builder.reserve(builder.mask_type)

    def write(self) -> None:
        b = self.b
        b.store(I64(0), self.next_member)
        b.store(b.mask_type(0), self.occupied)
        with b.counting(I64(len(self.program.inputs))) as i, b.each_lane(b.mask_type(-1)) as lane:
            value = b.load_number(self.args["shared"], i, "f")
            b.store(value, b.number_at(b.vector_at(self.inputs, i), lane))
        refill = b.append_basic_block("refill")
        b.branch(refill)
        b.position_at_end(refill)
        self._review()
        self._retire()
        self._admit()
        stop = b.load_atomic(self.args["stop"], "monotonic", align=1, typ=I8)
        is_stopped = b.trunc(stop, ir.IntType(1))
        with b.if_then(b.or_(is_stopped, b.not_(b.any(b.load(self.occupied))))):
            b.ret_void()
        self._step(self._start(), refill)

    def _load(self) -> Scope:
        b = self.b
        inputs = [b.load_vector(self.inputs, I64(i), "f") for i in range(len(self.program.inputs))]
        state = [x if node.length else b.load(x) for node, x in zip(self.program.state, self.state)]
        return dict(zip([*self.program.inputs, *self.program.state], [*inputs, *state]))

    def _running(self, scope: Scope) -> ir.Value:
        (is_running,) = self.b.compute([self.program.is_running], scope)
        return self.b.and_(self.b.bits(is_running), self.b.load(self.occupied))

    def _paused(self, scope: Scope) -> ir.Value:
        is_paused = self.program.is_paused & ~self.program.is_running
        return self.b.and_(
            self.b.bits(*self.b.compute([is_paused], scope)), self.b.load(self.occupied)
        )

    def _review(self) -> None:
        b = self.b
        paused = self._paused(self._load())
        with b.if_then(b.any(paused)):
            scope = {**self._load(), self.program.active: b.mask(paused)}
            self._keep(b.compute(self.program.review, scope))

    def _keep(self, values: list[ir.Value]) -> None:
        """Make these the state. Each is the one before, or is in a buffer of its own."""
        b = self.b
        for node, slot, value in zip(self.program.state, self.state, values):
            if not node.length and value is not None:
                b.store(value, slot)
            elif value not in (None, slot):
                b.fill(slot, node, functools.partial(b.item, node, value))

    def _staged(self, nodes: list[Node], scope: Scope) -> ir.Value:
        """A buffer with the nodes' values, from which single lanes can be read."""
        b, buffer, i = self.b, self.b.buffer(len(nodes)), 0
        while i < len(nodes):
            length = nodes[i].args[0].length if nodes[i].op == "element" else 0
            bundle = whole(nodes[i : i + length])
            (value,), start = b.compute([bundle or nodes[i]], scope), b.vector_at(buffer, I64(i))
            if bundle:
                b.fill(start, bundle, functools.partial(b.item, bundle, value))
            else:
                b.store(value, start)
            i += length if bundle else 1
        return buffer

    def _write(self, staged: ir.Value, count: int, lane: ir.Value, to: Callable) -> None:
        """Copy one lane of a buffer. `to(i)` is the address for its value number i."""
        b = self.b

        def copy(i: ir.Value) -> None:
            b.store(b.load_number(b.vector_at(staged, i), lane, "f"), to(i))

        if count > _MOST_WRITTEN_OUT:
            with b.counting(I64(count)) as i:
                return copy(i)
        for i in range(count):
            copy(I64(i))

    def _deliver(self, nodes: list[Node], argument: str, lanes: ir.Value, scope: Scope) -> None:
        b, staged = self.b, self._staged(nodes, scope)
        with b.each_lane(lanes) as lane:
            first = b.number_at(self.args[argument], b.load_number(self.member, lane, "i"))
            self._write(
                staged, len(nodes), lane, lambda i: b.number_at(first, b.mul(i, self.args["count"]))
            )

    def _retire(self) -> None:
        b, scope = self.b, self._load()
        staying = b.or_(self._running(scope), self._paused(scope))
        leaving = b.xor(b.load(self.occupied), staying)
        self._deliver(self.program.results, "results", leaving, scope)
        if self.program.handover:
            handed = b.and_(b.bits(*b.compute([self.program.is_handed_over], scope)), leaving)
            with b.if_then(b.any(handed), likely=False):
                self._deliver(self.program.handover, "handover", handed, dict(scope))
        b.store(staying, self.occupied)

    def _admit(self) -> None:
        b = self.b
        b.store(b.mask_type(0), self.fresh)
        with b.each_lane(b.not_(b.load(self.occupied))) as lane:
            member = b.load(self.next_member)
            with b.if_then(b.icmp_signed("<", member, self.args["count"]), likely=True):
                b.store(b.add(member, I64(1)), self.next_member)
                b.store(member, b.number_at(self.member, lane))
                bit = b.shl(b.mask_type(1), b.trunc(lane, b.mask_type))
                b.store(b.or_(b.load(self.fresh), bit), self.fresh)
                if self.program.reached is not None:
                    self._set_row(lane, I64(0))
                with b.counting(self.args["num_varying"]) as i:
                    place = b.add(b.mul(i, self.args["count"]), member)
                    value = b.load_number(self.args["columns"], place, "f")
                    slot = b.vector_at(self.inputs, b.load_number(self.args["varying"], i, "i"))
                    b.store(value, b.number_at(slot, lane))
        b.store(b.or_(b.load(self.occupied), b.load(self.fresh)), self.occupied)

    def _set_row(self, lane: ir.Value, row: ir.Value) -> None:
        b = self.b
        b.store(row, b.number_at(self.row, lane))
        b.store(b.load_number(self.args["marks"], row, "f"), b.number_at(self.mark, lane))

    def _start(self) -> Scope:
        """Start the new members, and compute all that a step needs but does not change."""
        b, program, scope = self.b, self.program, self._load()
        scope[program.active] = b.mask(b.load(self.fresh))
        self._keep(b.compute(program.start, scope))
        scope = self._load()
        b.compute(program.fixed_in_steps(), scope)
        return scope

    def _step(self, outside: Scope, refill: ir.Block) -> None:
        b, program = self.b, self.program
        changing = [
            (old, new)
            for old, new in zip(program.state, program.step)
            if new is not old and not old.length
        ]
        firsts = [self._running(dict(outside)), I64(0), *(outside[old] for old, _ in changing)]
        occupied, before = b.load(self.occupied), b.block
        body, after = b.append_basic_block("step"), b.append_basic_block("stepped")
        b.cbranch(b.any(firsts[0]), body, refill)

        b.position_at_end(body)
        running, idled, *state = phis = [b.phi(first.type) for first in firsts]
        scope = {**outside, **{old: phi for (old, _), phi in zip(changing, state)}}
        scope[program.active] = b.mask(running)
        values = dict(zip(program.state, b.compute(program.step, scope)))
        stepped = [values[old] for old, _ in changing]
        if program.reached is not None:
            self._sample(scope, running)
        self._keep([value if old.length else None for old, value in values.items()])
        following = {**outside, **{old: value for (old, _), value in zip(changing, stepped)}}
        still = b.and_(b.bits(*b.compute([program.is_running], following)), running)
        # Every step also counts for one, so that the stop flag is seen in a long run.
        idle = b.zext(b.ctpop(b.xor(occupied, still)), I64)
        waited = b.add(idled, b.add(b.shl(idle, I64(10)), I64(1)))
        for phi, first, value in zip(phis, firsts, [still, waited, *stepped]):
            phi.add_incoming(first, before)
            phi.add_incoming(value, b.block)
        is_patient = b.icmp_signed("<", waited, I64(self._patience() << 10))
        b.cbranch(b.and_(b.any(still), is_patient), body, after).set_weights([100, 1])

        b.position_at_end(after)
        self._keep([None if old.length else value for old, value in values.items()])
        b.branch(refill)

    def _patience(self) -> int:
        """The idle lane-steps that are worth a refill, judged by counting operations."""
        program = self.program
        refill = work(ancestors([*program.start, *program.results])) + work(program.state) + 100
        return int(self.b.width * (0.5 + 2 * refill / max(program.step_work, 1)))

    def _sample(self, scope: Scope, running: ir.Value) -> None:
        b, program = self.b, self.program
        assert program.reached is not None
        (reached,) = b.compute([program.reached], scope)
        b.compute(program.shared_by_samples(), scope)
        test, body, after = (b.append_basic_block() for _ in range(3))
        b.branch(test)
        b.position_at_end(test)
        mark = b.load(self.mark)
        due = b.and_(b.bits(b.fcmp_ordered("<=", mark, reached)), running)
        b.cbranch(b.any(due), body, after)
        b.position_at_end(body)
        staged = self._staged(program.samples, {**scope, program.mark: mark})
        plane = b.mul(self.args["count"], self.args["num_marks"])
        with b.each_lane(due) as lane:
            row, member = (b.load_number(slot, lane, "i") for slot in (self.row, self.member))
            place = b.add(b.mul(member, self.args["num_marks"]), row)
            first = b.number_at(self.args["samples"], place)
            self._write(
                staged, len(program.samples), lane, lambda i: b.number_at(first, b.mul(i, plane))
            )
            self._set_row(lane, b.add(row, I64(1)))
        b.branch(test)
        b.position_at_end(after)
