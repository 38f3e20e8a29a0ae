"""The compiled kernels: that they equal numpy, and that nothing depends on them."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mgbo_hash import search_backend
from mgbo_hash.neighbors import asymmetric_scan as scan
from mgbo_hash.neighbors.best import Best
from mgbo_hash.quantization.decoder import grid_steps
from mgbo_hash.quantization.ranker import Queries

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
    st.sampled_from([1, 4, 5, 33]),
    st.sampled_from([1, 13, 64, 248, 700]),
    st.sampled_from([5, 130, 1000]),
    st.integers(0, 99),
)
def test_the_decoded_scan_gives_numpys_keys_and_rows(n_queries, n_bits, n_rows, seed):
    from mgbo_hash.neighbors.kernels import asymmetric as kernels

    rng = np.random.default_rng(seed)
    tables = rng.standard_t(2, (n_queries, n_bits))
    tables = np.rint(tables / grid_steps(tables.T)[:, None]).astype(np.float32)
    queries = Queries(tables, *rng.normal(0, 1e5, (2, n_queries)))
    bits = np.vstack([tables > 0, tables < 0, rng.random((n_rows // 2, n_bits)) < 0.5])
    picks = rng.integers(len(bits), size=n_rows)  # With repeats, and so with ties.
    # Rows of nearly one scale are closely ranked, so a bound that is a little too low would show.
    terms = 1 - rng.choice([1e-3, 1]) * rng.random((2, len(bits)))
    rows = np.packbits(bits, axis=1)[picks], *terms.take(picks, axis=1), 7
    plain, compiled = Best.empty(n_queries, 5), Best.empty(n_queries, 5)
    scan.scan(queries, *rows, plain)
    kernels.scanner(queries)(*rows, compiled)
    order = np.lexsort((compiled.rows, compiled.keys))
    for ours, theirs in zip(compiled[:2], plain[:2], strict=True):
        assert_array_equal(np.take_along_axis(ours, order, 1), theirs)


def test_only_a_large_job_brings_numba_in_even_from_many_threads():
    run("""
search(500)
assert "numba" not in sys.modules
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(6).map(search, [100_000] * 6))
assert "mgbo_hash.codes.kernels" in sys.modules
""")


def test_a_broken_numba_leaves_numpy_and_one_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('no libllvmlite')")
    script = f"sys.path.insert(0, {str(tmp_path)!r}); search(100_000); search(100_000)\n"
    errors = run(script + "assert mgbo_hash.search_backend() == 'numpy'")
    assert "no libllvmlite" in errors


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
