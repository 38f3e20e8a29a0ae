import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_limits

from mgbo_hash._support.blas import thread_pools
from mgbo_hash._support.blocks import map_blocks, sum_blocks


def blas_limits():
    return {pool["num_threads"] for pool in thread_pools("blas").info()}


def test_concurrent_calls_leave_the_blas_limit_as_they_found_it():
    def block(_):
        time.sleep(0.001)  # Makes the calls overlap.
        # Of an OpenMP build, old threadpoolctl reports the last limit that any thread has set.
        pools = thread_pools("blas").info()
        return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "openmp"}

    before = blas_limits()
    with ThreadPoolExecutor(6) as pool:
        others = pool.map(lambda _: map_blocks(block, range(5)), range(60))
        assert [map_blocks(block, range(5)), *others] == [[{1}] * 5] * 61
    assert blas_limits() == before


@pytest.mark.parametrize(("limit", "n_items"), [(1, 50), (2, 1)])
def test_no_thread_starts_for_one_item_or_past_the_limit(limit, n_items):
    before = threading.active_count()
    with threadpool_limits(limit):
        assert max(map_blocks(lambda _: threading.active_count(), range(n_items))) <= before


def test_terms_are_added_in_order_whichever_is_ready_first():
    last_is_done = threading.Event()

    def term(index):
        if index == 0:
            assert last_is_done.wait(30)
        if index == 2:
            last_is_done.set()
        return ([1.0, 1e16, -1e16][index],)

    with threadpool_limits(2):
        assert sum_blocks(term, range(3)) == [0]


def test_an_error_reaches_the_caller_and_restores_the_limit():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError):
            map_blocks(lambda item: 1 / (item - 40), range(100))
        assert blas_limits() == {2}


def test_work_may_itself_use_blocks():
    with threadpool_limits(2):
        sums = map_blocks(lambda n: sum(map_blocks(abs, range(n))), range(20))
    assert sums == [sum(range(n)) for n in range(20)]


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_thread_can_work():
    script = """
import threading
from mgbo_hash._support.blocks import map_blocks
def later():
    threading.main_thread().join()
    print(sum(map_blocks(abs, range(5))))
map_blocks(abs, range(5))
threading.Thread(target=later).start()
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"10"
