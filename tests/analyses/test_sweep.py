"""Sweeps of a user's own function."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en

DECAY = en.Model(lambda t, u, p: (-p.k * u.x, p.k * u.x), {"x": 1.0, "y": 0.0}, {"k": 1.0})
GROWTH = en.Model(lambda t, u, p: p.k * u.x**2, {"x": 1.0}, {"k": 1.0})
HARVESTED = en.Model(lambda t, u, p: u.x * (1 - u.x) - p.k * u.x, {"x": 0.5}, {"k": 0.5})
SPACE = en.grid(k=np.linspace(0.1, 2, 7), size=[1.0, 3.0])
TIMES = np.array([0.0, 1.0, 2.5])


def question(p):
    def left(k):
        return en.solve(DECAY, {"k": k, "x_0": p.size}, 2.0)[0]

    series = en.solve(DECAY, {"k": p.k}, TIMES)
    again = en.solve(DECAY, {"k": p.k, "x_0": series[-1, 0]}, 1.0)[0]
    return {"slope": jax.grad(left)(p.k), "series": series, "again": again, "is_fast": p.k > 1}


@pytest.mark.slow
def test_solves_and_their_gradients(backend):
    result = en.sweep(question, SPACE, backend=backend)
    k, size = xr.broadcast(result.k, result["size"])
    assert list(result.data_vars) == ["slope", "series", "again", "is_fast", "status"]
    assert_allclose(result.slope, -2 * size * np.exp(-2 * k), rtol=1e-5)
    assert_allclose(result.series[..., 0], np.exp(-k.values[..., None] * TIMES), rtol=1e-5)
    assert_allclose(result.again, np.exp(-3.5 * k), rtol=1e-5)
    assert result.is_fast.dtype == bool and (result.is_fast == (k > 1)).all()


@pytest.mark.slow
def test_equilibria_inner_maps_and_times_that_vary():
    def fn(p):
        state = en.solve_equilibrium(en.load_model("reserve"), {"beta2": p.size})[0]
        several = jax.vmap(lambda k: en.solve(DECAY, {"k": k}, 1.0)[0])(p.k * jnp.arange(2.0))
        return jnp.hstack([state, several, en.solve(DECAY, {"k": p.k}, p.size)[0]])

    result = en.sweep(fn, SPACE)
    k, size = (x.values for x in xr.broadcast(result.k, result["size"]))
    assert_allclose(
        result.value, np.stack([3 / size, 1 + 0 * k, np.exp(-k), np.exp(-k * size)], -1), 1e-5
    )


def test_a_failed_solve_cannot_pass_for_an_answer():
    with pytest.warns(en.EnsembleWarning):
        result = en.sweep(
            lambda p: jnp.where(en.solve(GROWTH, {"k": p.k}, 1.0)[0] > 5, 1.0, jnp.sqrt(p.k)),
            en.grid(k=[0.25, 2, -1]),
        )
    assert_allclose(result.value, [0.5, np.nan, np.nan])
    assert (
        result.status[0] == 0 and result.status[1] > 0 and result.status[2] == en.Status.NOT_FINITE
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solved", "first", "status"),
    [
        (lambda k: en.solve_equilibrium(HARVESTED, {"k": k})[0], 0.75, "NONE_FOUND"),
        (lambda k: en.solve(GROWTH, {"k": k}, 1.0)[0], 4 / 3, "UNBOUNDED"),
        (lambda k: en.solve(GROWTH, {"k": 1.0}, k)[0], 4 / 3, "UNBOUNDED"),
        (
            lambda k: jax.vmap(lambda k: en.solve(GROWTH, {"k": k}, 1.0)[0])(k[None])[0],
            4 / 3,
            "NOT_FINITE",
        ),
    ],
    ids=["equilibrium", "fused", "times that vary", "mapped"],
)
def test_a_failure_counts_where_it_reaches_a_result(solved, first, status):
    def hidden(p):
        x = solved(p.k)
        again = en.solve(DECAY, {"k": jnp.where(x > 0, 1.0, 2.0)}, 1.0)[0]
        return {"x": x, "count": jnp.sum(x > jnp.arange(1.0)), "again": again, "apart": 2 * p.k}

    def guarded(p):
        x = solved(p.k)
        untaken = jax.lax.cond(p.k < 1, solved, lambda k: -1.0, p.k)
        return {"untaken": untaken, "tested": jnp.where(jnp.isnan(x), -1.0, x)}

    space = en.grid(k=[0.25, 2])
    with pytest.warns(en.EnsembleWarning, match=status.lower()):
        result = en.sweep(hidden, space)
    assert result.status.values.tolist() == [0, en.Status[status]]
    expected = [[first, np.nan], [1, -1], [np.exp(-1), np.nan], [0.5, 4]]
    assert_allclose(result[["x", "count", "again", "apart"]].to_array(), expected, rtol=1e-5)
    has_none = pytest.warns(en.EnsembleWarning, match="1 member.* no stable interior")
    with has_none if status == "NONE_FOUND" else contextlib.nullcontext():
        result = en.sweep(guarded, space)
    found = result[["untaken", "tested", "status"]].to_array()
    assert_allclose(found, [[first, -1], [first, -1], [0, 0]], rtol=1e-5)


@pytest.mark.slow
def test_a_store_knows_which_equations_were_solved(tmp_path):
    def of(model):
        return lambda p: en.solve(model, {"k": p.k}, 1.0)[0]

    first = en.sweep(of(DECAY), SPACE, store=tmp_path).load()
    xr.testing.assert_identical(en.sweep(of(DECAY), SPACE, store=tmp_path).load(), first)
    other = en.Model(lambda t, u, p: (-2 * p.k * u.x, p.k * u.x), DECAY.states, DECAY.params)
    with pytest.raises(en.InputError, match="its settings or function"):
        en.sweep(of(other), SPACE, store=tmp_path)
    assert_allclose(en.sweep(of(other), SPACE).value, first.value**2, rtol=1e-5)


@pytest.mark.slow
def test_on_a_cluster():
    from dask.distributed import Client

    def fn(p):
        rest = en.solve_equilibrium(en.load_model("reserve"), {"beta2": p.size})
        return question(p) | {"rest": rest}

    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        xr.testing.assert_equal(en.sweep(fn, SPACE, client=client), en.sweep(fn, SPACE))


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (DECAY, "For a model, use simulate"),
        (lambda p: p.r, "Unknown name of the space 'r'"),
        (lambda p: None, "has a NoneType"),
        (lambda p: {"k": p.k}, "'k' clashes"),
        (lambda p: en.solve(DECAY, p, 1.0), "Name each"),
        (lambda p: en.solve(DECAY, {}, 9.0, t0=p.k), "t0 cannot be traced"),
        (lambda p: 1j * p.k, "real numbers"),
        (lambda p: 1 if p.k > 1 else 0, "jnp.where"),
    ],
)
def test_mistakes(fn, message):
    with pytest.raises(en.InputError, match=message):
        en.sweep(fn, SPACE)


@pytest.mark.slow
def test_a_time_after_a_stop_gives_no_answer_unless_it_is_tested_for():
    events = {"gone": en.Event(when=lambda t, u, p: u.x < 0.2, stop=True)}
    model = en.Model(lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1.0}, events=events)

    def outcome(p):
        x = en.solve(model, {"k": p.k}, [0.5, 1.0])[:, 0]
        return {"early": x[0] > 0.3, "lasted": (~jnp.isnan(x)).sum()}

    found = en.sweep(outcome, en.grid(k=[1, 2]))
    assert found.early.all() and found.lasted.values.tolist() == [2, 1]
    with pytest.warns(en.EnsembleWarning, match="1 not_finite .*after an event stopped it"):
        found = en.sweep(
            lambda p: en.solve(model, {"k": p.k}, [0.5, 1])[1, 0] < 0.3, en.grid(k=[1, 2])
        )
    assert found.status.values.tolist() == [0, en.Status.NOT_FINITE]
