import sqlite3

import faiss
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from mgbo_hash import (
    HammingNeighbors,
    export_codes,
    hamming_distances,
    import_codes,
    pack_codes,
    unpack_codes,
)
from mgbo_hash.metrics import constraint_violation

CODE = np.array([[0x80, 0x01, 0xFF, 0, 0, 0, 0x2C, 0]], np.uint8)
EXPORTED = {
    "uint8": [[128, 1, 255, 0, 0, 0, 44, 0]],
    "int8": [[-128, 1, -1, 0, 0, 0, 44, 0]],
    "offset": [[0, -127, 127, -128, -128, -128, -84, -128]],
    "bytes": [b"\x80\x01\xff\0\0\0\x2c\0"],
    "hex": ["8001ff0000002c00"],
    "integer": [0x8001FF0000002C00 - 2**64],
    "bits": [f"{0x8001FF0000002C00:064b}"],
}
CONTAINERS = [
    list,
    tuple,
    np.array,
    pd.Series,
    pl.Series,
    pa.array,
    lambda v: pd.DataFrame({"c": v}),
]


@pytest.mark.parametrize("form", EXPORTED)
def test_each_form_by_example_and_in_each_container(form):
    exported = export_codes(CODE, form)
    assert (exported if isinstance(exported, list) else exported.tolist()) == EXPORTED[form]
    for container in CONTAINERS:
        assert_array_equal(
            import_codes(container(EXPORTED[form] * 2), form), CODE[[0, 0]], strict=True
        )


@given(st.data(), st.sampled_from(list(EXPORTED)), st.sampled_from(["big", "little"]))
def test_round_trip(data, form, bitorder):
    n_bits = 64 if form == "integer" else data.draw(st.integers(1, 90))
    n_bits += -n_bits % 8 * (form == "bits" and bitorder == "little")
    bits = data.draw(arrays(bool, (3, n_bits)))
    exported = export_codes(bits, form, bitorder=bitorder)
    assert_array_equal(import_codes(exported, form, bitorder=bitorder), pack_codes(bits))


def test_other_spellings():
    assert_array_equal(import_codes(np.array([0x8001FF0000002C00], np.uint64), "integer"), CODE)
    assert import_codes([-1, 2**64 - 1], "integer").min() == 255
    for text in (
        "8001FF0000002C00",
        "0x8001ff0000002c00",
        "\\x8001ff0000002c00",
        b"8001ff0000002c00",
    ):
        assert_array_equal(import_codes([text], "hex"), CODE)
    assert_array_equal(import_codes([memoryview(CODE.tobytes())], "bytes"), CODE)


def test_faiss_lsh_packs_the_first_bit_lowest():
    X = np.random.default_rng(0).normal(size=(20, 20)).astype(np.float32)
    codes = faiss.IndexLSH(20, 20, False, False).sa_encode(X)
    assert_array_equal(
        unpack_codes(import_codes(codes, "uint8", bitorder="little"), 20), np.sign(X)
    )


def test_integers_fit_a_bigint_column():
    (value,) = export_codes(CODE, "integer").tolist()
    row = sqlite3.connect(":memory:").execute("SELECT ?", [value]).fetchone()
    assert_array_equal(import_codes(row, "integer"), CODE)


@pytest.mark.parametrize(
    ("values", "form", "message"),
    [
        (["ff", "ff", "f0f0"], "hex", "ragged: row 2"),
        ([b"a", b"bc", b"de"], "bytes", "ragged: row 0"),
        ([[1, 2], [1, 2], [3]], "int8", "ragged: row 2"),
        (["ff", "fg"], "hex", "Row 1 .* 'g'"),
        (["01", "0 "], "bits", "Row 1 .* ' '"),
        (["ff", None], "hex", "Row 1 .* missing"),
        (pd.Series([1, None]), "integer", "Row 1 .* missing"),
        (pl.Series([1, None]), "integer", "Row 1 .* missing"),
        (pa.array([[1], None]), "uint8", "Row 1 .* missing"),
        ([[1, 2], [1, np.nan]], "uint8", "Row 1 .* missing"),
        (np.ma.masked_equal([[1], [2]], 2), "uint8", "Row 1 .* missing"),
        ([[1], [256]], "uint8", "Row 1 .* 256.* range"),
        (np.array([[1], [200]], np.uint8), "int8", "Row 1 .* 200.* range"),
        ([[1], [1.5]], "offset", "Row 1 .* 1.5"),
        ([1, 2**64], "integer", "Row 1 .* range"),
        (np.array([1e18]), "integer", "Row 0 .* float"),
        ([1, 2], "bits", "Row 0 .* string"),
        (["ab"], "bytes", "Row 0 .* bytes"),
        ("ff", "hex", "one code a row"),
        ([1, 2], "uint8", "one code a row"),
        (["ff"], "binary", "form must be"),
    ],
)
def test_bad_values_name_the_row_or_the_cause(values, form, message):
    with pytest.raises(ValueError, match=message):
        import_codes(values, form)


@pytest.mark.parametrize("n_bits", [32, 72])
def test_an_integer_holds_64_bits(n_bits):
    with pytest.raises(ValueError, match=f"holds 64 bits, and codes has {n_bits}"):
        export_codes(np.ones((1, n_bits)), "integer")


READERS = [pack_codes, hamming_distances, HammingNeighbors().fit, constraint_violation]


@pytest.mark.parametrize("form", list(EXPORTED)[1:])
def test_a_foreign_form_given_anywhere_else_names_import_codes(form):
    for reader in READERS:
        for container in CONTAINERS:
            with pytest.raises((TypeError, ValueError), match="import_codes"):
                reader(container(EXPORTED[form]))


def test_bits_cast_to_uint8_are_refused():
    signs = np.random.default_rng(0).choice([-1, 1], (20, 16))
    for reader in READERS:
        for cast in (signs > 0, signs):
            with pytest.raises(ValueError, match="single bits.*codes == 1"):
                reader(cast.astype(np.uint8))


def test_tables_and_columns_of_codes():
    signs = np.random.default_rng(0).choice([-1, 1], (20, 16))
    for column in (
        pd.Series(list(signs)),
        pl.Series(pack_codes(signs)),
        pa.array(list(pack_codes(signs))),
    ):
        assert_array_equal(pack_codes(column), pack_codes(signs))
    table = pd.DataFrame(signs).add_prefix("bit")
    with pytest.raises(ValueError, match="column names in different orders"):
        HammingNeighbors().fit(table).kneighbors(table.iloc[:, ::-1])


def test_packed_codes_that_happen_to_be_small_pass():
    small = np.array([[0, 1], [1, 1], [0, 0], [1, 0]], np.uint8)
    assert_array_equal(pack_codes(small), small)
    many = np.tile(small, (20, 1))
    assert HammingNeighbors().fit(255 - many).partial_fit(many).n_samples_fit_ == 160


def test_a_hash_that_has_lost_its_leading_zero():
    whole = "0f1e2d3c4b5a6978"
    with pytest.raises(ValueError, match="15 hex digits.*n_bits"):
        import_codes([whole[1:]], "hex")
    codes = import_codes([whole[1:], whole, "0x1"], "hex", n_bits=64)
    assert export_codes(codes, "hex") == [whole, whole, "0000000000000001"]
    assert import_codes(["abc"], "hex", n_bits=12).tolist() == [[0xAB, 0xC0]]
    with pytest.raises(ValueError, match="has 16 digits"):
        import_codes([whole], "hex", n_bits=60)
