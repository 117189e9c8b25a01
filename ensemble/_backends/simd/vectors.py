"""From nodes to LLVM instructions on vectors, one lane a member."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from ensemble._tracing.scalars.graph import Node

F64, I64, I32, I8, I1 = ir.DoubleType(), *map(ir.IntType, (64, 32, 8, 1))
#: Pointers are opaque, so each load and each offset names the type that it means.
POINTER = ir.PointerType()
_ELEMENTS = {"f": F64, "i": I64, "b": I1}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INTRINSICS = {"fabs", "sqrt", "floor", "round", "roundeven", "copysign", "fma"}
_INTEGER = {"and": "and_", "or": "or_"}

#: The values of nodes that are in reach of the code being written.
Scope = dict[Node, ir.Value]


class _Splat(ir.Constant):
    """A constant vector that prints as one number. Parsing is a good part of compile time."""

    def _get_reference(self) -> str:
        return f"splat ({self.constant[0]})"


class VectorBuilder(ir.IRBuilder):
    """Writes a function in which every node is a vector of `width` lanes."""

    def __init__(self, function: ir.Function, width: int) -> None:
        super().__init__(function.append_basic_block("entry"))
        self.width = width
        self.types = {kind: ir.VectorType(type_, width) for kind, type_ in _ELEMENTS.items()}
        self.mask_type = ir.IntType(width)
        self._scratch = [self.vector_slot("f") for _ in range(3)]

    def reserve(self, type_: ir.Type, count: int | None = None) -> ir.Value:
        """Stack memory, which remembers its type for `load`. Call it in the entry block."""
        slot = self.alloca(type_, count)
        slot.type = POINTER  # llvmlite still gives it a typed pointer.
        if isinstance(type_, ir.VectorType):
            slot.align = 64
        return slot

    def vector_slot(self, kind: str) -> ir.Value:
        """Zeroed stack memory for one vector. Call it in the entry block."""
        slot = self.reserve(self.types[kind])
        self.store(ir.Constant(self.types[kind], None), slot)
        return slot

    def number_at(self, first: ir.Value, index: ir.Value) -> ir.Value:
        """The address of a float or an integer in an array, or of one lane of a vector."""
        return self.gep(first, [index], source_etype=F64)

    def vector_at(self, first: ir.Value, index: ir.Value) -> ir.Value:
        """The address of a vector in an array. Every kind takes the room of a vector of floats."""
        return self.gep(first, [index], source_etype=self.types["f"])

    def load_number(self, first: ir.Value, index: ir.Value, kind: str) -> ir.Value:
        """The float or integer at `number_at`."""
        return self.load(self.number_at(first, index), typ=_ELEMENTS[kind])

    def load_vector(self, first: ir.Value, index: ir.Value, kind: str) -> ir.Value:
        """The vector at `vector_at`."""
        return self.load(self.vector_at(first, index), typ=self.types[kind])

    def bits(self, mask: ir.Value) -> ir.Value:
        """A vector of booleans as one integer."""
        return self.bitcast(mask, self.mask_type)

    def mask(self, bits: ir.Value) -> ir.Value:
        """The inverse of `bits`."""
        return self.bitcast(bits, self.types["b"])

    def any(self, bits: ir.Value) -> ir.Value:
        """Whether any bit is set."""
        return self.icmp_unsigned("!=", bits, self.mask_type(0))

    @contextlib.contextmanager
    def each_lane(self, bits: ir.Value) -> Iterator[ir.Value]:
        """A loop over the lanes whose bits are set. Bit i is lane i on little-endian hosts."""
        before, body, after = self.block, self.append_basic_block(), self.append_basic_block()
        self.cbranch(self.any(bits), body, after)
        self.position_at_end(body)
        left = self.phi(self.mask_type)
        left.add_incoming(bits, before)
        yield self.zext(self.cttz(left, I1(1)), I64)
        rest = self.and_(left, self.sub(left, self.mask_type(1)))
        left.add_incoming(rest, self.block)
        self.cbranch(self.any(rest), body, after)
        self.position_at_end(after)

    @contextlib.contextmanager
    def counting(self, count: ir.Value) -> Iterator[ir.Value]:
        """A loop from 0 up to `count`."""
        before, body, after = self.block, self.append_basic_block(), self.append_basic_block()
        self.cbranch(self.icmp_signed(">", count, I64(0)), body, after)
        self.position_at_end(body)
        index = self.phi(I64)
        index.add_incoming(I64(0), before)
        yield index
        following = self.add(index, I64(1))
        index.add_incoming(following, self.block)
        self.cbranch(self.icmp_signed("<", following, count), body, after)
        self.position_at_end(after)

    def instruction(self, node: Node, args: list[ir.Value]) -> ir.Value:
        """The node's operation on these values."""
        op, type_ = node.op, self.types[node.kind]
        is_float = bool(args) and node.args[0].kind == "f"
        if op == "constant":
            return _Splat(type_, type_.element(node.value.item()))
        if op == "select":
            return self.select(*args)
        if op in _COMPARISONS:
            floats = self.fcmp_unordered if op == "ne" else self.fcmp_ordered
            return (floats if is_float else self.icmp_signed)(_COMPARISONS[op], *args)
        if op in _INTRINSICS:
            return self._call(f"llvm.{op}.v{self.width}f64", type_, args)
        if op == "to_int":
            return self._truncated(args[0])
        if op in ("to_float", "bitcast"):
            return (self.sitofp if op == "to_float" else self.bitcast)(args[0], type_)
        if op == "look_up":
            return self._gather(node.value.values, args[0], type_)
        if op == "libm":
            return self._libm(node.value, self.mask_type(-1), args, args[0])
        if op == "libm_where":
            return self._libm(node.value, self.bits(args[0]), args[1:2], args[2])
        if not is_float:
            return getattr(self, _INTEGER.get(op, op))(*args)
        # Fusing a product into a sum is the only liberty taken: NaN and infinity stay.
        flags = () if op.startswith("rounded_") else ("contract",)
        return getattr(self, "f" + op.removeprefix("rounded_"))(*args, flags=flags)

    def _call(self, name: str, result: ir.Type, args: list[ir.Value]) -> ir.Value:
        function: Any = self.module.globals.get(name)
        if function is None:
            signature = ir.FunctionType(result, [arg.type for arg in args])
            function = ir.Function(self.module, signature, name)
        return self.call(function, args)

    def _truncated(self, x: ir.Value) -> ir.Value:
        """Integers, with 0 for NaN. LLVM's own saturating conversion goes lane by lane."""
        low, high, zero = (_Splat(x.type, F64(end)) for end in (-(2.0**63), 2.0**63 - 1024, 0.0))
        x = self.select(self.fcmp_ordered("<", x, low), low, x)
        x = self.select(self.fcmp_ordered(">", x, high), high, x)
        return self.fptosi(self.select(self.fcmp_ordered("ord", x, x), x, zero), self.types["i"])

    def _gather(self, table: Any, positions: ir.Value, type_: ir.VectorType) -> ir.Value:
        """Entries of an array that the program keeps alive, so its address can be in the code."""
        first, shift = (_Splat(self.types["i"], I64(x)) for x in (table.ctypes.data, 3))
        addresses = self.add(self.shl(positions, shift), first)
        pointers = self.inttoptr(addresses, ir.VectorType(POINTER, self.width))
        name = f"llvm.masked.gather.v{self.width}{type_.element.intrinsic_name}.v{self.width}p0"
        every = _Splat(self.types["b"], I1(1))
        return self._call(name, type_, [pointers, I32(8), every, ir.Constant(type_, None)])

    def _libm(self, name: str, bits: ir.Value, args: list, otherwise: ir.Value) -> ir.Value:
        """The C library's function in the lanes of `bits`, and `otherwise` in the rest."""
        result, *slots = self._scratch[: 1 + len(args)]
        before = self.block
        with self.if_then(self.any(bits), likely=False):
            for slot, value in zip((result, *slots), (otherwise, *args)):
                self.store(value, slot)
            with self.each_lane(bits) as lane:
                scalars = [self.load_number(slot, lane, "f") for slot in slots]
                self.store(self._call(name, F64, scalars), self.number_at(result, lane))
            called, called_in = self.load(result), self.block
        merged = self.phi(otherwise.type)
        merged.add_incoming(otherwise, before)
        merged.add_incoming(called, called_in)
        return merged
