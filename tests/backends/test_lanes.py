"""The lane compiler against JAX, NumPy and exact arithmetic."""

import dataclasses
import itertools
import platform
from collections.abc import Callable

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from support import ON_OPENCL

import ensemble as en
from ensemble._backends.opencl import OpenCl
from ensemble._backends.program import trace
from ensemble._backends.protocol import Signature
from ensemble._backends.simd.native import NativeKernel, Target, assemble, host, write
from ensemble._core.loop import Loop, Members
from ensemble._core.model import definition_of
from ensemble._methods.integration.plan import plan
from ensemble._methods.integration.systems import System
from ensemble._methods.integration.trajectory import Trajectory
from ensemble._tracing.scalars.graph import UnsupportedError

SPECIAL = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -0.7, 37.5, np.inf, -np.inf, np.nan]
AVX2 = Target(host().triple, "haswell", "+avx2,+fma")
HAS_AVX2 = platform.machine() in ("x86_64", "AMD64") and "+avx2" in host().features
TARGETS = [host(), pytest.param(AVX2, marks=pytest.mark.skipif(not HAS_AVX2, reason="no AVX2"))]
OPENCL = pytest.param("opencl", marks=ON_OPENCL)


@dataclasses.dataclass(frozen=True)
class Map(Loop):
    fn: Callable

    def finish(self, given, state):
        return {"y": self.fn(given.values)}


def compiled(fn, columns, target=None):
    columns = np.array(columns, dtype=float)
    if target == "opencl":
        kernel = OpenCl().kernel(Signature.of(Map(fn), len(columns)))
    else:
        program = trace(Map(fn), len(columns), jax.tree.structure(()), False)
        kernel = NativeKernel(program, target or host())
    return kernel(Members(columns[:, 0], tuple(range(len(columns))), columns), [], None)["y"]


def by_jax(fn, columns):
    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(fn, 1, -1))(np.array(columns, dtype=float)))


@jax.custom_jvp
def smooth_step(x):
    return x * x / (1 + x * x)


smooth_step.defjvps(lambda dx, y, x: 2 * x * dx / (1 + x * x) ** 2)

UNARY = [
    *(jnp.negative, jnp.abs, jnp.sqrt, jnp.exp, jnp.log, jnp.sin, jnp.cos, jnp.tan, jnp.tanh),
    *(jnp.sinh, jnp.cosh, jnp.arctan, jnp.arcsin, jnp.arccos, jnp.arcsinh, jnp.log1p, jnp.expm1),
    *(jnp.sign, jnp.square, jnp.log10, jnp.cbrt, jax.nn.sigmoid, jax.nn.relu, jax.nn.softplus),
    *(smooth_step, jax.scipy.special.erf, jax.jit(lambda x: 2 * x + 1)),
    *(lambda x: x**3, lambda x: x**-2, lambda x: x**1.7, lambda x: x**2.0, lambda x: 2.0**x),
    lambda x: jnp.clip(x, -0.5, 2.0),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum, jnp.hypot),
    lambda a, b: jnp.where(a > b, a, 2 * b),
    lambda a, b: jnp.where((a <= 0) | ~(b != 1), b, a),
    lambda a, b: (a >= b) * 1.0 + jnp.isfinite(b),
    lambda a, b: jax.lax.cond(a < 0, lambda: b, lambda: -a),
]
#: Their jumps would magnify a last-bit difference in an argument, so they take only inputs.
JUMPY = [
    jnp.power,
    jnp.arctan2,
    jnp.mod,
    jnp.heaviside,
    lambda a, b: jnp.floor(a) + jnp.ceil(b) * jnp.round(a),
]


def random_expression(rng, depth):
    if depth == 0:
        i = int(rng.integers(3))
        return lambda v: v[i]
    options = UNARY if rng.random() < 0.5 else BINARY
    op = options[rng.integers(len(options))]
    parts = [random_expression(rng, depth - 1) for _ in range(1 if options is UNARY else 2)]
    return lambda v: op(*(part(v) for part in parts))


@pytest.mark.parametrize("target", [*TARGETS, OPENCL], ids=["host", "avx2", "opencl"])
def test_every_operation_equals_jax_on_special_values(target):
    def everything(v):
        return jnp.stack([*(op(v[0]) for op in UNARY), *(op(v[0], v[1]) for op in BINARY + JUMPY)])

    columns = np.array(list(itertools.product([*SPECIAL, -0.0, 1e12, 2.5], repeat=2))).T
    np.testing.assert_allclose(
        compiled(everything, columns, target), by_jax(everything, columns), rtol=1e-13
    )


@pytest.mark.parametrize("target", [*TARGETS, OPENCL], ids=["host", "avx2", "opencl"])
@pytest.mark.parametrize("seed", range(3))
def test_random_right_hand_sides_equal_jax(seed, target):
    rng = np.random.default_rng(seed)
    expressions = [random_expression(rng, 3) for _ in range(25)]
    values = [0.0, np.inf, -np.inf, np.nan, *rng.uniform(-2, 2, 6)]
    columns = np.array(list(itertools.product(values, repeat=3))).T

    def rhs(v):
        return jnp.stack([expression(v) for expression in expressions])

    # Without jit: XLA rewrites such as log(exp(x)) to x change the results at special values.
    with jax.enable_x64():
        expected = jax.vmap(rhs, 1, -1)(jnp.asarray(columns))
    np.testing.assert_allclose(compiled(rhs, columns, target), expected, rtol=1e-9, atol=1e-13)


MATRIX = np.random.default_rng(0).normal(size=(4, 4))
ARRAY_CODE = {
    "matrix": lambda v: v * (1 - MATRIX @ v) + v @ MATRIX.astype(np.float32),
    "reductions": lambda v: jnp.stack(
        [v.sum(), v.prod(), v.max(), v.min(), v.mean(), (v > 0).sum()]
    ),
    "moves": lambda v: jnp.concatenate(
        [jnp.roll(v, 1), v[::-1], v[1::2], jnp.tile(v[:2], 2), jnp.diff(v)]
    ),
    "indexing": lambda v: v[np.array([3, 0, 0])] + jnp.diag(jnp.outer(v, v))[:3] + v[-1],
    "updates": lambda v: v.at[1].set(7.0).at[np.array([0, 0, 2])].add(v[1:]).at[2:].multiply(2.0),
    "padding": lambda v: jnp.pad(v, (2, 1)) + jnp.arange(7) + jnp.cumsum(jnp.pad(v, (0, 3))),
    "einsum": lambda v: jnp.einsum("ij,jk,i->ik", MATRIX, jnp.eye(4) * v, v).T.ravel(),
    "loops": lambda v: jax.lax.fori_loop(0, 4, lambda i, x: x * v[i] + 1, v) + jnp.polyval(v, v[0]),
    "jacobian": lambda v: (
        jax.jacfwd(lambda x: x * jnp.exp(MATRIX @ x))(v) + jax.grad(jnp.linalg.norm)(v)
    ),
    "look-ups": lambda v: (
        jnp.asarray(MATRIX)[(v[0] * 3).astype(int)]
        + jnp.take(MATRIX.ravel(), (v * 9).astype(int), fill_value=7.0)
        + v[(v * 2).astype(int)]
        + jnp.asarray(MATRIX > 0)[1, (v[1] * 2).astype(int)]
        + jnp.interp(v[2], jnp.cumsum(jnp.abs(v)) - 1, v)
    ),
    "integers": lambda v: (
        (v * 9).astype(int) // 2 + (v * 9).astype(int) % 3 + jnp.stack(jnp.split(v, 4))[:, 0]
    ),
}


@pytest.mark.parametrize("name", ARRAY_CODE)
@pytest.mark.parametrize("target", [None, OPENCL])
def test_array_code_equals_jax(name, target):
    columns, fn = np.random.default_rng(1).normal(size=(4, 37)), ARRAY_CODE[name]
    np.testing.assert_allclose(
        compiled(fn, columns, target), by_jax(fn, columns), rtol=1e-12, atol=1e-13
    )


RNG = np.random.default_rng(2)
WIDE, NEAR_ONE = np.exp(RNG.uniform(-740, 709, 400)), 1 + RNG.uniform(-0.4, 0.5, 400) ** 3 * 3
BASES = np.concatenate([np.exp(RNG.uniform(-30, 30, 400)), NEAR_ONE])


@pytest.mark.parametrize(
    ("name", "exact", "columns"),
    [
        ("exp", mpmath.exp, [np.append(RNG.uniform(-745, 709.7, 400), RNG.normal(size=400))]),
        ("log", mpmath.log, [np.append(WIDE, NEAR_ONE)]),
        ("power", mpmath.power, [BASES, RNG.uniform(-700, 700, 800) / np.log(BASES)]),
        (
            "sin",
            mpmath.sin,
            [
                np.append(
                    RNG.normal(size=400) * 10 ** RNG.uniform(-9, 12, 400), np.pi * np.arange(99)
                )
            ],
        ),
        ("cos", mpmath.cos, [RNG.normal(size=400) * 10 ** RNG.uniform(-9, 12, 400)]),
        ("tanh", mpmath.tanh, [RNG.normal(size=400) * 10 ** RNG.uniform(-9, 2, 400)]),
    ],
)
@pytest.mark.parametrize("target", [None, OPENCL])
def test_elementary_functions_are_within_three_ulp(name, exact, columns, target):
    with mpmath.workprec(200):
        expected = np.array([float(exact(*map(mpmath.mpf, x))) for x in zip(*columns)])
    result = compiled(lambda v: getattr(jnp, name)(*v), columns, target)
    assert (np.abs(result - expected) <= 3 * np.spacing(np.abs(expected))).all()


def test_exp_log_and_pow_call_no_library():
    fn = Map(lambda v: jnp.exp(v[0]) + jnp.log(v[1]) + v[0] ** v[1])
    module = assemble(write(trace(fn, 2, jax.tree.structure(()), False), host()))
    assert all(f.name.startswith("llvm.") for f in module.functions if f.is_declaration)


@pytest.mark.parametrize(
    ("fn", "fault"),
    [
        (lambda v: jax.lax.while_loop(lambda x: x < 1, lambda x: 2 * x, v[0]), "'while'"),
        (lambda v: jnp.tile(v, 200)[v[0].astype(int)], "computed index"),
        (lambda v: v.astype(jnp.float32) * 2, "float32"),
    ],
)
def test_what_cannot_be_compiled_is_named(fn, fault):
    with pytest.raises(UnsupportedError, match=fault):
        compiled(fn, [[1.0], [2.0]])


def test_a_kernel_has_no_typed_pointer():
    """llvmlite is to drop them. The product with a matrix brings in the code for whole rows."""
    matrix = np.arange(1.0, 901.0).reshape(30, 30)
    program = trace(Map(lambda v: matrix @ jnp.arctan(v)), 30, jax.tree.structure(()), False)
    text = str(write(program, host()).module)
    assert "product" in text and "ptr" in text and "*" not in text


def integrator_program(model):
    chosen = plan(definition_of(model).equations, 0.0, 50.0)
    loop = Trajectory(chosen.integrator(System(definition_of(model).equations), is_fused=True))
    leaves, structure = jax.tree.flatten(chosen.settings(definition_of(model).equations, True))
    return trace(loop, len(definition_of(model).values), structure, True), leaves


@pytest.mark.skipif(not HAS_AVX2, reason="no AVX2")
def test_the_integrator_runs_with_avx2_alone():
    model, m, t = en.load_model("refuge"), np.linspace(0, 0.9, 21), np.array([1.0, 50.0])
    program, settings = integrator_program(model)
    assert "zmm" not in AVX2.machine().emit_assembly(assemble(write(program, AVX2)))
    samples = NativeKernel(program, AVX2)(
        Members(definition_of(model).vector, (0,), m[None]), settings, t
    )["samples"]
    np.testing.assert_allclose(samples[0], en.simulate(model, en.grid(m=m), t=t).n, rtol=1e-6)


@pytest.mark.slow
def test_the_integrator_compiles_for_aarch64():
    model = en.Model(lambda t, u, p: jnp.exp(-u.x) * jnp.sin(t) - u.x**p.n, {"x": 1}, {"n": 1.5})
    target = Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    assembly = target.machine().emit_assembly(assemble(write(integrator_program(model)[0], target)))
    assert "fmla" in assembly and ".2d" in assembly
