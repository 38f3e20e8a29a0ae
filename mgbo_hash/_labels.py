"""Labels of every kind, as one sparse indicator matrix."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Labels:
    """An (n, n_classes) float32 indicator, and the label of each column if they came as 1-D."""

    indicator: sparse.csr_array
    classes: list[Any] | None

    @classmethod
    def read(cls, y: Any, name: str, n_rows: int) -> "Labels":
        """Take 1-D labels, a column of them, or an indicator matrix, for ``n_rows`` rows."""
        if not sparse.issparse(y):
            y = _as_array(y, name)
        elif y.shape[1:] in ((), (1,)):
            y = y.toarray()
        if y.ndim not in (1, 2) or y.shape[0] != n_rows or 0 in y.shape[1:]:
            raise ValueError(
                f"{name} must be 1-D labels or a 2-D indicator matrix, with one entry for each "
                f"of the {n_rows} rows; got shape {y.shape}."
            )
        if y.ndim == 2 and y.shape[1] > 1:
            return cls(_indicator(y, name), None)
        classes, columns = _factorize(y.ravel(), name)
        return cls(_one_hot(columns, len(classes)), classes)

    def in_columns_of(self, other: "Labels") -> sparse.csr_array:
        """These query labels in the database's columns; a label that it lacks is dropped."""
        if self.classes is None or other.classes is None:
            if (
                self.classes is not other.classes
                or self.indicator.shape[1] != other.indicator.shape[1]
            ):
                raise ValueError(
                    "query_labels and database_labels must both be 1-D, or indicator matrices of "
                    f"one width; got {self._describe()} and {other._describe()}."
                )
            return self.indicator
        kinds = [{_kind(label) for label in classes} for classes in (self.classes, other.classes)]
        if kinds[0].isdisjoint(kinds[1]):
            raise TypeError(
                "query_labels and database_labels must be of one type; "
                f"got {self.classes[0]!r} and {other.classes[0]!r}."
            )
        column_of = {label: column for column, label in enumerate(other.classes)}
        columns = np.array([column_of.get(label, len(column_of)) for label in self.classes])
        return _one_hot(columns[self.indicator.indices], len(column_of) + 1)[:, :-1]

    def _describe(self) -> str:
        return "1-D labels" if self.classes else f"{self.indicator.shape[1]} columns"


def label_sets(indicator: sparse.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct set of labels, as its columns and the rows that have just those."""
    rows_of: dict[bytes, list[int]] = {}
    for row, columns in enumerate(np.split(indicator.indices, indicator.indptr[1:-1])):
        rows_of.setdefault(columns.tobytes(), []).append(row)
    dtype = indicator.indices.dtype
    return [(np.frombuffer(key, dtype), np.array(rows)) for key, rows in rows_of.items()]


def _kind(label: Any) -> type:
    """Labels of different kinds are never equal."""
    return next((kind for kind in (Real, str) if isinstance(label, kind)), type(label))


def _as_array(y: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(y)
    except ValueError:
        raise ValueError(_nested_message(name)) from None
    # numpy would turn a NaN in a list of strings into the label "nan".
    return np.asarray(y, dtype=object) if array.dtype.kind == "U" and isinstance(y, list) else array


def _nested_message(name: str) -> str:
    return f"{name} holds collections of labels; make them a matrix with MultiLabelBinarizer."


def _one_hot(columns: np.ndarray, n_classes: int) -> sparse.csr_array:
    n = len(columns)
    return sparse.csr_array((np.ones(n, np.float32), columns, np.arange(n + 1)), (n, n_classes))


def _factorize(y: np.ndarray, name: str) -> tuple[list[Any], np.ndarray]:
    """Classes in order of first appearance, so that their names change no result."""
    column_of: dict[Any, int] = {}
    try:
        columns = [column_of.setdefault(label, len(column_of)) for label in y.tolist()]
    except TypeError:
        raise ValueError(_nested_message(name)) from None
    for label in column_of:
        # NaN and NaT differ from themselves; pandas' NA answers with neither True nor False.
        if label is None or not (isinstance(same := label == label, bool | np.bool_) and same):
            raise ValueError(f"{name} contains a missing label ({label}; NaN or None).")
        if isinstance(label, Real) and not float(label).is_integer():
            raise ValueError(
                f"Unknown label type: {name} is continuous (it holds {label}). "
                "Pass class labels or a multi-label indicator matrix."
            )
    return list(column_of), np.array(columns, dtype=np.intp)


def _indicator(y: Any, name: str) -> sparse.csr_array:
    allowed = f"A 2-D {name} must be a multi-label indicator matrix of 0 and 1"
    try:
        is_supported = y.dtype.kind in "biuf" and y.dtype != np.float16
        matrix = sparse.csr_array(y if is_supported else y.astype(np.float32), copy=True)
    except (TypeError, ValueError):
        raise ValueError(f"{allowed}; got dtype {y.dtype}.") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if len(strays := matrix.data[matrix.data != 1]):
        kind = "" if float(strays[0]).is_integer() else ", and looks continuous"
        raise ValueError(f"{allowed}; it holds {strays[0]}{kind}.")
    return matrix.astype(np.float32)
