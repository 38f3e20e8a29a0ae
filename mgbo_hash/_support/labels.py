"""Labels of every kind, as one sparse indicator matrix."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.class_names import as_text, canonical, in_one_unit, near_match, plain_values
from mgbo_hash._support.containers import (
    as_list,
    column_names,
    column_order,
    has_nulls,
    is_missing,
    only_column,
    unmasked,
)
from mgbo_hash._support.ranges import entry_rows

NESTED = "{} holds collections of labels; make them a matrix with MultiLabelBinarizer."
# What ``astype(str)`` makes of missing values.
MISSING_AS_TEXT = ("nan", "<NA>", "NaT")


@dataclass(frozen=True)
class Labels:
    """An (n, n_classes) float32 indicator, and the label of each column if they came as 1-D.

    ``names`` are those of an indicator table's columns.
    """

    indicator: sparse.csr_array
    classes: list[Any] | None
    names: list[Any]

    @classmethod
    def read(cls, y: Any, name: str, n_rows: int, marker: object = None) -> "Labels":
        """Take 1-D labels, a column of them, or an indicator matrix, for ``n_rows`` rows.

        Rows that hold the marker, if there is one, get no label.
        """
        names = column_names(y)
        if not sparse.issparse(y):
            y = _as_array(only_column(y), name)
        elif y.shape[1:] in ((), (1,)):
            y = y.toarray()
        if y.ndim not in (1, 2) or y.shape[0] != n_rows or 0 in y.shape[1:]:
            raise ValueError(
                f"{name} must be 1-D labels or a 2-D indicator matrix, with one entry for each "
                f"of the {n_rows} rows; got shape {y.shape}."
            )
        if y.ndim == 2 and y.shape[1] > 1:
            return cls(_indicator(y, name, marker), None, names)
        classes, columns = _factorize(y.ravel(), name)
        kept = [i for i, label in enumerate(classes) if not _is_marker(label, marker)]
        indicator = _one_hot(columns, len(classes))[:, kept]
        classes = [classes[i] for i in kept]
        near = None if marker is None else near_match([marker], classes)
        if near is not None:
            raise ValueError(
                f"unlabeled is {marker!r}, but {name} holds {near[1]!r}. If that means no label "
                "too, spell the two alike. If it is a class, choose another marker."
            )
        _check_classes(classes, name)
        return cls(indicator, classes, [])

    def take(self, rows: np.ndarray) -> "Labels":
        """The labels of some rows."""
        return Labels(self.indicator[rows], self.classes, self.names)

    def keys(self) -> list[Any]:
        """What each column is known by: its class as a plain value, its name, or its number."""
        return plain_values(self.classes or self.names or range(self.indicator.shape[1]))

    def without_empty_columns(self) -> "Labels":
        """The labels that some row has. The columns of a matrix keep their numbers, as names."""
        if self.classes is not None:
            return self
        used = np.flatnonzero(class_sizes(self.indicator))
        keys = self.keys()
        return Labels(self.indicator[:, used], None, [keys[column] for column in used])

    def likely_marker(self) -> Any:
        """A class that looks like a mark for rows with no label, as -1 is in scikit-learn."""
        classes = self.classes or []
        for label in classes:
            if isinstance(label, str) and label in MISSING_AS_TEXT:
                return label
        texts = [as_text(label) for label in classes]
        if [text for text in texts if text.startswith("-")] != ["-1"]:
            return None
        place = texts.index("-1")
        # -1 and +1 are two classes, and with 0 they may be three grades.
        is_most = 2 * class_sizes(self.indicator)[place] > self.indicator.shape[0]
        are_grades = set(texts) <= {"-1", "0", "1", "+1"} and not (len(classes) == 3 and is_most)
        return None if are_grades else classes[place]

    def in_columns_of(self, other: "Labels") -> sparse.csr_array:
        """These query labels in the database's columns; a label that it lacks is dropped."""
        if self.names and other.names:
            order = column_order(self.names, other.names, "query_labels", "database_labels")
            return self.indicator[:, order]
        if self.classes is None or other.classes is None:
            are_both_matrices = self.classes is None and other.classes is None
            if not are_both_matrices or self.indicator.shape[1] != other.indicator.shape[1]:
                raise ValueError(
                    "query_labels and database_labels must both be 1-D, or indicator matrices of "
                    f"one width; got {self._describe()} and {other._describe()}."
                )
            return self.indicator
        if set(map(_kind, self.classes)).isdisjoint(map(_kind, other.classes)):
            raise TypeError(
                "query_labels and database_labels must be of one type; "
                f"got {self.classes[0]!r} and {other.classes[0]!r}."
            )
        column_of = {canonical(label): column for column, label in enumerate(other.classes)}
        absent = len(column_of)
        columns = np.array([column_of.get(canonical(label), absent) for label in self.classes])
        unmatched = [self.classes[place] for place in np.flatnonzero(columns == absent)]
        if near := near_match(unmatched, other.classes):
            raise ValueError(
                f"The labels do not match: query_labels holds {near[0]!r}, and database_labels "
                f"holds {near[1]!r} in its place. Spell them alike. If they are two classes, give "
                "the classes numbers."
            )
        return _one_hot(columns[self.indicator.indices], absent + 1)[:, :-1]

    def _describe(self) -> str:
        return "1-D labels" if self.classes else f"{self.indicator.shape[1]} columns"


def group_indicator(groups: Any, name: str) -> sparse.csr_array:
    """The (n, n_groups) indicator of a vector of groups. -1 and missing values are in none."""
    groups = groups.toarray() if sparse.issparse(groups) else only_column(groups)
    names, columns = _factorize(_as_array(groups, name).ravel(), name)
    kept = [i for i, one in enumerate(names) if not _is_blank(one) and not _is_marker(one, -1)]
    _check_classes([names[i] for i in kept], name)
    return _one_hot(columns, len(names))[:, kept]


def class_sizes(indicator: sparse.csr_array) -> np.ndarray:
    """How many rows have each label."""
    return np.bincount(indicator.indices, minlength=indicator.shape[1]).astype(np.float32)


def labels_per_row(indicator: sparse.csr_array) -> np.ndarray:
    """How many labels each row has."""
    return np.diff(indicator.indptr)


def _kind(label: object) -> type:
    """Labels of different kinds are never equal."""
    return next((kind for kind in (Real, str) if isinstance(label, kind)), type(label))


def _is_blank(label: object) -> bool:
    """Whether a label is missing, or is the text of an empty cell."""
    return not label.strip() if isinstance(label, str | bytes) else is_missing(label)


def _is_marker(label: object, marker: object) -> bool:
    if marker is None:
        return False
    if _is_blank(marker) or _is_blank(label):
        return _is_blank(marker) and _is_blank(label)
    return bool(label == marker) or as_text(label) == as_text(marker)


def _as_array(y: MatrixLike, name: str) -> np.ndarray:
    y = unmasked(y)
    if has_nulls(y):
        y = as_list(y)  # Through numpy, Arrow's missing categories would be misread.
    try:
        array = np.asarray(y)
    except ValueError:
        raise ValueError(NESTED.format(name)) from None
    if array.dtype.kind == "f" and not isinstance(y, np.ndarray) and (abs(array) >= 2.0**53).any():
        return np.array(as_list(y), object)  # The floats may be large integers, rounded.
    if array.dtype.kind == "U" and isinstance(y, list | tuple):
        return np.asarray(y, dtype=object)  # Or a NaN among strings would be the label "nan".
    return array


def _one_hot(columns: np.ndarray, n_classes: int) -> sparse.csr_array:
    n = len(columns)
    return sparse.csr_array((np.ones(n, np.float32), columns, np.arange(n + 1)), (n, n_classes))


def _factorize(y: np.ndarray, name: str) -> tuple[list[Any], np.ndarray]:
    """Classes in order of first appearance, so that their names change no result."""
    column_of: dict[Any, int] = {}
    values = list(y) if y.dtype.kind in "mM" else y.tolist()
    try:
        columns = [column_of.setdefault(label, len(column_of)) for label in values]
    except TypeError:
        raise ValueError(NESTED.format(name)) from None
    if any(isinstance(label, tuple | frozenset) for label in column_of):
        raise ValueError(NESTED.format(name))

    # A class may be spelled in several ways. It is named by its clean spelling if y has that.
    class_of: dict[Any, int] = {}
    numbers = [class_of.setdefault(canonical(label), len(class_of)) for label in column_of]
    names = {}
    for number, label in zip(numbers, column_of, strict=True):
        if number not in names or label == canonical(label):
            names[number] = in_one_unit(label)
    return list(names.values()), np.array(numbers, dtype=np.intp)[columns]


def _check_classes(classes: list[Any], name: str) -> None:
    for label in classes:
        if _is_blank(label):
            raise ValueError(
                f"{name} contains a missing label ({label!r}; NaN, None or blank). To fit on rows "
                "that have no label, pass unlabeled=float('nan') to SupervisedDiscreteHashing."
            )
        is_float = isinstance(label, Real) and not isinstance(label, Integral)
        if is_float and not float(label).is_integer():
            raise ValueError(
                f"Unknown label type: {name} is continuous (it holds {label}). "
                "Pass class labels or a multilabel indicator matrix."
            )


def _indicator(y: Any, name: str, marker: object) -> sparse.csr_array:
    allowed = f"A 2-D {name} must be a multilabel indicator matrix of 0 and 1"
    advice = " Make lists of labels into one with MultiLabelBinarizer."
    if y.dtype == object:
        y = np.where(np.frompyfunc(is_missing, 1, 1)(y).astype(bool), np.nan, y)
    try:
        is_supported = y.dtype.kind in "biuf" and y.dtype != np.float16
        matrix = sparse.csr_array(y if is_supported else y.astype(np.float32), copy=True)
    except (TypeError, ValueError):
        raise ValueError(f"{allowed}; got dtype {y.dtype}.{advice}") from None
    matrix.sum_duplicates()
    if marker is not None and (is_missing(marker) or isinstance(marker, Real)):
        is_mark = np.isnan(matrix.data) if is_missing(marker) else matrix.data == marker
        rows = entry_rows(matrix.indptr)
        is_unlabelled = np.bincount(rows, is_mark) == matrix.shape[1]
        matrix.data[is_unlabelled[rows]] = 0
    matrix.eliminate_zeros()
    strays = matrix.data[matrix.data != 1]
    if len(strays):
        kind = "" if float(strays[0]).is_integer() else ", and looks continuous"
        raise ValueError(f"{allowed}; it holds {strays[0]}{kind}.{advice}")
    return matrix.astype(np.float32)
