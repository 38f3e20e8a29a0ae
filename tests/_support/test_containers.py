"""X and y as pandas, polars and Arrow hand them over."""

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    pack_codes,
)
from mgbo_hash.metrics import mean_average_precision, neighbor_recall

COLUMNS = {
    "pandas": pd.Series,
    "frame": lambda rows: pd.DataFrame({"vector": rows}),
    "polars": lambda rows: pl.Series([None if row is None else list(row) for row in rows]),
    "arrow": lambda rows: pa.chunked_array([pa.array(rows)]),
    "table": lambda rows: pa.table({"vector": rows}),
    "list": list,
}


def forms_of(X):
    yield from (make(list(X)) for make in COLUMNS.values())
    yield from (pl.Series(X), pl.DataFrame({"vector": X}))
    yield pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
    narrow = X.astype(ml_dtypes.bfloat16)
    yield from (narrow, pd.Series(list(narrow)))


def test_every_container_gives_the_codes_of_the_array(hasher, digits):
    X, y = digits[0][:100], digits[1][:100]
    expected, score = hasher.fit_transform(X.astype(np.float32), y), hasher.score(X)
    for form in forms_of(X):
        assert_array_equal(hasher.transform(form), expected)
        assert hasher.score(form) == score
    assert_array_equal(hasher.fit_transform(form, y), expected)


def test_every_container_can_be_indexed_queried_and_reranked(digits):
    X = digits[0][:100]
    index = CompressedNeighbors(ReconstructiveHashing(8, random_state=0))
    expected = index.fit(X).partial_fit(X).kneighbors(X, rerank=np.vstack([X, X]))
    for form, twice in zip(forms_of(X), forms_of(np.vstack([X, X])), strict=True):
        found = index.fit(form).partial_fit(form).kneighbors(form, rerank=twice)
        assert_array_equal(found, expected)


@pytest.mark.parametrize("container", COLUMNS)
@pytest.mark.parametrize(("row", "word"), [(None, "missing"), (np.ones(3), "ragged")])
def test_a_bad_vector_is_named(container, row, word):
    rows = list(np.eye(9))
    rows[6] = row
    with pytest.raises(ValueError, match="[Rr]ow 6") as error:
        ReconstructiveHashing(4).fit(COLUMNS[container](rows))
    assert word in str(error.value)


@pytest.mark.parametrize("tags", [[(0, 2), (2,)] * 10, [(0, 2), (1, 2)] * 10])
@pytest.mark.parametrize(
    "container", [pd.Series, pl.Series, pa.array, list, lambda t: list(map(frozenset, t))]
)
def test_collections_of_tags_name_the_binarizer(container, tags):
    with pytest.raises(ValueError, match="MultiLabelBinarizer"):
        SupervisedDiscreteHashing(4).fit(np.eye(20), container(tags))
    with pytest.raises(ValueError, match="MultiLabelBinarizer"):
        mean_average_precision(np.eye(20), np.eye(20), container(tags), container(tags))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_indicator_tables_are_matched_by_name(table):
    Y = np.random.default_rng(0).random((3, 40)) < 0.4
    codes, columns = Y.T, dict(zip("abc", Y, strict=True))
    expected = mean_average_precision(codes, codes, Y.T, Y.T)
    turned = {name: columns[name] for name in "bca"}
    assert mean_average_precision(codes, codes, table(turned), table(columns)) == expected
    with pytest.raises(ValueError, match="column names .* differ in .*'z'"):
        mean_average_precision(
            codes, codes, table(dict(zip("abz", Y, strict=True))), table(columns)
        )
    with pytest.raises(ValueError, match="by position, pass arrays"):
        mean_average_precision(codes, codes, pd.DataFrame(Y.T), table(columns))
    assert mean_average_precision(codes, codes, Y.T, table(columns)) == expected


def test_true_neighbors_as_a_column():
    assert neighbor_recall(np.eye(3), np.eye(3), pd.Series([[0], [1], [0]]), k=1) == 2 / 3


def test_a_record_batch_keeps_its_column_names(digits):
    batch = pa.record_batch(list(digits[0][:100].T), names=[f"pixel{i}" for i in range(64)])
    index, turned = CompressedNeighbors().fit(batch), batch.select(batch.column_names[::-1])
    assert not index.kneighbors(batch, 1, rerank=turned)[0].any()
    with pytest.raises(ValueError, match="feature names"):
        index.kneighbors(turned)


def test_a_polars_column_of_indicator_rows():
    Y = np.eye(3, dtype=int)[[0, 1, 2, 0]]
    assert mean_average_precision(Y, Y, pl.Series(Y), pl.Series(Y)) == 1


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_vectors_beside_other_columns_are_named(table):
    X = table({"id": list(range(50)), "vector": np.eye(50).tolist()})
    with pytest.raises(ValueError, match=r"Pass it alone: X\['vector'\]"):
        CompressedNeighbors().fit(X)


def test_a_lone_vector_gets_a_short_error():
    with pytest.raises(ValueError, match=r"X\[None\]") as caught:
        CompressedNeighbors().fit(np.linspace(0, 1, 384))
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize(
    ("codes", "hint"),
    [
        (pd.DataFrame(np.full((3, 4), 42, np.uint8)), "pass it as an array"),
        (np.full((3, 4), 0.3), "hasher's transform"),
        (np.full(4, 42, np.uint8), r"single code is codes\[None\]"),
    ],
)
def test_what_is_no_matrix_of_codes_gets_its_own_hint(codes, hint):
    with pytest.raises(ValueError, match=hint):
        pack_codes(codes)


def test_pandas_objects_in_different_orders_are_refused(digits):
    X, y = pd.DataFrame(digits[0][:100]), pd.Series(digits[1][:100])
    hasher = SupervisedDiscreteHashing(8, random_state=0)
    codes = hasher.fit_transform(X, y)
    for call in (hasher.fit, hasher.score):
        with pytest.raises(ValueError, match="different orders"):
            call(X, y.sort_values())
    assert_array_equal(hasher.fit_transform(X, y.set_axis(y.index + 1000)), codes)


def test_a_column_may_be_named_like_an_attribute(digits):
    X = pd.DataFrame(digits[0][:100, 20:24], columns=["dtype", "chunks", "null_count", "tolist"])
    hasher = SupervisedDiscreteHashing(8, random_state=0).fit(X, digits[1][:100])
    with pytest.raises(ValueError, match="same order"):
        hasher.transform(X.iloc[:, ::-1])


class SlicesOnly:
    """A lazy array that cannot be read whole, and that has irregular chunks."""

    def __init__(self, values):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype

    @property
    def chunks(self):
        raise NotImplementedError

    def __getitem__(self, rows):
        assert isinstance(rows, slice)
        return self.values[rows]


def test_lazy_codes_and_graphs_are_read_by_slices():
    bits = np.random.default_rng(0).random((60, 60)) < 0.2
    index = HammingNeighbors().fit(bits).partial_fit(SlicesOnly(bits))
    assert_array_equal(index.codes_[60:], index.codes_[:60])
    hasher = SpectralHashing(4, affinity="precomputed", random_state=0).fit(bits)
    assert_array_equal(hasher.transform(SlicesOnly(bits)), hasher.transform(bits))
