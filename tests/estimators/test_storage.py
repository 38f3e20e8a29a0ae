"""Stored models. The files in stored/ are a promise: add new ones, and never remake the old."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits, make_blobs

import mgbo_hash
from mgbo_hash import CompressedNeighbors, HammingNeighbors, NeighborsTransformer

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


def load(path):
    if path.suffix == ".joblib":
        return joblib.load(path)
    if path.suffix == ".safetensors":
        return mgbo_hash.load(path)
    return skops.io.load(path, skops.io.get_untrusted_types(file=path))


def queries_for(model, expected):
    """The rows, codes or links that a stored model was asked with."""
    if isinstance(model, HammingNeighbors):
        return expected["anchors"]
    return expected["links" if getattr(model, "affinity", None) == "precomputed" else "X"]


def answer(model, queries):
    if hasattr(model, "kneighbors"):
        return model.kneighbors(queries)[1]
    found = model.transform(queries)
    return found.indices if sparse.issparse(found) else found


def assert_same_answers(model, found, expected):
    """The rows of a compressed index were converted to 16-bit terms, so near ties may swap."""
    if isinstance(getattr(model, "index_", model), CompressedNeighbors) and not is_reranked(model):
        assert np.mean(found == expected) > 0.97
    else:
        assert_array_equal(found, expected)


def is_reranked(model):
    return getattr(model, "rows_", None) is not None


@pytest.mark.parametrize("name", ["warm", "cells-inner_product", "flat-product", "transformer"])
def test_a_mapped_model_can_be_saved_with_skops(name, tmp_path):
    path = STORED / "1.2.0" / f"{name}.skops"
    joblib.dump(load(path), tmp_path / "model")
    data = skops.io.dumps(joblib.load(tmp_path / "model", mmap_mode="r"))
    model = skops.io.loads(data, skops.io.get_untrusted_types(data=data))
    with np.load(path.parent / "expected.npz") as expected:
        assert_same_answers(model, answer(model, expected["X"]), expected[name])


@pytest.mark.parametrize(
    "path",
    sorted(
        [*STORED.glob("*/*.joblib"), *STORED.glob("*/*.skops"), *STORED.glob("*/*.safetensors")]
    ),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_files_of_each_release_load_whole(path, tmp_path):
    model = load(path)
    assert type(model) is getattr(mgbo_hash, type(model).__name__)
    copies = [model, pickle.loads(pickle.dumps(model))]
    if path.stem != "estimator":
        mgbo_hash.save(model, tmp_path / "model")
        copies.append(mgbo_hash.load(tmp_path / "model", mmap=True))
    with np.load(path.parent / "expected.npz") as expected:
        queries = queries_for(model, expected)
        for twin in copies:
            found = answer(twin, queries)
            assert_same_answers(twin, found, expected[path.stem])
        if hasattr(model, "inverse_transform"):
            assert_allclose(
                model.inverse_transform(found[:10]), expected[f"{path.stem}-decoded"], atol=1e-9
            )
        if isinstance(model, HammingNeighbors):
            size = model.n_samples_fit_
            assert model.partial_fit(queries).n_samples_fit_ == size + len(queries)
    assert repr(clone(model)) == repr(model)


def stored_distances():
    """Each stored index, with the distances that its own release gave with all cells probed."""
    for path in sorted(STORED.glob("*/distances.npz")):
        with np.load(path) as arrays:
            for name in arrays:
                if not name.endswith("-rows"):
                    model_path = path.with_name(f"{name}.joblib")
                    yield pytest.param(model_path, arrays[name], id=f"{path.parent.name}/{name}")


@pytest.mark.parametrize(("path", "expected"), list(stored_distances()))
def test_stored_indexes_give_the_same_distances(path, expected, backend):
    index = load(path)
    with np.load(path.parent / "expected.npz") as arrays:
        queries = queries_for(index, arrays)
    if isinstance(index, NeighborsTransformer):
        distances = index.transform(queries).data
    elif isinstance(index, CompressedNeighbors):
        distances, _ = index.kneighbors(queries, n_probes=index.n_cells_)
    else:
        distances, _ = index.kneighbors(queries)
    is_exact = isinstance(index, HammingNeighbors) or is_reranked(index)
    assert_allclose(distances, expected, rtol=1e-9 if is_exact else 0.01, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    [
        *(f"1.1.0/compressed{kind}" for kind in ("", "-foreign")),
        *(f"1.3.0/cells-{metric}" for metric in ("euclidean", "cosine", "inner_product")),
        *(f"1.3.0/flat-{metric}" for metric in ("euclidean", "cosine", "inner_product")),
    ],
)
def test_a_converted_index_codes_new_rows_as_it_did_its_own(name):
    """Each of these indexes holds the first digits."""
    path = STORED / f"{name}.joblib"
    index = load(path)
    rows = np.arange(index.n_samples_fit_)
    again = copy.copy(index).clear().partial_fit(load_digits().data[rows])
    assert_array_equal(again.codes_, index.codes_)
    assert_array_equal(again.cells_, index.cells_)
    if name != "1.1.0/compressed-foreign":  # Under inner product, its new rows get true lengths.
        assert_allclose(again.reconstruct(rows), index.reconstruct(rows), atol=0.2)


def test_a_parameter_newer_than_the_file_gets_its_default():
    model = load(STORED / "1.0.0" / "anchors.joblib")
    del model.diffusion
    assert pickle.loads(pickle.dumps(model)).get_params()["diffusion"] == "auto"


@pytest.mark.slow
def test_a_new_process_gives_the_same_codes(all_fitted, digits, tmp_path):
    cases = [(hasher, digits[0], hasher.transform(digits[0])) for hasher in all_fitted]
    joblib.dump(cases, tmp_path / "models")
    script = "import joblib; cases = joblib.load('models', 'r')\n"
    script += "print(all((model.transform(X) == B).all() for model, X, B in cases))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"True"


def test_a_model_holds_no_copy_of_the_data(hasher):
    X, y = make_blobs(3000, 100, random_state=0)
    hasher.n_anchors = 50
    assert len(pickle.dumps(hasher.fit(X, y))) < X.nbytes / 10


def test_a_warm_start_goes_on_from_a_model_of_format_4():
    path = STORED / "1.3.0" / "anchors.joblib"
    model = load(path).set_params(warm_start=True)
    with (
        np.load(path.parent / "expected.npz") as expected,
        pytest.raises(ValueError, match="kinds"),
    ):
        model.fit(expected["X"] * 3 + 1)
