import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.special import log_softmax
from sklearn.datasets import make_blobs

from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.hashers.linear import contrastive
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.metrics import neighbor_recall

rng = np.random.default_rng(0)
OTHERS = ~np.eye(12, dtype=bool)
WANTED = np.zeros((12, 12))
WANTED[OTHERS] = rng.dirichlet(np.ones(11), 12).ravel()


def pair_loss(soft):
    return -np.trace(log_softmax(contrastive.CONTRAST / 2 * soft[:6] @ soft[6:].T, axis=1))


def list_loss(soft):
    logits = (0.7 * soft @ soft.T)[OTHERS].reshape(12, 11)
    return -WANTED[OTHERS] @ log_softmax(logits, axis=1).ravel()


@pytest.mark.parametrize(
    ("loss", "slopes"),
    [
        (pair_loss, contrastive.pair_gradient),
        (list_loss, lambda s: contrastive.list_gradient(s, WANTED, 0.7)),
    ],
)
def test_gradients_against_finite_differences(loss, slopes):
    rows, weights = rng.normal(1, size=(50, 5)), rng.normal(size=(5, 4))

    def value(flat):
        values = rows @ flat.reshape(5, 4)
        return loss(np.tanh(contrastive.SHARPNESS * values[:12] / values.std(axis=0, ddof=1)))

    gradient = contrastive.plane_gradient(rows[:12], weights, np.cov(rows.T), slopes)
    assert_allclose(gradient.ravel(), approx_fprime(weights.ravel(), value), atol=1e-4)


def test_hard_negatives_raise_the_recall_within_clusters():
    X = make_blobs(3500, 24, centers=12, center_box=(-3, 3), random_state=0)[0].astype(np.float32)
    queries, points = np.split(X - X.mean(axis=0), [300])
    truth = cdist(queries, points).argsort()[:, :10]
    assert_array_equal(nearest_rows(queries, points, 10)[0][:20], truth[:20])
    start = LinearHash(np.eye(24, dtype=np.float32), np.zeros(24, np.float32))
    tuned = contrastive.tune_on_hard_negatives(points, start, np.random.default_rng(0))
    before, after = (
        neighbor_recall(h(queries) > 0, h(points) > 0, truth, k=10) for h in (start, tuned)
    )
    assert after > before + 0.03
