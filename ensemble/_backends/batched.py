"""A `Loop` on XLA: the JAX functions that step a batch of members together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ensemble._core.loop import Given, Loop
from ensemble._core.types import Array, PyTree

#: Steps between returns to Python, where Ctrl-C is noticed.
_SLICE = 1000
#: Steps between reviews. A paused member waits for the next.
_STRETCH = 16


class Batch(NamedTuple):
    """Members in mid-flight. Every array has members along its last axis, but `samples`."""

    state: PyTree
    row: Array  # The next mark of each member.
    samples: Array | None  # (vector, member, mark)
    steps: Array  # How often the batch has stepped,
    crowded: Array  # and when it last had more than a few members left.


def _over_members(fn: Any, num_others: int) -> Any:
    return jax.vmap(fn, in_axes=(Given(-1, None, None), *[-1] * num_others), out_axes=-1)  # type: ignore[arg-type]


def _where(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(jnp.broadcast_to(mask, a.shape), a, b)

    return jax.tree.map(pick, new, old)


def begin(loop: Loop, given: Given, marks: Array | None) -> Batch:
    """A batch at its start; `given.values` has shape (size, members)."""
    state = _over_members(loop.start, 0)(given)
    width, samples = given.values.shape[1], None
    if marks is not None:
        segment = jax.eval_shape(_over_members(loop.step, 1), given, state)[1]
        shape = jax.eval_shape(_over_members(loop.sample, 2), given, segment, jnp.zeros(width))
        samples = jnp.full((*shape.shape, len(marks)), jnp.nan)
    return Batch(state, jnp.zeros(width, jnp.int32), samples, jnp.zeros(()), jnp.zeros(()))


def advance(
    loop: Loop, given: Given, marks: Array | None, batch: Batch, real: Array, few: Any, limit: Any
) -> tuple[Batch, Array]:
    """Step the `real` members, and say which are unfinished.

    It returns early after `limit` steps in all, or when at most `few` stragglers have held up
    the batch for half as long again as the rest took.
    """

    def flags(state: PyTree) -> tuple[Array, Array]:
        running = real & _over_members(loop.is_running, 1)(given, state)
        return running, real & ~running & _over_members(loop.is_paused, 1)(given, state)

    def may_go_on(batch: Batch) -> Array:
        return (batch.steps < limit) & (batch.steps < 1.5 * batch.crowded + 2 * _STRETCH)

    def step(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
        batch, running = carry
        state, segment = _over_members(loop.step, 1)(given._replace(marks=marks), batch.state)
        if marks is not None:
            batch = _sample(loop, given, marks, batch, segment, running)
        state = _where(running, state, batch.state)
        return batch._replace(state=state, steps=batch.steps + 1), flags(state)[0]

    def run_and_review(batch: Batch) -> Batch:
        carry, end = (batch, flags(batch.state)[0]), batch.steps + _STRETCH
        batch, _ = jax.lax.while_loop(lambda c: c[1].any() & (c[0].steps < end), step, carry)
        running, paused = flags(batch.state)
        is_crowded = (running | paused).sum() > few
        batch = batch._replace(crowded=jnp.where(is_crowded, batch.steps, batch.crowded))

        def review(state: PyTree) -> PyTree:
            return _where(paused, _over_members(loop.review, 1)(given, state), state)

        return batch._replace(state=jax.lax.cond(paused.any(), review, lambda s: s, batch.state))

    def unfinished(batch: Batch) -> Array:
        return jnp.logical_or(*flags(batch.state))

    batch = jax.lax.while_loop(lambda b: unfinished(b).any() & may_go_on(b), run_and_review, batch)
    return batch, unfinished(batch)


def _sample(
    loop: Loop, given: Given, marks: Array, batch: Batch, segment: Any, running: Array
) -> Batch:
    reached = jax.vmap(loop.reached, in_axes=-1)(segment)
    padded, lanes = jnp.append(marks, jnp.nan), jnp.arange(len(running), dtype=jnp.int32)

    def is_due(row: Array) -> Array:
        return running & (padded[row] <= reached)

    def write(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        row, samples = carry
        values = _over_members(loop.sample, 2)(given, segment, padded[row])
        target = jnp.where(is_due(row), row, len(marks))
        samples = samples.at[:, lanes, target].set(values, mode="drop", unique_indices=True)
        return row + is_due(row).astype(row.dtype), samples

    carry = jax.lax.while_loop(lambda c: is_due(c[0]).any(), write, (batch.row, batch.samples))
    return batch._replace(row=carry[0], samples=carry[1])


def run_alone(loops: Sequence[Loop], given: Given, marks: Array | None = None) -> dict[str, Array]:
    """One member, as a function that JAX can trace. `samples` has shape (vector, mark).

    It starts in the first loop, and each hands it over to the next, round and round.
    """
    given, real = given._replace(values=given.values[:, None]), jnp.ones(1, bool)

    def is_handed_over(batch: Batch) -> Array:
        return _over_members(loops[0].is_handed_over, 1)(given, batch.state)

    def relay(carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
        batch = carry[0]
        for loop in loops:
            taken = _over_members(loop.take_over, 1)(given, batch.state)
            batch = batch._replace(state=_where(is_handed_over(batch), taken, batch.state))
            batch = advance(loop, given, marks, batch, real, 0, jnp.inf)[0]
        return batch, is_handed_over(batch)[0]

    carry = begin(loops[0], given, marks), real[0]
    if loops[1:]:
        batch = jax.lax.while_loop(lambda c: c[1], relay, carry)[0]
    else:
        batch = advance(loops[0], given, marks, carry[0], real, 0, jnp.inf)[0]
    results = _over_members(loops[0].finish, 1)(given, batch.state)
    results = {name: x[..., 0] for name, x in results.items()}
    return results if batch.samples is None else {**results, "samples": batch.samples[:, 0]}


def block_function(
    loop: Loop, given: Given, marks: Array | None, batch: Batch, real: Array, few: Array
) -> tuple[Batch, Array, dict[str, Array]]:
    """One slice of work on the device. It has no callback to the host."""
    batch, unfinished = advance(loop, given, marks, batch, real, few, batch.steps + _SLICE)
    return batch, unfinished, _over_members(loop.finish, 1)(given, batch.state)
