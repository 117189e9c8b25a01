"""The path that a GPU takes through XLA, as far as it can be tested without one."""

import functools
import json

import jax
import numpy as np
import pytest
from support import run_python

import ensemble as en
from ensemble._analyses.regimes.settle import Disturbed, Settle
from ensemble._backends.batched import begin, block_function
from ensemble._core.loop import Given
from ensemble._core.model import definition_of
from ensemble._methods.integration.plan import plan
from ensemble._methods.integration.systems import System
from ensemble._methods.integration.trajectory import Trajectory
from ensemble._methods.roots.polish import Polish
from ensemble._methods.roots.search import Search
from ensemble._methods.roots.stability import Linearise

MODEL = en.load_model("refuge")
EQUATIONS = definition_of(MODEL).equations
PLAN = plan(EQUATIONS, 0.0, 10.0)
SETTINGS = PLAN.settings(EQUATIONS, is_fused=False)


@pytest.mark.slow
def test_several_devices_share_the_work_and_give_the_same_result():
    code = """
        import json, jax, numpy as np, ensemble as en
        from ensemble._backends import xla

        used, compile_for = set(), xla._functions

        def spy(*args):
            first, work = compile_for(*args)
            used.update(device.id for device in work.output_shardings[1].device_set)
            return first, work

        xla._functions = spy
        space = en.grid(m=np.linspace(0, 0.9, 8000))
        result = en.simulate(en.load_model("refuge"), space, t=20.0, backend="diffrax")
        print(json.dumps([sorted(used), result.p.values.tolist()]))
    """
    used, values = json.loads(
        run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3")
    )
    alone = en.simulate(MODEL, en.grid(m=np.linspace(0, 0.9, 8000)), t=20.0, backend="diffrax")
    assert used == [0, 1, 2] and values == alone.p.values.tolist()


@pytest.mark.parametrize(
    ("loop", "settings", "marks"),
    [
        (
            Trajectory(PLAN.integrator(System(EQUATIONS), is_fused=False, unrolls=True)),
            SETTINGS,
            np.arange(3.0),
        ),
        (
            Trajectory(PLAN.integrator(System(EQUATIONS), is_fused=False, is_stiff=True)),
            SETTINGS,
            np.arange(3.0),
        ),
        (Settle(PLAN.integrator(Disturbed(EQUATIONS), is_fused=False)), (SETTINGS, 0.0), None),
        (Search(EQUATIONS), (1.0,) * 3, None),
        (Polish(EQUATIONS), (1.0,) * 3, None),
        (Linearise(EQUATIONS), (1.0,) * 3, None),
    ],
    ids=["explicit", "implicit", "regimes", "search", "polish", "stability"],
)
def test_block_functions_lower_for_cuda_without_the_host(loop, settings, marks):
    given = Given(
        np.ones((len(definition_of(MODEL).values), 64)), jax.tree.map(np.float64, settings)
    )
    with jax.enable_x64():
        batch = jax.eval_shape(functools.partial(begin, loop), given, marks)
        traced = jax.jit(functools.partial(block_function, loop)).trace(
            given, marks, batch, np.ones(64, bool), 0.0
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text and not any(word in text for word in ("callback", "lapack", "geev"))
