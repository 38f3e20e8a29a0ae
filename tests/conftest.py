import matplotlib
import pytest
from hypothesis import settings
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

HASHERS = {
    "anchors": SpectralHashing(16, random_state=0),
    "projection": SpectralHashing(16, affinity="linear", random_state=0),
    "rbf": SupervisedDiscreteHashing(16, random_state=0),
    "linear": SupervisedDiscreteHashing(16, hash_function="linear", random_state=0),
    "estimator": SupervisedDiscreteHashing(16, hash_function=Ridge(), random_state=0),
}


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
