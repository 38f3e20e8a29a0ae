"""Encoding: a hash function maps a block of scaled rows to the values whose signs are the codes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks, stack_blocks
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.estimator import EstimatorHash
from mgbo_hash.optimize.result import signs

HashFunction = Callable[[Any], np.ndarray]


@serial_blas
def encode(
    scaled: ScaledRows, hash_function: HashFunction, n_bits: int, *, as_codes: bool
) -> np.ndarray:
    """The float32 decision values of all rows, or their int8 signs.

    BLAS sums a row's products in an order that depends on the row's place in its block. In float32
    that would flip a bit now and then. In float64 it vanishes when the result is rounded.
    """

    def work(rows: slice) -> np.ndarray:
        values = hash_function(scaled.block(rows, np.float64)).astype(np.float32, copy=False)
        return signs(values) if as_codes else values

    dtype = np.int8 if as_codes else np.float32
    if not isinstance(hash_function, EstimatorHash):
        return stack_blocks(work, (len(scaled), n_bits), dtype, block_rows(scaled.X))

    # A user's estimator is never called from our threads. scikit-learn's checks of its input swap
    # the warning filters of the whole process, and two that overlap leave the wrong ones behind.
    output = np.empty((len(scaled), n_bits), dtype)
    for rows in row_blocks(len(scaled), block_rows(scaled.X)):
        output[rows] = work(rows)
    return output
