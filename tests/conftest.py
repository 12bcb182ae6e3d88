import gc
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from seirs_fast.engine import driver, machine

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


def pytest_collection_finish():
    """Spare each later collection of garbage a walk through all the imported libraries."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def no_compiling(tmp_path_factory):
    """Tests that want run-time code turn it on. None may touch the user's own cache."""
    os.environ["SEIRS_FAST_COMPILE"] = "0"
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(params=machine.AVAILABLE)
def isa(request, monkeypatch):
    monkeypatch.setattr(machine, "isa", machine.AVAILABLE.index(request.param))


@pytest.fixture
def forced(monkeypatch):
    """Every model runs on the adaptive driver."""
    monkeypatch.setattr(driver, "is_forced", True)


@pytest.fixture(params=["native", "tape"])
def backend(request, monkeypatch):
    monkeypatch.setattr(machine, "use_native", request.param == "native")
