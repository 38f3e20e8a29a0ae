"""The compiled kernels: that they equal numpy, and that nothing depends on them."""

import copy
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import make_blobs

import mgbo_hash
from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, search_backend
from mgbo_hash._support.containers import read_only
from mgbo_hash.features.exact import grid_steps
from mgbo_hash.neighbors.best import Best, least
from mgbo_hash.neighbors.compressed import centroids, scan
from mgbo_hash.neighbors.compressed.centroids import CellRanking, query_terms
from mgbo_hash.neighbors.compressed.distance import QueryTerms, Rows, ShiftSteps, narrowed_scales
from mgbo_hash.neighbors.compressed.lists import PLACE_BITS, InvertedLists, first_allowed
from mgbo_hash.neighbors.compressed.pairs import METRICS, paired_distances
from mgbo_hash.neighbors.filters import RowFilter

pytest.importorskip("numba", reason="the compiled kernels need the extra 'fast'")

SEARCH = """
import sys, numpy as np, mgbo_hash
def search(n):
    codes = np.random.default_rng(0).integers(256, size=(n, 32), dtype=np.uint8)
    assert mgbo_hash.HammingNeighbors(1).fit(codes).kneighbors(codes[:300])[1][-1] == 299
"""


def run(script, **variables):
    environment = os.environ | {"MGBO_HASH_BACKEND": "auto"} | variables
    command = [sys.executable, "-c", SEARCH + script]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return result.stderr


@given(
    st.sampled_from([1, 5]),
    st.sampled_from([1, 13, 64, 248, 700, 4096]),
    st.sampled_from([5, 31, 32, 33, 63, 64, 65, 1000]),
    st.sampled_from([1, 7]),
    st.sampled_from(METRICS),
    st.integers(0, 99),
)
def test_the_scan_gives_numpys_keys_and_rows(n_queries, n_bits, n_rows, n_cells, metric, seed):
    from mgbo_hash.neighbors.compressed.kernels import scan as kernels

    rng = np.random.default_rng(seed)
    tables = rng.standard_t(2, (n_queries, n_bits))
    tables = np.rint(tables / grid_steps(tables.T)[:, None]).astype(np.float32)
    cells = rng.random((n_queries, n_cells)).argsort()[:, :4].copy()
    queries = QueryTerms(
        tables, rng.normal(0, 1e5, n_queries), cells, *rng.normal(0, 1e5, (2, *cells.shape))
    )
    bits = np.vstack([tables > 0, tables < 0, rng.random((n_rows // 2, n_bits)) < 0.5])
    picks = rng.integers(len(bits), size=n_rows)  # With repeats, and so with ties.
    # Rows of nearly one scale are closely ranked, so a bound that is a little too low would show.
    stored_scales = narrowed_scales(1 - rng.choice([0.02, 1]) * rng.random(len(bits)))[picks]
    stored_shifts = rng.integers(-(2**15), 2**15, len(bits), np.int16)[picks]
    if metric == "inner_product":
        stored_shifts = (stored_shifts / 2**15).astype(np.float32)
    factors = (rng.random((3, n_cells)) * [[0.1], [1e-5], [1e-5]]).astype(np.float32)
    steps = ShiftSteps(factors[0], factors[1], factors[2, 0], has_gain=metric == "cosine")
    no_lengths = np.empty((n_rows, 0), np.uint16)
    codes = np.packbits(bits, axis=1)[picks]
    rows = Rows(codes, picks % n_cells, stored_scales, stored_shifts, no_lengths)
    (segment,) = InvertedLists(n_cells, codes.shape[1]).extended(rows).segments
    allowed = read_only(rng.random(n_rows) < 0.8)

    scales, shifts = steps.terms(rows.cells, rows.scales, rows.shifts)
    keys = (tables.astype(float) @ (2.0 * bits[picks] - 1).T + queries.offsets[:, None]) * -scales
    for own, *probed in zip(keys, cells, queries.weights, queries.biases, strict=True):
        extra = np.full(n_rows, np.inf)
        for cell, weight, bias in zip(*probed, strict=True):
            extra = np.where((rows.cells == cell) & allowed, weight * shifts + bias, extra)
        own += extra
    expected = least(keys, np.tile(np.arange(n_rows), (n_queries, 1)), 5)
    for step in [scan._scan_by_products, scan._scan_by_tables, kernels.scan]:
        best = Best.empty(n_queries, 5, RowFilter(allowed, int(allowed.sum())))
        for start, stop in [(n_rows // 3, n_rows), (0, n_rows // 3)]:
            step(queries, steps, segment, start, stop, best)
        found = least(best.keys, best.rows >> PLACE_BITS, 5)
        assert_array_equal(found[0], expected[0])
        assert_array_equal(*(one[1][np.isfinite(expected[0])] for one in (found, expected)))
    if n_cells > 1:
        assert_array_equal(kernels.first_allowed(segment, allowed), first_allowed(segment, allowed))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("width", [1, 31, 32, 33, 400])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_compiled_reranking_rounds_as_numpy_does(metric, width, dtype):
    from mgbo_hash.neighbors.compressed.kernels import rerank

    rng = np.random.default_rng(0)
    rows, candidates = rng.normal(size=(50, width)).astype(dtype), rng.integers(50, size=(9, 20))
    expected = paired_distances(rows[:9].repeat(20, axis=0), rows[candidates.ravel()], metric)
    listed = np.zeros(candidates.shape), candidates
    found = rerank.nearest(rows[:9], rows, listed, 20, metric)
    assert_array_equal(found, least(expected.reshape(9, 20), candidates, 20))
    rows[candidates[0, 0]] = np.nan
    assert rerank.nearest(rows[:9], rows, listed, 20, metric) is None


@pytest.fixture(scope="module")
def many_cells(embeddings):
    """For each metric, an index whose centroids are coded."""

    def fit(metric):
        hasher = ReconstructiveHashing(100, repair=False, max_samples=500, random_state=0)
        index = CompressedNeighbors(hasher, metric=metric, n_cells=400)
        with mock.patch.object(centroids, "MIN_CODED_VALUES", 0):
            index.fit(embeddings[100:] * np.linspace(1, 1.3, 1900)[:, None])
            assert len(index._fitted_state().model.coded_centroids.blocks)
        return index

    return cache(fit)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_probes", [1, 20, 300])
@pytest.mark.parametrize("metric", METRICS)
def test_compiled_queries_get_numpys_terms(many_cells, embeddings, metric, n_probes, form):
    from mgbo_hash.neighbors.compressed.kernels import queries

    model = many_cells(metric)._fitted_state().model
    is_empty = np.arange(model.n_cells) % 7 == 0
    longest_rows = np.where(is_empty, -1, np.linspace(1, 2, model.n_cells, dtype=np.float32))
    ranking = CellRanking.of(model.quantizer.cells, longest_rows)
    X = form(np.vstack([embeddings[:50], np.zeros(64), 1e200 * embeddings[0].astype(float)]))
    found = queries.terms(model, X, ranking, n_probes)
    points = model.quantizer.query_points(X)
    expected = query_terms(model.quantizer, model.coded_centroids, points, ranking, n_probes)
    for own, plain in zip(found, expected, strict=True):
        assert_array_equal(own, plain)
    assert not is_empty[found.cells].any()


def agreements(index, queries, n_probes):
    """The fractions of the nearest cells that the index's shortlist finds, and a plain one."""
    state = index._fitted_state()
    quantizer, coded = state.model.quantizer, state.model.coded_centroids
    assert coded.shortlist_length(n_probes)
    plain = coded._replace(shortlist_factor=(2 * n_probes + 16) / (2 * max(n_probes, 16) + 16))
    exact, *estimated = (
        query_terms(quantizer, one, quantizer.query_points(queries), state.live_ranking, n_probes)
        for one in (centroids.NOT_CODED, coded, plain)
    )
    return [(one.cells[:, :, None] == exact.cells[:, None]).any(axis=1).mean() for one in estimated]


@pytest.mark.parametrize("metric", METRICS)
def test_coded_centroids_choose_nearly_the_cells_of_exact_ones(many_cells, embeddings, metric):
    assert agreements(many_cells(metric), embeddings[:100], n_probes=8)[0] > 0.98


def test_short_codes_get_a_longer_shortlist_of_cells(embeddings, monkeypatch):
    monkeypatch.setattr(centroids, "MIN_CODED_VALUES", 0)
    hasher = ReconstructiveHashing(40, repair=False, max_samples=500, random_state=0)
    index = CompressedNeighbors(hasher, n_cells=800, random_state=0).fit(embeddings[200:])
    own, plain = agreements(index, embeddings[:200], n_probes=16)
    assert own > 0.97 > plain


def test_one_probe_shortlists_a_whole_tight_group_of_cells(monkeypatch):
    monkeypatch.setattr(centroids, "MIN_CODED_VALUES", 0)
    X, _ = make_blobs(2200, 32, centers=10, center_box=(-1e3, 1e3), random_state=0)
    hasher = ReconstructiveHashing(32, repair=False, max_samples=500, random_state=0)
    index = CompressedNeighbors(hasher, n_cells=400, random_state=0).fit(X[200:])
    own, plain = agreements(index, X[:200], n_probes=1)
    assert own > 0.9 > plain


def test_centroids_in_tight_groups_are_not_coded(monkeypatch):
    monkeypatch.setattr(centroids, "MIN_CODED_VALUES", 0)
    X, _ = make_blobs(2000, 32, centers=2, center_box=(-1e3, 1e3), random_state=0)
    hasher = ReconstructiveHashing(16, repair=False, random_state=0)
    model = CompressedNeighbors(hasher, n_cells=300).fit(X)._fitted_state().model
    assert not len(model.coded_centroids.blocks)


@pytest.fixture
def one_call_results(monkeypatch):
    """What each search in one compiled call has returned, from now on."""
    monkeypatch.setenv("MGBO_HASH_BACKEND", "numba")
    from mgbo_hash.neighbors.compressed.kernels import single as kernels

    search_one = kernels.search_one
    results = []

    def record(*arguments):
        results.append(search_one(*arguments))
        return results[-1]

    monkeypatch.setattr(kernels, "search_one", record)
    return results


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("metric", METRICS)
def test_one_compiled_call_gives_numpys_neighbours(
    many_cells, embeddings, metric, dtype, one_call_results, monkeypatch
):
    from mgbo_hash.neighbors.compressed.kernels.rerank import FLOATS

    if np.dtype(dtype).itemsize not in FLOATS:
        pytest.skip("this processor has no instruction to widen float16")
    index = copy.copy(many_cells(metric)).remove(np.arange(0, 1900, 9))
    queries = embeddings[:12].astype(dtype)
    exclude = sparse.random_array((12, 1900), density=0.2, format="csr", random_state=0)
    where = np.arange(1900) % 5 > 0
    options = {"rerank": embeddings[100:].astype(dtype), "where": where, "n_probes": 30}

    found = [index.kneighbors(queries[[i]], exclude=exclude[[i]], **options) for i in range(12)]
    assert len(one_call_results) == 12 and all(one_call_results)
    monkeypatch.setenv("MGBO_HASH_BACKEND", "numpy")
    assert_array_equal(np.hstack(found), index.kneighbors(queries, exclude=exclude, **options))


def test_one_compiled_call_leaves_the_hard_cases_to_the_driver(
    many_cells, embeddings, one_call_results
):
    index = copy.copy(many_cells("euclidean"))
    originals = embeddings[100:].copy()

    too_few = {"rerank": originals, "n_probes": 1, "n_neighbors": 40}
    in_a_batch = np.array(index.kneighbors(embeddings[:2], **too_few))
    assert_array_equal(index.kneighbors(embeddings[:1], **too_few), in_a_batch[:, :1])
    originals[int(in_a_batch[1, 0, 0])] = np.nan
    with pytest.raises(ValueError, match="rerank contains NaN"):
        index.kneighbors(embeddings[:1], rerank=originals)
    assert one_call_results == [None, None]

    index.partial_fit(embeddings[:1])
    originals = np.vstack([embeddings[100:], embeddings[:1]])
    assert index.kneighbors(embeddings[:1], 1, False, rerank=originals) == 1900


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=80), st.integers(1, 9))
def test_quickselect_finds_the_least(values, count):
    from mgbo_hash.neighbors.compressed.kernels import selection

    values = np.float32(values) + np.float32(0)  # No negative zero.
    entries = np.array([selection.packed(value, number) for number, value in enumerate(values)])
    expected = np.argsort(values, kind="stable")[:count]
    selection.move_least_to_front(entries, count)
    assert_array_equal(np.sort(entries[:count]) % 2**32, expected)
    if 2 * count <= len(values):
        assert_array_equal(np.sort(selection.least_of(values, count)) % 2**32, expected)


@pytest.mark.slow
def test_a_processor_without_avx2_compiles_and_agrees(tmp_path):
    script = """
import os
X = np.random.default_rng(0).normal(size=(700, 24))
index = mgbo_hash.CompressedNeighbors(n_cells=9, n_probes=3).fit(X)
os.environ["MGBO_HASH_BACKEND"] = "numpy"
plain = index.kneighbors(X, 9)
os.environ["MGBO_HASH_BACKEND"] = "numba"
assert np.array_equal(plain, index.kneighbors(X, 9))
assert not sys.modules["mgbo_hash._support.jit"].has_feature("avx2")
"""
    run(script, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_a_change_to_a_helper_file_compiles_afresh(tmp_path):
    shutil.copytree(Path(mgbo_hash.__file__).parent, tmp_path / "mgbo_hash")
    helper = tmp_path / "mgbo_hash/_support/jit.py"
    script = "import mgbo_hash; print(mgbo_hash.hamming_distances([[1, 1, 1]], [[1, 0, 0]])[0, 0])"
    options = {"cwd": tmp_path, "env": os.environ | {"MGBO_HASH_BACKEND": "numba"}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options) == "2\n"
    helper.write_text(helper.read_text().replace("builder.ctpop(values[0])", "values[0].type(7)"))
    assert subprocess.check_output([sys.executable, "-c", script], **options) == "7\n"


@pytest.mark.slow
def test_only_a_large_job_brings_numba_in_even_from_many_threads():
    run("""
search(500)
assert "numba" not in sys.modules
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(6).map(search, [100_000] * 6))
assert "mgbo_hash.neighbors.hamming.kernels.scan" in sys.modules
assert "mgbo_hash.codes.kernels.distances" not in sys.modules
""")


@pytest.mark.slow
def test_reranking_is_compiled_only_once_enough_queries_ask_for_it():
    run("""
X = np.random.default_rng(0).normal(size=(700, 24))
index = mgbo_hash.CompressedNeighbors(n_cells=9).fit(X)
index.kneighbors(np.tile(X, (3, 1)))
kernels = "mgbo_hash.neighbors.compressed.kernels."
assert kernels + "scan" in sys.modules and kernels + "rerank" not in sys.modules
for query in X[:200]:
    index.kneighbors(query[None], rerank=X)
assert kernels + "single" in sys.modules
""")


@pytest.mark.slow
def test_a_broken_numba_leaves_numpy_and_one_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no libllvmlite')")
    script = f"sys.path.insert(0, {str(tmp_path)!r}); search(100_000); search(100_000)\n"
    errors = run(script + "assert mgbo_hash.search_backend() == 'numpy'")
    assert errors.count("no libllvmlite") == 1 and "restart" in errors


def test_a_kernel_compiles_with_nowhere_to_keep_it():
    from numba import types

    from mgbo_hash._support.jit import array, kernel

    scope, values = {}, np.zeros(1)
    exec("def one(values): values[0] = 1", scope)  # With no file, as with no writable folder.
    kernel(array(types.float64, 1, written=True))(scope["one"])(values)
    assert values[0] == 1


def test_a_misspelt_setting_is_refused(monkeypatch):
    monkeypatch.setenv("MGBO_HASH_BACKEND", "off")
    with pytest.raises(ValueError, match="MGBO_HASH_BACKEND must be one of"):
        search_backend()
