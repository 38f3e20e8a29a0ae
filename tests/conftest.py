import os
from functools import cache

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from mgbo_hash import (
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    search_backend,
)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

HASHERS = {
    "anchors": SpectralHashing(16, random_state=0),
    "projection": SpectralHashing(16, affinity="linear", random_state=0),
    "pursuit": ReconstructiveHashing(16, random_state=0),
    "rbf": SupervisedDiscreteHashing(16, random_state=0),
    "linear": SupervisedDiscreteHashing(16, hash_function="linear", random_state=0),
    "estimator": SupervisedDiscreteHashing(16, hash_function=Ridge(), random_state=0),
}


def pytest_configure(config):
    """Workers side by side start with a thread each. Tests of threads ask for more themselves."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """One worker compiles the kernels. The other starts with tests that do not need them."""
    folders_first = ("optimize", "features")
    items.sort(key=lambda item: 0 if item.path.parent.name in folders_first else 1)


@pytest.fixture(params=HASHERS)
def hasher(request):
    """Each estimator with each kind of hash function, unfitted."""
    return clone(HASHERS[request.param])


@pytest.fixture(scope="session")
def digits():
    """600 digits, read-only so that any test fails if its input is modified."""
    X, y = (array[:600].copy() for array in load_digits(return_X_y=True))
    X.flags.writeable = y.flags.writeable = False
    return X, y


@pytest.fixture(scope="session")
def fit_on_digits(digits):
    return cache(lambda name: clone(HASHERS[name]).fit(*digits))


@pytest.fixture
def fitted(hasher, fit_on_digits, request):
    """The same kind of hasher, fitted to the digits. Tests share it, so must not change it."""
    return fit_on_digits(request.node.callspec.params["hasher"])


@pytest.fixture
def all_fitted(fit_on_digits):
    return [fit_on_digits(name) for name in HASHERS]


@pytest.fixture(scope="session")
def embeddings():
    """2,000 read-only unit rows, in overlapping clusters and with a falling spectrum."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 64))[rng.integers(50, size=2000)] + rng.normal(size=(2000, 64))
    X = (X / np.sqrt(np.arange(4, 68)) + 0.05) @ np.linalg.qr(rng.normal(size=(64, 64)))[0]
    X = (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32)
    X.flags.writeable = False
    return X


@pytest.fixture(
    params=["numpy", pytest.param("numba", marks=pytest.mark.xdist_group("numba"))], scope="module"
)
def backend(request):
    """Runs a test on both paths, with two threads."""
    if request.param == "numba":
        pytest.importorskip("numba", reason="the compiled kernels need the extra 'fast'")
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(2):
        patch.setenv("MGBO_HASH_BACKEND", request.param)
        assert search_backend() == request.param
        yield request.param
