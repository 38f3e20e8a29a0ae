import functools
import os
import re
from pathlib import Path

import dask.array as da
import joblib
import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from mgbo_hash import (
    CompressedNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    pack_codes,
)
from mgbo_hash.metrics import map_scorer

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dask")]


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


@pytest.fixture(scope="module")
def recipe():
    """The functions of the guide, as they are printed."""
    page, names = Path(__file__).parents[1] / "docs/dask.md", {"__name__": "recipe"}
    exec(re.search(r"(?s)```python\n(.*?)```", page.read_text("utf-8"))[1], names)
    return names


@pytest.fixture(scope="module", params=[None, 8])
def index(request, digits):
    hasher = ReconstructiveHashing(24, random_state=0)
    return CompressedNeighbors(hasher, n_cells=request.param).fit(digits[0])


def test_sharded_search_equals_one_index(client, recipe, index, digits):
    X = digits[0]
    shards, first_rows = recipe["build"](client, index, da.from_array(X, ((297, 3, 300), 32)))
    assert X.nbytes > 100_000  # Dask treats a large argument otherwise than a small one.
    found = recipe["search"](client, shards, first_rows, X, 7, n_probes=8)
    assert_array_equal(found, index.kneighbors(X, 7, n_probes=8))


def test_a_merge_leaves_the_shards_of_threads_alone(recipe, index, digits):
    with Client(processes=False, dashboard_address=None, set_as_default=False) as client:
        shards, _ = recipe["build"](client, index, da.from_array(digits[0], (200, -1)))
        assert recipe["merge"](client, shards).n_samples_fit_ == 600
        assert [shard.n_samples_fit_ for shard in client.gather(shards)] == [200] * 3


def test_dask_sees_the_size_of_an_index(index):
    assert sizeof(index) > index.codes_.nbytes + index.hasher_.decoder_.weights.nbytes


def test_killing_a_worker_during_a_build_loses_no_row(client, recipe, index, digits, tmp_path):
    def die_once(block, block_id):
        if block_id[0] == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    X = digits[0]
    rows = da.from_array(X, chunks=(100, -1)).map_blocks(die_once, meta=X[:0])
    shards = client.gather(recipe["build"](client, index, rows)[0])
    assert (tmp_path / "died").exists()
    assert_array_equal(functools.reduce(CompressedNeighbors.merge, shards).codes_, index.codes_)


def test_each_shard_gets_its_part_of_the_arrays(client, recipe, index, digits):
    X = digits[0]
    shards, first_rows = recipe["build"](client, index, da.from_array(X, (200, -1)))
    options = {
        "where": np.arange(600) >= 398,
        "rerank": X,
        "exclude": sparse.eye_array(10, 600, k=500, format="csr"),
        "n_probes": 8,
        "n_candidates": 200,
    }
    found = recipe["search"](client, shards, first_rows, X[500:510], 3, **options)
    assert_array_equal(found, index.kneighbors(X[500:510], 3, **options))
