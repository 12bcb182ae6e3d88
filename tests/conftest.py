import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from seirs_fast.engine import machine

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=1500)
settings.load_profile("seeded")


@pytest.fixture(params=machine.AVAILABLE)
def isa(request, monkeypatch):
    monkeypatch.setattr(machine, "isa", machine.AVAILABLE.index(request.param))


@pytest.fixture(params=["native", "tape"])
def backend(request, monkeypatch):
    monkeypatch.setattr(machine, "use_native", request.param == "native")
