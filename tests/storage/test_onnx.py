"""The exported graph gives the codes of `transform`."""

import numpy as np
import onnx
import pytest
from numpy.testing import assert_array_equal
from onnxruntime import InferenceSession
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

from mgbo_hash import (
    BinaryOrthogonalHashing,
    CompressedNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    pack_codes,
    to_onnx,
)


def like_text(X):
    return np.hstack([X, np.zeros((len(X), 900))])


def in_odd_units(X):
    return X * np.geomspace(1e-3, 1e3, 64) + 100


@pytest.mark.parametrize(
    ("hasher", "form"),
    [
        (SpectralHashing(13), np.asarray),
        (SpectralHashing(16, metric="cosine", n_neighbors=1), np.asarray),
        (SpectralHashing(16, affinity="linear"), np.asarray),
        (SpectralHashing(16), like_text),
        (SupervisedDiscreteHashing(16), in_odd_units),
        (SupervisedDiscreteHashing(16), like_text),
        (SupervisedDiscreteHashing(16, detail=0.5), np.asarray),
        (SupervisedDiscreteHashing(16, n_anchors=15), np.asarray),
        (SupervisedDiscreteHashing(16, n_anchors=5), like_text),
        (SupervisedDiscreteHashing(16, hash_function="linear"), np.asarray),
        (BinaryOrthogonalHashing(8), np.asarray),
    ],
)
def test_onnxruntime_gives_the_same_codes(digits, hasher, form):
    X = form(digits[0]).astype(np.float32)
    hasher.set_params(random_state=0).fit(X[:200], digits[1][:200])
    model = to_onnx(hasher)
    onnx.checker.check_model(model, full_check=True)
    session = InferenceSession(model.SerializeToString())

    queries = np.vstack([X, 0 * X[:1], 5 * X[:20], 1e20 * X[:20]])
    codes, packed = session.run(["codes", "packed"], {"X": queries})
    values = np.abs(hasher.decision_function(queries))
    is_clear = (values > 1e-5 * values.max()) | (values < 1e-29)
    assert is_clear[:600].mean() > 0.99
    assert_array_equal(codes[is_clear], hasher.transform(queries)[is_clear], strict=True)
    assert_array_equal(packed, pack_codes(codes), strict=True)
    assert_array_equal(session.run(["codes"], {"X": X[:1]})[0], codes[:1])


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (ReconstructiveHashing(8), "got ReconstructiveHashing"),
        (CompressedNeighbors(), "got CompressedNeighbors"),
        (SpectralHashing(8, hash_function=Ridge()), "hash_function; got Ridge"),
        (SpectralHashing(8, affinity="precomputed"), "precomputed"),
    ],
)
def test_the_rest_is_refused_by_name(model, name):
    model.fit(sparse.random(60, 60, 0.2, random_state=0).toarray() > 0)
    with pytest.raises(ValueError, match=name):
        to_onnx(model)


def test_an_unfitted_hasher_is_refused():
    with pytest.raises(NotFittedError):
        to_onnx(SpectralHashing())
