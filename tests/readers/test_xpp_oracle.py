"""The meaning of .ode files, checked against the XPPAUT program."""

import random
import re
import runpy
import shutil
import types

import jax
import numpy as np
import pytest
from support import ROOT

import ensemble as en

oracle = types.SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "xppaut_examples.py")))
needs_xppaut = pytest.mark.skipif(not shutil.which("xppaut"), reason="xppaut is not installed")

#: What XPPAUT 6.11 prints for each formula at a = 2 and b = 3.
MEANINGS = {
    "a^b^a": 64,
    "a**b**a": 64,
    "-a^a": -4,
    "(-a)^a": 4,
    "a/b*b": 2,
    "1+a<b": 2,
    "5<a*b": 0,
    "b^a<4": 0,
    "4==a^a": 0,
    "-a<0": 0,
    "b>a>1": 0,
    "(a>=2)-(b<=2)": 1,
    "1+a&0": 1,
    "1&b*a": 2,
    "0|a+b": 4,
    "a+b|0": 1,
    "not(a-a)*b": 3,
    "not(a)<b": 0,
    "if(a-b)then(a)else(b)^2": 4,
    "heav(a-2)": 1,
    "heav(a-b)": 0,
    "sign(a-2)+sign(a-b)": -1,
    "flr(-b/a)": -2,
    "mod(-1,b)": 2,
    "mod(a,-b)": 2,
    "mod(-a,-b)": -5,
    "log(a)+ln(a)": 1.3862944,
    "log10(a)": 0.30103,
    "atan2(-a,-b)": -2.55359,
    "max(a,b)-min(a,b)*abs(-b)": -3,
    "sin(a)+cos(b)*tan(a)": 3.0724704,
    "asin(1/a)+acos(1/b)*atan(a)": 1.8864540,
    "sinh(a)+cosh(b)*tanh(a)": 13.332364,
    "exp(a)*sqrt(b)*pi": 40.206796,
    "erf(1/a)+erfc(1/b)*a": 1.7952037,
    "(a-2)/(b-3)": 0,
    "sum(1,3.7)of(a*i')": 12,
    "sum(3,1)of(a)": 0,
    "1.e1*a+.5E-1": 20.05,
}


def one_rate_each(formulas):
    return "".join(f"x{i}'={formula}\n" for i, formula in enumerate(formulas))


def load(folder, text):
    (folder / "model.ode").write_text(text)
    return en.load_model(folder / "model.ode")


def euler_step(model):
    """The states after one step of length 1, which XPPAUT can print too."""
    start = list(model.states.values())
    with jax.enable_x64():
        return np.add(start, np.array(model.rhs(model.span[0], start, model.params.values())))


def xppaut_euler_step(text, num_states, lines=""):
    table = oracle.run_xppaut(text, f"@ meth=euler,dt=1,total=1,nout=1\n{lines}")
    return table[1, 1 : 1 + num_states]


@pytest.mark.slow
def test_meanings_on_both_backends(tmp_path, backend):
    # As states, a and b are inside the compiled loop.
    model = load(tmp_path, one_rate_each(MEANINGS) + "a'=0\nb'=0\ninit a=2,b=3")
    result = en.simulate(model, t=1.0, solver="rk4", dt=1.0, backend=backend)
    found = {formula: float(result[f"x{i}"]) for i, formula in enumerate(MEANINGS)}
    assert found == pytest.approx(MEANINGS, rel=1e-6)


def test_meanings_of_constants(tmp_path):
    model = load(tmp_path, one_rate_each(MEANINGS) + "number a=2,b=3")
    assert dict(zip(MEANINGS, euler_step(model))) == pytest.approx(MEANINGS, rel=1e-6)


@needs_xppaut
def test_meanings_are_those_of_xppaut():
    found = xppaut_euler_step(one_rate_each(MEANINGS) + "par a=2,b=3", len(MEANINGS))
    assert dict(zip(MEANINGS, found)) == pytest.approx(MEANINGS, rel=1e-6)


def random_formula(rng, depth):
    def operand():
        if depth == 0 or rng.random() < 0.6:
            return rng.choice(["a", "b", "c", "2", ".5", "0"])
        form = rng.choice(["({})", "heav({})", "if({})then({})else({})", "max({},{})", "f({},{})"])
        return form.format(*(random_formula(rng, depth - 1) for _ in range(3)))

    operators = ["+", "-", "*", "/c*", "^2*", "^2<", "<", ">", "<=", ">=", "==", "&", "|"]
    rest = "".join(rng.choice(operators) + operand() for _ in range(rng.randint(1, 3)))
    return rng.choice(["", "", "-"]) + operand() + rest


@needs_xppaut
def test_random_formulas_agree_with_xppaut(tmp_path):
    rng = random.Random(8)
    text = one_rate_each(random_formula(rng, 2) for _ in range(200))
    text += "par a=1.5,b=-0.75\nnumber c=4\nf(b,z)=a*b-z\n"
    ours = euler_step(load(tmp_path, text))
    np.testing.assert_allclose(ours, xppaut_euler_step(text, 200), rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@needs_xppaut
@pytest.mark.skipif(not list(oracle.EXAMPLES.rglob("*.ode")), reason="no example files")
@pytest.mark.filterwarnings("ignore:(?s).*fold=.*is ignored")
def test_every_example_agrees_or_is_refused_by_name():
    num_compared = 0
    for path in sorted(oracle.EXAMPLES.rglob("*.ode")):
        text = path.read_text(errors="replace")
        try:
            model = en.load_model(path)
        except en.InputError as error:
            assert "does not support" in str(error) or oracle.run_xppaut(text) is None, path
            continue
        values, lines = oracle.nearby_start(model, 0.5)
        text = re.sub(r"(?im)^global .*", "", text)  # Only the rates are compared.
        theirs = xppaut_euler_step(text, len(values), lines)
        ours = euler_step(model.with_values(values))[: len(values)]
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, err_msg=str(path))
        num_compared += 1
    assert num_compared >= 50


@needs_xppaut
@pytest.mark.slow
def test_a_trajectory_agrees_with_xppaut(tmp_path):
    text = "x'=y\ny'=-sin(x)-k*y+cos(2*t)\npar k=.1\ninit x=1\naux e=y^2/2-cos(x)\n@ t0=1\n"
    worst = oracle.differences(tmp_path / "model.ode", load(tmp_path, text))
    assert all(error < oracle.TOLERANCE for error in worst.values()), worst
