"""One short use of every dependency, which `.ci/run` repeats on old versions and on Windows."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
import xarray as xr
from cli_support import ok, run
from distributed import Client, LocalCluster

import ensemble as en
from ensemble._runner.store import StoreSink

pytestmark = pytest.mark.slow

#: From n = 1, this gives n(t) = K / (1 + (K - 1) exp(-r t)).
ODE = "n'=r*n*(1-n/K)\npar r=0.5,K=10\ninit n=1\n@ total=4\n"
RATES = np.linspace(0.5, 2, 4)


def logistic(t, r=0.5):
    return 10 / (1 + 9 * np.exp(-r * t))


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logistic.ode").write_text(ODE)
    return en.load_model("logistic.ode")


@pytest.mark.parametrize(
    "options", [{"backend": "fused"}, {"backend": "diffrax"}, {"solver": "kvaerno5"}], ids=str
)
def test_a_sweep(model, options):
    result = en.simulate(model, en.grid(r=RATES), t=4.0, rtol=1e-8, progress=True, **options)
    np.testing.assert_allclose(result.n, logistic(4, RATES), rtol=1e-6)


def test_equilibria_match_sympy(model):
    n = sympy.Symbol("n")
    roots = [float(root) for root in sympy.solve(n * (1 - n / 10))]
    np.testing.assert_allclose(en.equilibrium_table(model).n, roots)


def test_a_fit_to_a_workbook(model):
    t = np.arange(10.0)
    pd.DataFrame({"time": t, "n": logistic(t, 0.8)}).to_excel("counts.xlsx", index=False)
    result = en.fit(model, en.read_series("counts.xlsx"), free=["r"], starts=4)
    assert result.values["r"] == pytest.approx(0.8, rel=1e-5)


def test_a_file_in_a_legacy_encoding():
    Path("counts.csv").write_bytes("time,ゾウリムシの個体数\n0,1\n1,2\n".encode("cp932"))
    with pytest.raises(en.InputError, match="'ゾウリムシの個体数' in cp932"):
        en.read_series("counts.csv")


def test_a_store_resumes(model):
    first = en.simulate(model, en.grid(r=RATES), t=4.0, store="s.zarr").load()
    shutil.rmtree("s.zarr/n/c")
    again = en.simulate(model, en.grid(r=RATES), t=4.0, store="s.zarr")
    xr.testing.assert_equal(again, first)
    np.testing.assert_allclose(again.n, logistic(4, RATES), rtol=1e-5)


def test_a_store_grows_while_its_header_is_being_read(model, monkeypatch):
    """Windows refuses to replace a file until its reader has closed it."""
    write = StoreSink.write

    def beside_a_reader(sink, block, results):
        reader = Path("s.zarr/zarr.json").open("rb")  # noqa: SIM115
        threading.Timer(0.3, reader.close).start()
        write(sink, block, results)

    monkeypatch.setattr(StoreSink, "write", beside_a_reader)
    found = en.equilibria(model, en.grid(r=RATES), store="s.zarr")
    np.testing.assert_allclose(found.n, [[0, 10]] * len(RATES))


def test_a_cluster(model):
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        result = en.simulate(model, en.grid(r=RATES), t=4.0, client=client, store="s.zarr")
    np.testing.assert_allclose(result.n, logistic(4, RATES), rtol=1e-5)


def test_the_command_explains_itself():
    assert "sweep" in ok("--help").out
    assert "--vary NAME=VALUES" in ok("sweep --help").out
    refused = run("sweep")
    assert refused.status == 2 and "MODEL" in refused.err


def test_the_command_writes_a_table_to_a_pipe():
    """On Windows a pipe has the system's code page, which lacks the table's rule."""
    command = [sys.executable, "-m", "ensemble", "equilibria", "logistic.ode"]
    assert b"stable" in subprocess.run(command, capture_output=True, check=True).stdout


def test_the_command_writes_netcdf():
    assert "logistic" in ok("sweep logistic.ode --vary r=0.5:2:4 --out sweep.nc").out
    np.testing.assert_allclose(xr.load_dataset("sweep.nc").n, logistic(4, RATES), rtol=1e-5)


def test_the_command_replaces_a_store():
    for time in 4, 2:
        ok(f"sweep logistic.ode --vary r=0.5:2:4 --t {time} --out sweep.zarr --force")
    np.testing.assert_allclose(xr.open_zarr("sweep.zarr").n, logistic(2, RATES), rtol=1e-5)


def test_a_report():
    ok("report logistic.ode --out report")
    assert "stable" in Path("report/index.html").read_text(encoding="utf-8")
    assert list(Path("report").rglob("*.pdf"))
