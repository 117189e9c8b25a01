"""XPPAUT's old format, against the values that XPPAUT gives."""

import re
import runpy
import shutil

import pytest
from support import ROOT

import ensemble as en

run_xppaut = runpy.run_path(str(ROOT / "benchmarks" / "xppaut_examples.py"))["run_xppaut"]

PREDATION = """4
variables n=3,m=1
fixed eaten
p r=1,s=.5
user g 2 arg1*arg2
aux total
on r*n-eaten
om eaten-s*m
o g(n,m)
ODE n+m
o n-m
"""
RESET = "1\nv x=1\np k\n# Decay\nodes k-x\nglobal -1 {x-.5003} {x=1}\nb x-x'\n"
#: What XPPAUT 6.11 gives at t = 2.
ENDS = {
    PREDATION: {"n": 0.041684002, "m": 2.8769064, "total": 2.9185905, "aux2": -2.8352225},
    RESET: {"x": 0.54069221},
}


def load(folder, text):
    (folder / "old.ode").write_text(text)
    return en.load_model(folder / "old.ode")


@pytest.mark.slow
@pytest.mark.parametrize("text", ENDS, ids=["predation", "reset"])
def test_the_old_format_is_read(tmp_path, text):
    model = load(tmp_path, f"{text}@ total=2\nd\nNotes may follow.")
    result = en.simulate(model, t=model.span[1], rtol=1e-9)
    found = {name: float(result[name]) for name in ENDS[text]}
    assert found == pytest.approx(ENDS[text], rel=1e-6)


@pytest.mark.skipif(not shutil.which("xppaut"), reason="xppaut is not installed")
def test_the_values_are_those_of_xppaut():
    for text, ends in ENDS.items():
        table = run_xppaut(text, "@ total=2,dt=.001")
        assert table[-1, 1:] == pytest.approx([*ends.values()], rel=1e-6)


@pytest.mark.parametrize(
    "text, message",
    [
        ("2\nv x,y\no -x", "old format. It announces 2"),
        ("1\nv x\no -x\no x", "but has 2 formula(s)"),
        ("1\nv x\nu f x\no -x", "user f 2 arg1*arg2"),
        ("2 species\ny'=-y", "old format. That has no command"),
        ("2 species\ndy/dt=-y", "old format. It announces 2"),
        ("1\nv x\nw noise\no noise", "does not support noise"),
        ("1\nv x\nk K 0 exp(-t)#x\ni K", "does not support integral equations"),
    ],
)
def test_a_mistake_is_explained(tmp_path, text, message):
    with pytest.raises(en.InputError, match=re.escape(message)):
        load(tmp_path, text)
