"""Bundles in the fused kernel: each is a buffer of vectors, filled by a loop."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir

from ensemble._backends.simd.vectors import F64, I32, I64, POINTER, Scope, VectorBuilder
from ensemble._tracing.scalars.bundles import buffered
from ensemble._tracing.scalars.graph import Node, Table, ancestors


class RowBuilder(VectorBuilder):
    """Also writes bundles. In a scope, a bundle's value is the address of its buffer."""

    def __init__(self, function: ir.Function, width: int, sums: int, scratch: ir.Value) -> None:
        super().__init__(function, width)
        self._sums, self._space = sums, scratch
        #: The vectors of scratch memory that are taken, and the arrays whose addresses are used.
        self.taken = 0
        self.arrays: dict[Table, np.ndarray] = {}

    def buffer(self, length: int) -> ir.Value:
        """Room for a bundle."""
        self.taken += length
        return self.vector_at(self._space, I64(self.taken - length))

    def fill(self, buffer: ir.Value, node: Node, element: Callable[[ir.Value], ir.Value]) -> None:
        """Write each element of a buffer for a bundle like `node`."""
        with self.counting(I64(node.length)) as index:
            self.store(element(index), self.vector_at(buffer, index))

    def item(self, node: Node, value: ir.Value, index: ir.Value) -> ir.Value:
        """One element of a node's value. A scalar is every element of itself."""
        return self.load_vector(value, index, node.kind) if node.length else value

    def compute(self, roots: Iterable[Node], scope: Scope) -> list[ir.Value]:
        roots = list(roots)
        needed = ancestors(roots, known=scope)
        kept = buffered(needed, roots)
        for node in needed:
            if node.op == "element":
                scope[node] = self.item(node.args[0], scope[node.args[0]], I64(node.value))
            elif node.op == "fold":
                scope[node] = self._fold(node, scope)
            elif node.op == "product":
                scope[node] = self._product(node, scope[node.args[0]])
            elif node.op == "pack":
                scope[node] = self.buffer(node.length)
                for i, arg in enumerate(node.args):
                    self.store(scope[arg], self.vector_at(scope[node], I64(i)))
            elif not node.length:
                scope[node] = self.instruction(node, [scope[arg] for arg in node.args])
            elif node in kept:
                buffer = self.buffer(node.length)
                self.fill(buffer, node, functools.partial(self._element, node, scope))
                scope[node] = buffer
        return [scope[root] for root in roots]

    def _element(self, root: Node, scope: Scope, index: ir.Value) -> ir.Value:
        inner: Scope = {}

        def read(node: Node) -> ir.Value:
            if node not in inner:
                inner[node] = self.item(node, scope[node], index)
            return inner[node]

        for node in ancestors([root], known=scope):
            if node.op == "column":
                entry = self._entry(node.value.values, index)
                inner[node] = (
                    self.icmp_signed("!=", entry, entry.type(None)) if node.kind == "b" else entry
                )
            else:
                inner[node] = self.instruction(node, list(map(read, node.args)))
        return read(root)

    def _entry(self, array: np.ndarray, index: ir.Value) -> ir.Value:
        """A number from a constant array, in every lane."""
        kind = "f" if array.dtype.kind == "f" else "i"
        type_, first = self.types[kind], I64(array.ctypes.data).inttoptr(POINTER)
        number = self.load_number(first, index, kind)
        single = self.insert_element(type_(ir.Undefined), number, I32(0))
        return self.shuffle_vector(
            single, type_(ir.Undefined), ir.VectorType(I32, self.width)(None)
        )

    def _accumulate(self, count: int, firsts: list, following: Callable[..., list]) -> list:
        """Values that are carried through a loop, which runs at least once."""
        before, body, after = self.block, self.append_basic_block(), self.append_basic_block()
        self.branch(body)
        self.position_at_end(body)
        phis = [self.phi(first.type) for first in (I64(0), *firsts)]
        lasts = [self.add(phis[0], I64(1)), *following(*phis)]
        for phi, first, last in zip(phis, (I64(0), *firsts), lasts):
            phi.add_incoming(first, before)
            phi.add_incoming(last, self.block)
        self.cbranch(self.icmp_signed("<", lasts[0], I64(count)), body, after)
        self.position_at_end(after)
        return lasts[1:]

    def _fold(self, node: Node, scope: Scope) -> ir.Value:
        (identity, bundle), (total, item, combined) = node.args, node.value

        def following(index: ir.Value, so_far: ir.Value) -> list:
            return self.compute(
                [combined], {total: so_far, item: self._element(bundle, scope, index)}
            )

        return self._accumulate(bundle.length, [scope[identity]], following)[0]

    def _product(self, node: Node, vector: ir.Value) -> ir.Value:
        rows, columns = node.length, node.args[0].length
        blocks = -(-rows // self._sums)
        height = -(-rows // blocks)
        result = self.buffer(blocks * height)
        if node.value not in self.arrays:  # In the order in which the loops read it.
            padded = np.pad(
                node.value.values.reshape(rows, columns), ((0, blocks * height - rows), (0, 0))
            )
            self.arrays[node.value] = padded.reshape(blocks, height, columns).mT.copy()
        name = f"product{node.value.digest}x{rows}"
        function: Any = self.module.globals.get(name)
        if function is None:
            function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [POINTER] * 2), name)
            RowBuilder(function, self.width, self._sums, None)._multiply(self.arrays[node.value])
        self.call(function, [vector, result])
        return result

    def _multiply(self, table: np.ndarray) -> None:
        """The body of a function that sums a block of rows at a time, all in registers."""
        (blocks, columns, height), (vector, result) = table.shape, self.function.args
        with self.counting(I64(blocks)) as block:

            def following(column: ir.Value, *sums: ir.Value) -> list:
                x = self.load_vector(vector, column, "f")
                first = self.mul(self.add(self.mul(block, I64(columns)), column), I64(height))
                entries = (self._entry(table, self.add(first, I64(i))) for i in range(height))
                products = (self.fmul(entry, x, flags=("contract",)) for entry in entries)
                return [self.fadd(a, b, flags=("contract",)) for a, b in zip(sums, products)]

            sums = self._accumulate(
                columns, [ir.VectorType(F64, self.width)(None)] * height, following
            )
            for i, total in enumerate(sums):
                row = self.add(self.mul(block, I64(height)), I64(i))
                self.store(total, self.vector_at(result, row))
        self.ret_void()
