"""Living beside other threads and processes."""

import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

from mgbo_hash import HammingNeighbors, SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash._support import blas
from mgbo_hash._support.blas import n_threads
from mgbo_hash._support.blocks import map_blocks, sum_blocks


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
def test_a_child_forked_beside_a_busy_thread_can_work(digits, backend):
    X = np.tile(digits[0], (3, 1))
    hasher, stop = SpectralHashing(16, random_state=0).fit(digits[0]), threading.Event()

    def work():
        codes = hasher.transform(X.tolist())
        return HammingNeighbors().fit(codes).kneighbors(codes[:200])[1].sum()

    def keep_busy():
        while not stop.is_set():
            work()

    expected, busy = work(), threading.Thread(target=keep_busy)
    busy.start()
    try:
        for _ in range(12):
            if (child := os.fork()) == 0:
                try:
                    signal.alarm(30)
                    os._exit(int(work() != expected))
                finally:
                    os._exit(2)
            assert os.waitpid(child, 0)[1] == 0
    finally:
        stop.set()
        busy.join()


def test_a_filter_that_another_thread_sets_during_a_fit_stays(digits):
    class Interrupted(Ridge):
        def fit(self, X, y):
            with ThreadPoolExecutor(1) as pool:
                pool.submit(warnings.simplefilter, "error", BytesWarning).result()
            return super().fit(X, y)

    SupervisedDiscreteHashing(8, hash_function=Interrupted()).fit(*digits)
    assert warnings.filters[0] == ("error", None, BytesWarning, None, 0)


def test_a_transform_on_two_threads_leaves_the_warning_filters_alone(digits, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    pauses = [0.2, 0.05]  # The first thread to begin is the first to end.

    class Quiet(Ridge):
        def predict(self, X):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if len(X) == 512:
                    time.sleep(pauses.pop())
                return super().predict(X)

    hasher = SupervisedDiscreteHashing(8, hash_function=Quiet()).fit(*digits)
    before = list(warnings.filters)
    with threadpool_limits(2):
        hasher.transform(np.tile(digits[0][:512], (2, 1)))
    assert not pauses
    assert warnings.filters == before


def test_a_fit_on_a_worker_thread_under_the_main_threads_limit(digits):
    limits = []

    def graph(X):
        limits.extend(library["num_threads"] for library in blas.thread_pools("blas").info())
        return X @ X.T

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = blas.thread_pools("blas").info()
        pool.submit(SpectralHashing(4, affinity=graph).fit, digits[0][:100]).result()
        assert blas.thread_pools("blas").info() == before
    assert set(limits) <= {1}


def test_helper_threads_see_the_callers_numpy_settings():
    def setting(_):
        time.sleep(0.001)  # So that a helper gets its turn.
        return np.geterr()["under"]

    with np.errstate(under="raise"), threadpool_limits(2):
        assert set(map_blocks(setting, range(50))) == {"raise"}


def test_a_cpu_quota_is_respected(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    with threadpool_limits(8):
        assert set(map_blocks(lambda _: threading.get_ident(), range(999))) == {
            threading.get_ident()
        }
        assert n_threads() == 1


def test_a_blas_that_cannot_be_limited_leaves_a_thread_for_each_core(monkeypatch):
    monkeypatch.setattr(blas, "thread_pools", lambda _: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    assert n_threads() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert n_threads() == 3


def test_blas_gets_its_threads_back_wherever_an_interrupt_lands():
    def interrupted_at(count):
        """Python takes a signal as a function starts or has returned: here, the count-th time."""

        def profile(frame, event, argument):
            nonlocal count
            count -= event in ("call", "c_return", "return")
            if count == 0:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            try:
                sys.setprofile(profile)
                map_blocks(lambda _: sum_blocks(lambda term: (term,), [1]), [1])
            finally:
                sys.setprofile(None)
        return count == 0

    with threadpool_limits(2):
        before = blas.thread_pools("blas").info()
        count = 1
        while interrupted_at(count):
            assert blas.thread_pools("blas").info() == before
            count += 1
    assert count > 40


@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("estimator", [SpectralHashing, SupervisedDiscreteHashing])
def test_a_users_hash_function_is_fitted_on_the_threads_that_the_user_allows(
    estimator, limit, digits
):
    def blas_limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Watched(Ridge):
        def fit(self, X, y):
            seen.append(blas_limits())
            return super().fit(X, y)

    seen = []
    with threadpool_limits(limit):
        estimator(8, hash_function=Watched()).fit(digits[0][:200], digits[1][:200])
        assert seen == [{limit}] and blas_limits() == {limit}
