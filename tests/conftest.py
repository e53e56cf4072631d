import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.pop("MLFLOW_TRACKING_URI", None)
# An example is mostly a seed, so shrinking a failure takes minutes and makes it no simpler.
PHASES = Phase.explicit, Phase.generate
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, phases=PHASES)
settings.load_profile("seeded")


# The files that take longest start first, so that no worker is left with one at the end.
LONGEST = [
    "quick_run", "common", "columns_as_they_come", "pbmc", "faults", "cli", "current",
    "calibration", "extending",
]  # fmt: skip


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    if "FLOWCARVE_TEST_DATA" not in os.environ:
        pytest.skip("FLOWCARVE_TEST_DATA is not set")
    return Path(os.environ["FLOWCARVE_TEST_DATA"]).resolve()


@pytest.fixture(params=["general", "own"])
def each_logistic_solver(request, monkeypatch):
    """The size of the job chooses the solver of a logistic lasso. This gives each to every job."""
    where = "flowcarve.models.families.binomial.BinomialFamily._own_solver_pays"
    monkeypatch.setattr(where, lambda *_: request.param == "own")


@pytest.fixture
def fixed_labels_allowed(monkeypatch):
    """Labels that ignore the data are refused, but they are the case that has a closed form."""
    where = "flowcarve.selection.clusterers.UsersClusterer._ignores_the_data"
    monkeypatch.setattr(where, lambda *_: False)
