import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(params=["fused", "diffrax"])
def backend(request):
    return request.param
