"""Rows that a decoder serves badly get a warning, and others get none."""

import numpy as np
import pytest
from sklearn.frozen import FrozenEstimator

from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, SpectralHashing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def index_of(metric, hasher_metric="auto"):
    hasher = ReconstructiveHashing(32, metric=hasher_metric, random_state=0)
    return CompressedNeighbors(hasher, metric=metric)


def stretched(X, spread):
    return X[:600] * np.random.default_rng(0).lognormal(0, spread, (600, 1))


def test_short_rows_under_cosine_need_a_cosine_hasher(embeddings):
    index_of("cosine", "cosine").fit(stretched(embeddings, 1.5)).partial_fit(embeddings / 40)
    index = index_of("cosine").fit(stretched(embeddings, 0.3)).partial_fit(np.zeros((1, 64)))
    with pytest.warns(UserWarning, match="hasher metric='cosine'") as caught:
        index.partial_fit(embeddings / 40)
        index.fit(stretched(embeddings, 1.5))
    assert [one.filename for one in caught] == [__file__] * 2


def test_rows_far_outside_the_training_rows(embeddings):
    index = index_of("euclidean").fit(stretched(embeddings, 1.5))
    with pytest.warns(UserWarning, match="far outside"):
        index.partial_fit(100 * embeddings)


def test_a_decoder_from_few_rows_warns_and_is_better_with_more(embeddings):
    X, found = embeddings[:600], []
    frozen = FrozenEstimator(SpectralHashing(32, affinity="linear", random_state=0).fit(X))
    CompressedNeighbors(frozen).fit(X[:128]).partial_fit(X[128:])
    for n_first in (16, 33, 66):
        with pytest.warns(UserWarning, match=f"at most {n_first}"):
            index = CompressedNeighbors(frozen).fit(X[:n_first]).partial_fit(X[n_first:])
        found.append(np.linalg.norm(X[:, None] - X[index.kneighbors(X, 10)[1]], axis=2).mean())
    assert found == sorted(found, reverse=True)


def test_sound_rows_are_not_refused_for_the_drift_of_earlier_ones(embeddings):
    index = index_of("euclidean").fit(embeddings[:1000]).partial_fit(-embeddings[:31])
    for batch in np.split(embeddings[1000:1200], 20):
        index.partial_fit(batch)
    assert index.n_samples_fit_ == 1231
