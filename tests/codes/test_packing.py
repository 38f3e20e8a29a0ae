import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mgbo_hash import hamming_distances, pack_codes, unpack_codes

pytestmark = pytest.mark.usefixtures("backend")

FORMS = {
    "signs": lambda bits: 2 * bits.astype(np.int8) - 1,
    "floats": lambda bits: np.asfortranarray(bits, float),
    "booleans": lambda bits: bits,
    "lists": lambda bits: bits.astype(int).tolist(),
    "frame": lambda bits: pd.DataFrame(bits.astype(np.uint8)),
    "packed": lambda bits: np.asfortranarray(np.packbits(bits, axis=1)),
}
forms = st.sampled_from(list(FORMS.values()))


@given(st.integers(1, 9), st.integers(1, 300), st.integers(0, 99), forms, forms)
def test_every_form_packs_and_measures_alike(n, n_bits, seed, first, second):
    a, b = np.random.default_rng(seed).random((2, n, n_bits)) < 0.5
    assert_array_equal(pack_codes(first(a)), np.packbits(a, axis=1), strict=True)
    assert_array_equal(unpack_codes(first(a), n_bits), FORMS["signs"](a), strict=True)
    assert_array_equal(hamming_distances(first(a), second(b)), (a[:, None] != b).sum(axis=2))


def test_ten_bits_take_two_bytes():
    codes = np.array([[1] * 10, [-1] * 10, [1, -1] * 5, [-1, 1] * 5])
    packed = pack_codes(codes)
    assert packed.shape == (4, 2)
    assert_array_equal(unpack_codes(packed, 10), codes)
    assert hamming_distances(packed)[[0, 2], [1, 3]].tolist() == [10, 10]


@pytest.mark.parametrize("n_bits", [128, 256, 300])
def test_long_distances_do_not_wrap(n_bits):
    assert hamming_distances(np.ones((1, n_bits)), -np.ones((1, n_bits))) == n_bits


def test_distances_across_tiles():
    a, b = np.split(np.random.default_rng(0).random((1500, 70)) < 0.5, [300])
    for items in (b, b[:5]):
        assert_array_equal(hamming_distances(a, items), (a[:, None] != items).sum(axis=2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hamming_distances(np.ones((1, 10)), np.ones((1, 12))), "10 bits.*12 bits"),
        (
            lambda: hamming_distances(np.ones((1, 10)), np.ones((1, 3), np.uint8)),
            "10 bits.*24 bits",
        ),
        (
            lambda: hamming_distances(np.ones((1, 10)), np.ones((1, 2), np.uint8)),
            "past the first 10",
        ),
        (lambda: unpack_codes(np.ones((1, 2), np.uint8), 20), "n_bits is 20.*16 bits"),
        (lambda: pack_codes([[0, 2]]), "got 2"),
        (lambda: pack_codes([[1, np.nan]]), "got nan"),
        (lambda: pack_codes([[-1, 0, 1]]), "both -1 and 0"),
        (lambda: pack_codes([1, 0]), "2-D"),
        (lambda: pack_codes([["1"]]), "dtype"),
        (lambda: hamming_distances(np.zeros((10**6, 1), np.uint8)), "Use HammingNeighbors"),
    ],
)
def test_bad_codes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
