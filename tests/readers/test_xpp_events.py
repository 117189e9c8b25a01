"""`global`, `table`, infinite parameters and switches in .ode files, against XPPAUT's values."""

import os
import pickle
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import ensemble as en
from ensemble._core.model import definition_of

run_xppaut = runpy.run_path(str(ROOT / "benchmarks" / "xppaut_examples.py"))["run_xppaut"]
needs_xppaut = pytest.mark.skipif(not shutil.which("xppaut"), reason="xppaut is not installed")

CLOCK = "x'=1\ny'=0\nz'=0\ninit y=1,z=2\n"
#: What XPPAUT 6.11 gives for x, y and z at t = 2, with these lines after CLOCK.
FLAGS = {
    "global 1 x-.7003 {y=z;z=y+10}": (2, 2, 12),
    "global -1 x-.7003 {y=5}\nglobal -1 {.7003 - x} {z = 7}": (2, 1, 7),
    "global 1 t {y=5}\nglobal -1 -x {z=5}": (2, 1, 2),
    "global 1 x-.7003 {x=0;y=y+1}\nglobal 1 x-.7003 {y=y*10;z=y}": (0.5994, 210, 210),
    "global 1 y-1.5 {z=z+y}\nglobal 1 x-.7003 {y=y+1}": (2, 2, 4),
    "q=2*y\nf(a)=a*y\nglobal 1 x-.7003 {y=5;z=q+f(100);out_put=0;arret=0}": (2, 5, 502),
    "par a=3\nglobal 0 t {y=2*a}": (2, 6, 2),
    "GLOBAL +1 x-.7003*[1..2] {Y=y+[j]}": (2, 4, 2),
}
#: The same for flags that set a parameter.
PARAMETER_FLAGS = {
    "par a=3\nglobal 1 x-.7003 {a=5;y=a;a=a+1}\nglobal 1 x-1.5003 {z=a}": (2, 3, 4),
    "par a=3\nglobal 1 x-.7003 {a=5}\nglobal 1 x-.7003 {y=a}\nglobal 1 a-4 {z=a}": (2, 3, 5),
    "par a=3\n!b=2*a\nglobal 1 x-.7003 {A=5;y=b}\nglobal 1 x-1.5003 {z=b}": (2, 6, 10),
    "par a=3\ntable w % 3 0 2 a*t\nglobal 0 t {a=5}\nglobal 1 x-1.5003 {y=w(1);z=a}": (2, 3, 5),
    "par a=.3003\nglobal 1 t-a {a=a+.5;y=y+1}": (2, 5, 2),
    "par a=3\n!b=2*a\nw[1..1]'=0\nw[1..1](0)=a+b\nglobal 1 x-.7003 {a=5;y=w1}": (2, 9, 2),
}
FILES = {"a.tab": "4 0 3 1 4 2 8", "i.tab": "i4 0 3 1 4 2 8", "s.tab": "s5 0 4 1 4 2 8 3"}
#: What XPPAUT 6.11 gives for each table at -1.5, -1, ..., 4.5.
TABLES = {
    "a.tab": [-3.5, -2, -0.5, 1, 2.5, 4, 3, 2, 5, 8, 11, 14, 17],
    "i.tab": [-3.5, -2, 1, 1, 1, 4, 4, 2, 2, 8, 11, 14, 17],
    "s.tab": [-3.5, -2, -0.5, 1, 2.5, 4, 2.8125, 2, 5.1875, 8, 5.5, 3, 0.5],
    "% 4 0 3 a * t^2": [-3, -2, -1, 0, 1, 2, 5, 8, 13, 18, 23, 28, 33],
    "% 3 -1 2 f(4)": [5, 4, 3, 2, 1, 6, 11, 16, 21, 26, 31, 36, 41],
}
READINGS = "f(z)=z*t^2\npar a=2\nx'=0\n" + "".join(
    f"table w{i} {table}\naux y{i}=w{i}(t-1.5)\n" for i, table in enumerate(TABLES)
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own").mkdir()
    for name, text in FILES.items():
        Path("own", name).write_text(text.replace(" ", "\n") + "\n")


def load(text):
    Path("own/m.ode").write_text(text)
    return en.load_model("own/m.ode")


@pytest.mark.parametrize("lines", FLAGS)
def test_flags(lines):
    result = en.simulate(load(CLOCK + lines), t=2.0)
    assert [float(result[name]) for name in "xyz"] == pytest.approx(FLAGS[lines])


@pytest.mark.slow
@pytest.mark.parametrize("lines", PARAMETER_FLAGS)
def test_flags_that_set_a_parameter(lines):
    result = en.simulate(load(CLOCK + lines), t=2.0)
    assert [float(result[name]) for name in "xyz"] == pytest.approx(PARAMETER_FLAGS[lines])


@pytest.mark.slow
def test_a_parameter_that_a_flag_sets_can_be_set_swept_and_fitted():
    model = pickle.loads(pickle.dumps(load("x'=a\npar a=1\nglobal 1 t-1 {a=3*a}")))
    assert model.params == {"a": 1} and model.with_values(a=2).states == {"x": 0, "a_now": 2}
    result = en.simulate(model, en.grid(a=[1, 2]), t=2.0)
    np.testing.assert_allclose([result.x, result.a_now], [[4, 8], [3, 6]])
    data = pd.DataFrame({"t": [0, 0.5, 1.5, 2], "x": [0, 1, 5, 8]})
    assert en.fit(model, data, free=["a"], starts=2).values["a"] == pytest.approx(2)


@pytest.mark.parametrize(
    "lines, message",
    [
        ("par on=0\nglobal 1 x-1 {on=1}\nglobal 1 on {y=9}", "line 7 does not happen"),
        ("global 1 x-1 {y=2}\nglobal 1 y-1 {z=9}", "line 6 does not happen"),
        ("@ fold=x", "fold=x on line 5 is ignored"),
        ("par a,a_now\nglobal 1 x-1 {a=1}", "is called 'a_now_'"),
    ],
)
def test_what_differs_from_the_file_is_announced(lines, message):
    with pytest.warns(en.EnsembleWarning, match=message):
        load(CLOCK + lines)


def test_tables():
    result = en.simulate(load(READINGS), t=np.arange(13) / 2)
    for i, expected in enumerate(TABLES.values()):
        np.testing.assert_allclose(result[f"y{i}"], expected, atol=1e-12)


@needs_xppaut
def test_the_values_are_those_of_xppaut():
    for lines, expected in (FLAGS | PARAMETER_FLAGS).items():
        table = run_xppaut(CLOCK + lines, "@ total=2,dt=.001")
        assert table[-1, 1:4] == pytest.approx(expected, rel=1e-6), lines
    table = run_xppaut(READINGS, "@ total=6,dt=.5", Path("own"))
    np.testing.assert_allclose(table[:, 2:].T, list(TABLES.values()), atol=1e-6)


@pytest.mark.slow
def test_a_neuron_fires_with_its_period_and_a_flag_can_stop_it(backend):
    model = load("v'=-v+i\nn'=0\npar i=2\nglobal 1 v-1 {v=0;n=n+1;}\nglobal 1 n-2.5 {arret=1}")
    result = en.simulate(model, en.grid(i=[0.5, 2]), t=5.0, backend=backend)
    assert result.global1_count.values.tolist() == [0, 3]
    np.testing.assert_allclose(result.time_reached, [5, 3 * np.log(2)], rtol=1e-5)


def test_sign_zero_gives_times():
    with pytest.warns(en.EnsembleWarning, match="line 5 happens once each time"):
        model = load(CLOCK + "global 0 t-a {y=x}\nglobal 0 mod(t,.75) {z=z+1}\npar a=1")
    result = en.simulate(model, en.grid(a=[0.3, 1.7]), t=2.0)
    np.testing.assert_allclose([result.y, result.z], [[0.3, 1.7], [5, 5]])


@pytest.mark.slow
def test_tables_are_integrated_exactly_and_follow_parameters(backend):
    model = load("table u i.tab\ntable w % 4 0 3 a*t^2\npar a=1\nx'=u(t)\ny'=w(t)\nz'=u(.5)*w(1.5)")
    result = en.simulate(model, en.grid(a=[1, 2]), t=3.0, backend=backend)
    np.testing.assert_allclose([result.x, result.y, result.z], [[7, 7], [9.5, 19], [7.5, 15]])


def test_switches_are_located():
    areas = {
        "heav(s-50)*heav(50.01-s)": 0.01,
        "if((s>50)&(s<50.01))then(1)else(0)": 0.01,
        "1-sign(abs(s-50)-.01)": 0.04,
        "flr(s/30)": 120,
        "mod(s,30)": 1400,
    }
    model = load("s'=1\n" + "".join(f"x{i}'={rate}\n" for i, rate in enumerate(areas)))
    result = en.simulate(model, t=100.0)
    assert [float(result[f"x{i}"]) for i in range(5)] == pytest.approx([*areas.values()], rel=1e-8)


def test_an_infinite_parameter_is_a_constant():
    with pytest.warns(en.EnsembleWarning, match="'stop' on line 1 is infinite"):
        model = load("par stop=inf,k=2\nnumber low=-Inf\nx'=k*heav(stop-t-5)+x/stop+heav(low-x)")
    assert model.params == {"k": 2}
    assert float(en.simulate(model, t=1.0).x) == pytest.approx(2)


def test_such_a_model_survives_pickling():
    model = load("table w s.tab\nx'=w(x)\nglobal 1 x-1 {x=w(t)}")
    copy = pickle.loads(pickle.dumps(model))
    assert definition_of(copy).equations == definition_of(model).equations


def test_a_flag_sets_a_state_that_was_renamed():
    with pytest.warns(en.EnsembleWarning, match="is called 'global1_count_'"):
        model = load("global1_count'=0\nglobal 1 t-1 {global1_count=7}")
    assert float(en.simulate(model, t=2.0).global1_count_) == 7


@pytest.mark.parametrize(
    "lines, message",
    [
        ("global 2 x {x=0}", "this one with '2'"),
        ("global 1 x-1 x=0", "as global 1 x-1 {x=0; y=y+1}"),
        ("global 1 x>1 {x=0}", "not a comparison"),
        ("global 0 x-1 {x=0}", "does not support events of sign 0"),
        ("global 1 x {a=0}\nnumber a=3", "cannot set the constant 'a'"),
        ("global 0 t-a {a=a+1}\npar a=3", "a parameter that no global sets"),
        ("global 1 x {q=0}\nq=x", "states and parameters, and 'q' is neither"),
        ("global 1 x {arret=x}", "stop by a formula"),
        ("global 1 x {no_interp=1}", "(no_interp)"),
        ("global 1 x {x=ran(1)}", "does not support noise"),
        ("global 1 x-[1..501] {x=0}", "limit of 500 globals"),
        ("table w", "Write a table as"),
        ("table w % 1e9 0 1 t", "needs 2 to 1,000,000 points"),
        ("table w % 3 1 0 t", "has 3, 1 and 0"),
        ("table w % 3 0 2*pi t", "upper end must be a plain number"),
        ("table w % 3 0 1 t*x\ny'=w(t)", "cannot use a state"),
        ("table w % 3 0 1 w(t)\ny'=w(t)", "w -> w"),
        ("y'=w\ntable w a.tab", "'w' is a function"),
        ("table w[1..51] a.tab", "limit of 50 tables"),
        ("table w missing.tab", "no such plain file"),
        ("table w .", "no such plain file"),
        ("table w ../a.tab", "outside the .ode file's folder"),
        ("init x=inf", "would take for inf"),
        ("par a=nan", "would take for nan"),
    ],
)
def test_a_mistake_is_explained_with_its_line(lines, message):
    with pytest.raises(en.InputError, match=f"m.ode, line 2: .*{re.escape(message)}"):
        load(f"x'=-x\n{lines}\n")


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_table_cannot_be_reached_by_a_link_or_a_full_path():
    outside = Path(shutil.copy("own/a.tab", "outside.tab")).resolve()
    Path("own/link.tab").symlink_to(outside)
    for name in "link.tab", outside:
        with pytest.raises(en.InputError, match="lies outside"):
            load(f"x'=w(t)\ntable w {name}")


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "must start with the number of points"),
        ("3\n0\n1\n5\n6\n", "announces 3 values, but 2 follow"),
        ("2\n0\n1\n5\n6\n7\n", "announces 2 values, but 3 follow"),
        ("2\n0\n1\n5,5\n6\n", "Line 4 must be a plain number"),
        ("2\n0\n1\n0 5\n1 6\n", "Line 4 must be a plain number"),
        ("2\n0\n1\n\n5\n6\n", "Line 4 must be a plain number"),
        ("1\n" * 500_001, "larger than the limit"),
    ],
    ids=range(7),
)
def test_a_faulty_table_file(text, message):
    Path("own/b.tab").write_text(text)
    with pytest.raises(en.InputError, match=f"line 2: In the table file 'b.tab': .*{message}"):
        load("x'=w(t)\ntable w b.tab")


def test_a_table_file_as_people_save_it():
    Path("own/my rain.tab").write_bytes(
        "2 points\r\n0 # from\r\n1,,\r\n 5\r\n7\r\n\r\n".encode("utf-16")
    )
    assert load('table w "my rain.tab"\nx[1..1]\'=0\nx[1..1](0)=w(.5)').states == {"x1": 6}
