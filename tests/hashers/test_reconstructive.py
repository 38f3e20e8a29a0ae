"""ReconstructiveHashing: what it decodes to, and what it withstands."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import average_precision_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, load, pack_codes, save
from mgbo_hash.hashers.reconstructive import transform


def unexplained(hasher, X):
    return (
        np.square(X - hasher.inverse_transform(hasher.transform(X))).mean() / X.var(axis=0).mean()
    )


def recall(X, moved=None, extra=(), **options):
    """Of 200 queries, with the truth from X and the search in its moved form."""
    moved = X if moved is None else moved
    truth = cdist(X[:200], X[200:]).argsort(axis=1)[:, :10]
    index = CompressedNeighbors(ReconstructiveHashing(48, random_state=0), **options)
    found = index.fit(np.vstack([moved[200:], *extra])).kneighbors(moved[:200], 10)[1]
    return (found[:, :, None] == truth[:, None]).sum() / truth.size


def test_the_solver_gives_the_decoder_its_start(embeddings):
    hasher = ReconstructiveHashing(48, random_state=0)
    solved = unexplained(hasher.fit(embeddings), embeddings)
    hasher.set_params(init="random", continuation=False, repair=False, max_iter=1)  # Noise.
    assert solved < 0.95 * unexplained(hasher.fit(embeddings), embeddings)


def test_more_bits_decode_better_even_past_the_features():
    X = np.random.default_rng(0).normal(50, 7, (1500, 8))
    errors = [unexplained(ReconstructiveHashing(r, random_state=0).fit(X), X) for r in (8, 16, 64)]
    assert errors[0] < 0.42 and errors[1] < errors[0] / 2 and errors[2] < errors[1] / 2


def test_either_form_of_codes_decodes_and_another_width_is_refused(digits):
    hasher = ReconstructiveHashing(12, random_state=0).fit(digits[0])
    codes = hasher.transform(digits[0])
    for form in (pack_codes(codes), codes > 0):
        assert_array_equal(hasher.inverse_transform(form), hasher.inverse_transform(codes))
    with pytest.raises(ValueError, match="12 bits; codes has 11 bits"):
        hasher.inverse_transform(codes[:, 1:])


def test_rows_of_one_length_decode_to_it_and_others_do_not(embeddings):
    def lengths(X, **options):
        hasher = ReconstructiveHashing(32, random_state=0, **options).fit(X)
        return np.linalg.norm(hasher.inverse_transform(hasher.transform(X)), axis=1)

    uneven = embeddings * np.random.default_rng(0).uniform(1, 4, (len(embeddings), 1))
    assert_allclose(lengths(3 * embeddings), 3, rtol=1e-5)
    assert_allclose(lengths(uneven, metric="cosine"), 1, rtol=1e-5)
    assert np.corrcoef(lengths(uneven), np.linalg.norm(uneven, axis=1))[0, 1] > 0.8


@pytest.mark.slow
def test_units_an_offset_a_wild_row_and_constant_columns_cost_no_recall(embeddings):
    X = embeddings.astype(np.float64)
    least = recall(X) - 0.025
    assert least > 0.55
    for moved in (X * 1e-200, X * 3e200, X + 1e6, np.column_stack([X, np.full((len(X), 5), 7e9)])):
        assert recall(X, moved) > least
    assert recall(X, extra=[np.full(X.shape[1], 1e30)]) > least
    assert recall(X, extra=[np.zeros(X.shape[1])], metric="cosine") > least


def test_many_copies_of_a_row_do_not_take_the_decoder(embeddings):
    hasher = ReconstructiveHashing(32, random_state=0)
    clean = unexplained(hasher.fit(embeddings), embeddings)
    hasher.fit(np.vstack([embeddings, np.tile(embeddings[0], (6000, 1))]))
    assert unexplained(hasher, embeddings) < 1.05 * clean


def test_bits_depend_on_no_batch_thread_count_or_storage(embeddings):
    hasher = ReconstructiveHashing(100, random_state=0).fit(embeddings)
    values = hasher.decision_function(embeddings)
    with threadpool_limits(1):
        loaded = pickle.loads(pickle.dumps(hasher))
        parts = [loaded.decision_function(part) for part in np.array_split(embeddings[::-1], 333)]
    assert_array_equal(np.vstack(parts)[::-1], values)


def test_sparse_rows_decode_as_their_dense_copy_does():
    rng = np.random.default_rng(0)
    dense = rng.uniform(1, 9, (500, 300)) * (rng.random((500, 300)) < 0.03)
    dense[:, 100:150] = 0
    hasher = ReconstructiveHashing(64, random_state=0).fit(sparse.csr_array(dense))
    assert_array_equal(hasher.transform(sparse.csr_array(dense)), hasher.transform(dense))
    assert unexplained(hasher, dense) < 0.8


@pytest.mark.parametrize("has_labels", [False, True])
def test_score_is_the_map_of_the_decoded_rows(has_labels):
    X, y = make_blobs(150, 12, cluster_std=8, random_state=0)
    hasher = ReconstructiveHashing(24, random_state=0).fit(X)
    to_decoded, exact = cdist(X, hasher.inverse_transform(hasher.transform(X))), cdist(X, X)
    scores = []
    for row in range(len(X)):
        hits = y == y[row] if has_labels else exact[row] <= np.sort(exact[row])[3]
        scores.append(
            average_precision_score(np.delete(hits, row), -np.delete(to_decoded[row], row))
        )
    weights = np.arange(150) % 3
    expected = np.average(scores, weights=weights)
    assert hasher.score(X, y if has_labels else None, weights) == pytest.approx(expected, abs=1e-3)


def test_a_grid_search_needs_no_labels(digits):
    grid = {"reconstructivehashing__rho": [0.1, 10], "reconstructivehashing__gamma": [0.02, 0.2]}
    pipeline = make_pipeline(StandardScaler(), ReconstructiveHashing(32, random_state=0))
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(digits[0])
    assert search.best_score_ > 0.6 and len(set(search.cv_results_["mean_test_score"])) > 2


def test_the_solver_gets_some_of_the_sampled_rows():
    X = np.random.default_rng(0).normal(size=(70_000, 4))
    hasher = ReconstructiveHashing(4, random_state=0).fit(X)
    rows, codes = X[hasher.training_indices_], hasher.training_codes_
    assert len(rows) == len(codes) == 8192
    assert np.mean(hasher.transform(rows) == codes) > 0.8


@pytest.fixture(scope="module")
def long_hasher(embeddings):
    X = embeddings[:1000].astype(float) * np.resize([1, 1.3], (1000, 1))
    return ReconstructiveHashing(512, repair=False, random_state=0).fit(X)


def test_further_bits_lower_the_error_as_a_uniform_quantizer_does(long_hasher, embeddings):
    X = embeddings[1000:].astype(float) * np.resize([1, 1.3], (1000, 1))
    codes = long_hasher.transform(X)
    assert codes.shape == (1000, 512) == (len(X), len(long_hasher.get_feature_names_out()))
    assert long_hasher.training_codes_.shape == (900, 256)
    decoder = long_hasher.decoder_
    rows = decoder.frame.enter(X) - decoder.center - decoder.intercept
    learned_error = np.square(rows - codes[:, :256] @ decoder.weights[:256]).mean()
    # Four bits for each of the 64 columns leave 0.0115 of a Gaussian's variance.
    assert np.square(rows - codes @ decoder.weights).mean() < 0.03 * learned_error


def test_a_long_code_depends_on_no_batch_or_storage(long_hasher, embeddings, tmp_path):
    save(long_hasher, tmp_path / "model")
    loaded = load(tmp_path / "model", mmap=True)
    parts = [loaded.transform(part) for part in np.array_split(embeddings[::-1], 111)]
    assert_array_equal(np.vstack(parts)[::-1], long_hasher.transform(embeddings))


@pytest.mark.filterwarnings("ignore:.*independent groups")
@pytest.mark.parametrize("shape", [(40, 2), (12, 700)])
def test_long_codes_for_few_rows_and_any_width(shape):
    X = np.random.default_rng(0).normal(size=shape)
    assert unexplained(ReconstructiveHashing(600, repair=False, random_state=0).fit(X), X) < 1e-3


def test_bits_are_allocated_as_by_trying_each_in_turn():
    variances = np.random.default_rng(0).lognormal(0, 3, 20)
    errors = np.append(1, 0.3634 * 0.31 ** np.arange(30))
    depths = np.zeros(20, int)
    for _ in range(70):
        depths[np.argmax(variances * (errors[depths] - errors[depths + 1]))] += 1
    assert_array_equal(transform._allocate_bits(variances, 70), depths)
