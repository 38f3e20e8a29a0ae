import os

import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing, pack_codes
from mgbo_hash.metrics import map_scorer

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def test_grid_search_on_workers(client, digits):
    def scores(estimator, X, y):
        return {"map": map_scorer(estimator, X, y), "pid": os.getpid()}

    hasher = SupervisedDiscreteHashing(16, random_state=0)
    search = GridSearchCV(
        hasher, {"rho": [1, 10]}, scoring=scores, refit=False, cv=2, error_score="raise"
    )
    local = search.fit(*digits).cv_results_
    with joblib.parallel_config(backend="dask"):
        remote = search.set_params(n_jobs=-1).fit(*digits).cv_results_
    assert_array_equal(remote["mean_test_map"], local["mean_test_map"])
    assert set(remote["split0_test_pid"]) <= set(client.run(os.getpid).values())


def test_encoding_and_packing_block_by_block(client, digits):
    X = digits[0]
    hasher = SpectralHashing(20, random_state=0).fit(X)
    codes = da.from_array(X, chunks=(133, -1)).map_blocks(
        hasher.transform, chunks=((133,) * 4 + (68,), 20), meta=np.empty((0, 0), np.int8)
    )
    packed = codes.map_blocks(
        pack_codes, chunks=(codes.chunks[0], 3), meta=np.empty((0, 0), np.uint8)
    )
    assert_array_equal(client.compute(packed).result(), pack_codes(hasher.transform(X)))
