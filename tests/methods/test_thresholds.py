"""Telling a jump of the equations from a corner, in any units."""

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble as en
from ensemble._core.model import definition_of
from ensemble._methods.roots.thresholds import jumps_at_threshold

#: Each treatment of the infected, and whether it jumps.
TREATMENTS = {
    "ramp": (lambda s, i: jnp.maximum(i - 0.275, 0), False),
    "joined": (lambda s, i: jnp.where(i > s, i * i, i * s), False),
    "root": (lambda s, i: jnp.sqrt(jnp.abs(i - 0.3)), False),
    "step": (lambda s, i: jnp.where(i > 0.275, 0.01, 0.0), True),
    "ratio": (lambda s, i: (i - s) / jnp.abs(i - s), True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TREATMENTS)
def test_a_jump_is_told_from_a_corner_in_any_units(name):
    treatment, jumps = TREATMENTS[name]

    def rhs(t, u, p):
        s, i = u.s / p.unit_s, u.i / p.unit_i
        new = 0.5 * i**2 / (0.27 + i**2) * s
        changes = (0.03 * (1 - s) - new) * p.unit_s, (new - i - treatment(s, i)) * p.unit_i
        return [p.rate * change for change in changes]

    model = en.Model(rhs, {"s": 1, "i": 1}, {"unit_s": 1, "unit_i": 1, "rate": 1})
    rng = np.random.default_rng(0)
    for unit_s, unit_i, rate in 10 ** rng.uniform(-12, 12, (8, 3)):
        start = {"s_0": 0.5 * unit_s, "i_0": rng.choice([0, 0.5]) * unit_i}
        scaled = model.with_values(unit_s=unit_s, unit_i=unit_i, **start)
        assert jumps_at_threshold(definition_of(scaled), en.grid(rate=[rate])) == jumps
