"""What pandas, polars and Arrow hand over, as plain arrays. None of them is imported."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow
from scipy import sparse


def is_pandas(X: object) -> bool:
    """Whether X is a Series or a DataFrame."""
    pandas = get_pandas()
    return pandas is not None and isinstance(X, (pandas.Series, pandas.DataFrame))


def _wrapped(X: Any) -> Any:
    """A table or a column as narwhals', and anything else as it is.

    pandas objects stay as they are too. Their column names may repeat, which narwhals refuses.
    """
    pyarrow = get_pyarrow()
    if pyarrow is not None and isinstance(X, pyarrow.RecordBatch):
        X = pyarrow.table(X)
    if pyarrow is not None and isinstance(X, pyarrow.Array):
        X = pyarrow.chunked_array([X])
    if isinstance(X, np.ndarray) or is_pandas(X):
        return X
    return nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)


def is_real(dtype: np.dtype) -> bool:
    """Whether this is one of numpy's real types, or one such as bfloat16 that float32 can hold."""
    return dtype.kind in "biuf" or np.can_cast(dtype, np.float32)


def is_foreign(dtype: Any) -> bool:
    """Whether another library has added this type to numpy, as ml_dtypes adds bfloat16."""
    return getattr(dtype, "isbuiltin", 0) == 2


def widen(X: Any) -> Any:
    """X in one of numpy's own types: bfloat16 and its kin become float32."""
    return X.astype(np.float32) if is_foreign(X.dtype) and is_real(X.dtype) else X


def as_dense(X: Any) -> np.ndarray:
    """A sparse matrix as an array. An array comes back as it is."""
    return X.toarray() if sparse.issparse(X) else X


def is_missing(value: object) -> bool:
    """Whether a single value is None, NaN or one of their kin."""
    if value is None:
        return True
    # NaN and NaT differ from themselves; pandas' NA answers with neither True nor False.
    equals_itself = value == value
    return not (isinstance(equals_itself, bool | np.bool_) and equals_itself)


def as_list(values: Any) -> list[Any]:
    """A column's values as Python objects, which no conversion has rounded or cut."""
    values = _wrapped(values)
    if isinstance(values, nw.Series):
        return values.to_list()
    return values.tolist() if hasattr(values, "tolist") else list(values)


def as_floats(objects: np.ndarray) -> np.ndarray:
    """An object array as float64, with NaN for every kind of missing value."""
    is_gap = np.frompyfunc(is_missing, 1, 1)(objects).astype(bool)
    return np.where(is_gap, np.nan, objects).astype(np.float64)


def unmasked(values: Any) -> Any:
    """A masked array with None for its masked values, which numpy would otherwise uncover."""
    if not isinstance(values, np.ma.MaskedArray) or not values.mask.any():
        return values
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data)


def check_unmasked(values: Any, name: str) -> None:
    """Refuse masked values, as one would NaN: numpy would use what lies behind the mask."""
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise ValueError(f"{name} has masked values, which are missing, like NaN. Fill them first.")


def as_matrix(X: Any, name: str) -> Any:
    """A column or list of vectors as a 2-D array. Anything else comes back as it is."""
    check_unmasked(X, name)
    if sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype != object):
        return X
    if isinstance(X, list | tuple):
        return _stack(X, name) if any(map(_is_vector, X)) else X
    X = nw.to_native(_wrapped(X), pass_through=True)  # scikit-learn knows no RecordBatch.
    shape = getattr(X, "shape", None) or ()
    is_one_column = shape[1:] in ((), (1,))
    if not is_one_column or not hasattr(X, "__array__"):
        return X

    column = only_column(X)
    if has_nulls(column):  # Through numpy, a missing vector would pass for one of NaN.
        return as_matrix(as_list(column), name)
    values = np.asarray(column)
    if values.ndim == 2 and len(getattr(column, "shape", ())) == 1:  # polars' Array.
        return values
    if values.dtype == object and any(map(_is_vector, values.flat)):
        return _stack(values.ravel(), name)
    return X


def has_nulls(column: object) -> bool:
    """Whether this is a column of polars or Arrow, and has missing values."""
    column = _wrapped(column)
    return isinstance(column, nw.Series) and column.null_count() > 0


def take_rows(X: Any, rows: np.ndarray | slice | None) -> Any:
    """Some rows of a container, or all for None, in a container of the same kind."""
    if rows is None:
        return X
    if sparse.issparse(X):
        return X.tocsr()[rows]
    if is_pandas(X):
        return X.iloc[rows]
    if isinstance(X, list | tuple):
        return [X[row] for row in np.arange(len(X))[rows]]
    X = _wrapped(X) if hasattr(X, "__getitem__") else np.asarray(X)
    return nw.to_native(X[rows], pass_through=True)


def _take_columns(table: Any, columns: int | list[int]) -> Any:
    if is_pandas(table):
        return table.iloc[:, columns]
    return _wrapped(table)[:, columns].to_native()


def only_column(X: Any) -> Any:
    """The column of a table that has just one; or else X."""
    return _take_columns(X, 0) if len(column_names(X)) == 1 else X


def column_names(X: Any) -> list[Any]:
    """The names of a table's columns; none for an array or a single column."""
    X = _wrapped(X)
    is_table = isinstance(X, nw.DataFrame) or (is_pandas(X) and X.ndim == 2)
    return list(X.columns) if is_table else []


def check_no_vector_column(X: Any, name: str) -> None:
    """Explain why a table that has vectors in one of its columns is no matrix."""
    for place, column in enumerate(column_names(X)):
        first = np.asarray(take_rows(_take_columns(X, place), slice(1)))
        if any(map(_is_vector, first)):
            raise ValueError(
                f"Column {column!r} of {name} holds vectors, beside other columns. "
                f"Pass it alone: {name}[{column!r}]."
            )


def column_order(own: list[Any], names: list[Any], name: str, other: str) -> list[int]:
    """Where each of another table's columns is among a table's own."""
    if own == names:
        return list(range(len(own)))
    own_counts = Counter(own)
    counts = Counter(names)
    strays = [one for one in own_counts | counts if own_counts[one] != 1 or counts[one] != 1]
    if strays:
        raise ValueError(
            f"The column names of {name} and of {other} must be the same, each once; "
            f"they differ in {strays[:5]}. To match the columns by position, pass arrays."
        )
    place_of = {one: place for place, one in enumerate(own)}
    return [place_of[one] for one in names]


def in_columns(X: Any, names: Any, name: str, other: str) -> Any:
    """A table with its columns in the order of ``names``, if both have names."""
    own = column_names(X)
    if names is None or not own or own == list(names):
        return X
    return _take_columns(X, column_order(own, list(names), name, other))


def _is_vector(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _stack(vectors: Sequence[Any] | np.ndarray, name: str) -> np.ndarray:
    rows = [np.asarray(vector) for vector in vectors]
    for number, row in enumerate(rows):
        check_unmasked(vectors[number], name)
        if row.ndim == 0:
            raise ValueError(f"Row {number} of {name} is missing or no vector: it is {row}.")
    sizes, counts = np.unique([row.size for row in rows], return_counts=True)
    usual = sizes[counts.argmax()]
    for number, row in enumerate(rows):
        if row.size != usual:
            raise ValueError(
                f"{name} is ragged: row {number} has {row.size} values, where others have {usual}."
            )
    if len({row.dtype for row in rows}) > 1:  # Types such as bfloat16 promote to nothing.
        rows = [widen(row) for row in rows]
    stacked = np.array(rows)
    if stacked.dtype == object and stacked.ndim == 2:
        for number, row in enumerate(stacked):
            if any(not _is_vector(one) and is_missing(one) for one in row):
                raise ValueError(f"Row {number} of {name} has a missing value (NaN or None).")
    return stacked


def read_only(values: np.ndarray) -> np.ndarray:
    """A view that cannot be written. To a kernel, it has the type of an array in a mapped file."""
    view = values.view()
    view.flags.writeable = False
    return view
