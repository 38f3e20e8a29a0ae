"""Stored models. The files in stored/ are a promise: add new ones, and never remake the old."""

import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs

from mgbo_hash import HammingNeighbors

STORED = Path(__file__).parent / "stored"
KINDS = [
    "anchors",
    "projection",
    "rbf",
    "rbf-codes",
    "linear",
    "estimator",
    "sparse-rbf",
    "sparse-anchors",
]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_gives_the_same_codes(kind):
    model = joblib.load(STORED / f"v1-{kind}.joblib")
    with np.load(STORED / "v1-expected.npz") as expected:
        assert_array_equal(model.transform(expected["X"]), expected[kind])
    assert model.violation_.balance == 0
    assert len(model.history_["value"]) == model.n_iter_


def test_format_1_index_gives_the_same_neighbors():
    with np.load(STORED / "v1-expected.npz") as expected:
        found = joblib.load(STORED / "v1-index.joblib").kneighbors(expected["anchors"])[1]
        assert_array_equal(found, expected["index"])


def test_a_new_process_gives_the_same_codes(hasher, digits, tmp_path):
    joblib.dump((hasher, digits[0], hasher.fit_transform(*digits)), tmp_path / "model")
    script = (
        "import joblib; m, X, B = joblib.load('model', 'r'); print((m.transform(X) == B).all())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"True"


def test_skops_round_trip(hasher, digits):
    data = skops.io.dumps(hasher.fit(*digits))
    types = skops.io.get_untrusted_types(data=data)
    assert all(name.startswith("mgbo_hash.") for name in types)
    assert_array_equal(
        skops.io.loads(data, types).transform(digits[0]), hasher.transform(digits[0])
    )


def test_a_newer_format_is_refused(hasher, digits):
    for model in (hasher.fit(*digits), HammingNeighbors().fit([[1]])):
        assert model.format_version_ == 1
        model.format_version_ = 2
        with pytest.raises(ValueError, match="format version 2.*Upgrade"):
            pickle.loads(pickle.dumps(model))


def test_a_model_holds_no_copy_of_the_data(hasher):
    X, y = make_blobs(3000, 100, random_state=0)
    assert len(pickle.dumps(hasher.set_params(n_anchors=50).fit(X, y))) < X.nbytes / 10
