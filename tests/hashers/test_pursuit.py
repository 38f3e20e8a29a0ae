from itertools import product

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from mgbo_hash.hashers.reconstructive.pursuit import MAX_OPERAND, PursuitHash

rng = np.random.default_rng(0)
WEIGHTS, INTERCEPT = rng.normal(size=(10, 14)) / np.arange(2, 16), rng.normal(size=14)
ROWS = INTERCEPT + 3 * rng.normal(size=(300, 14)) / np.arange(2, 16)


def errors(codes):
    return np.square(ROWS - codes @ WEIGHTS - INTERCEPT).sum(axis=-1)


def test_it_comes_near_the_best_of_all_codes():
    best = errors(np.array(list(product([-1, 1], repeat=10)))[:, None]).min(axis=0)
    found = errors(np.sign(PursuitHash.for_decoder(WEIGHTS, INTERCEPT)(ROWS)))
    plain = errors(np.sign((ROWS - INTERCEPT) @ np.linalg.pinv(WEIGHTS)))
    assert found.mean() < 1.15 * best.mean() < plain.mean()


def test_values_are_half_of_what_each_flip_would_cost():
    values = PursuitHash.for_decoder(WEIGHTS, INTERCEPT)(ROWS)
    flipped = np.sign(values) * (1 - 2 * np.eye(10)[:, None])
    assert_allclose(2 * np.abs(values), (errors(flipped) - errors(np.sign(values))).T, atol=0.05)


def test_the_product_in_the_loop_is_exact_at_its_worst():
    feedback = PursuitHash.for_decoder(rng.normal(size=(500, 90)), np.zeros(90)).feedback
    worst = (MAX_OPERAND - rng.integers(2, size=(500, 500))) * np.sign(feedback.T)
    assert_array_equal(worst.astype(np.float32) @ feedback, worst @ feedback.astype(np.float64))
