"""Displays in scikit-learn's manner. They need matplotlib, which is imported only to draw."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.checks import check_option
from mgbo_hash._support.labels import Labels
from mgbo_hash.metrics import precision_at_k, precision_recall_curve
from mgbo_hash.metrics.constraints import bit_moments
from mgbo_hash.metrics.folds import all_steps, unlabeled_marker
from mgbo_hash.optimize import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["BitCorrelationDisplay", "ConvergenceDisplay", "PrecisionDisplay"]

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("-", "--", "-.", ":")
MAX_DEPTH = 1000


class PrecisionDisplay:
    """Precision against the number of items retrieved, or against recall.

    Parameters
    ----------
    x, precision : array-like of shape (n_points,)
    against : {"k", "recall"}, default="k"
        What ``x`` holds.
    name : str or None, default=None
        The curve's entry in the legend.

    Attributes
    ----------
    line_, ax_, figure_ : matplotlib objects, set by `plot`
    """

    def __init__(
        self, x: ArrayLike, precision: ArrayLike, *, against: str = "k", name: str | None = None
    ) -> None:
        check_option("against", against, ("k", "recall"))
        self.x = np.asarray(x)
        self.precision = np.asarray(precision)
        self.against = against
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X_query: MatrixLike,
        X_database: MatrixLike,
        query_labels: MatrixLike,
        database_labels: MatrixLike,
        **kwargs: Any,
    ) -> Self:
        """Encode with ``estimator.transform``, and go on as `from_codes` does.

        Rows that the estimator's ``unlabeled`` marks are left out.

        Parameters
        ----------
        estimator : fitted hasher or pipeline
        X_query, X_database : array-like of shape (n_queries, n_features), (n_items, n_features)
        query_labels, database_labels : 1-D labels, or indicator matrices
        **kwargs : passed to `from_codes`

        Returns
        -------
        PrecisionDisplay
        """
        queries, query_labels = _labelled_codes(estimator, X_query, query_labels)
        database, database_labels = _labelled_codes(estimator, X_database, database_labels)
        return cls.from_codes(queries, database, query_labels, database_labels, **kwargs)

    @classmethod
    def from_codes(
        cls,
        query_codes: ArrayLike,
        database_codes: ArrayLike,
        query_labels: MatrixLike,
        database_labels: MatrixLike,
        *,
        against: str = "k",
        name: str | None = None,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> Self:
        """Compute the curve and draw it.

        Parameters
        ----------
        query_codes, database_codes : array-like of shape (n, n_bits), or packed uint8
        query_labels, database_labels : 1-D labels, or indicator matrices
        against : {"k", "recall"}, default="k"
            "k" runs from the top 1 to the top 1,000; "recall" has a point for each Hamming radius.
        name : str or None, default=None
        ax : matplotlib Axes or None, default=None
        **kwargs : passed to `plot`

        Returns
        -------
        PrecisionDisplay
        """
        task = query_codes, database_codes, query_labels, database_labels
        if against == "k":
            deepest = np.clip(len(np.asarray(database_codes)), 1, MAX_DEPTH)
            x = np.unique(np.geomspace(1, deepest, 50).round().astype(int))
            precision = precision_at_k(*task, k=x.tolist())
        else:
            precision, x, _ = precision_recall_curve(*task)
        return cls(x, precision, against=against, name=name).plot(ax=ax, **kwargs)

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> Self:
        """Draw on ``ax``, or in a new figure. ``kwargs`` go to ``Axes.plot``. Returns self."""
        self.ax_, self.figure_ = _axes(ax)
        self.line_ = _line(self.ax_, self.x, self.precision, {"label": self.name} | kwargs)
        if self.against == "k":
            self.ax_.set(xscale="log", xlabel="Items retrieved", ylabel="Precision")
        else:
            self.ax_.set(xlabel="Recall", ylabel="Precision")
        if self.ax_.get_legend_handles_labels()[0]:
            self.ax_.legend()
        return self


class BitCorrelationDisplay:
    """The matrix ``B'B / n``, which is the identity for orthogonal bits.

    Parameters
    ----------
    correlation : array-like of shape (n_bits, n_bits)

    Attributes
    ----------
    image_, ax_, figure_ : matplotlib objects, set by `plot`
    """

    def __init__(self, correlation: ArrayLike) -> None:
        self.correlation = np.asarray(correlation)

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, X: MatrixLike | None = None, **kwargs: Any
    ) -> Self:
        """Draw the correlations of ``estimator.transform(X)``, or of the training codes.

        Parameters
        ----------
        estimator : fitted hasher, pipeline or search
        X : array-like of shape (n_samples, n_features) or None, default=None
            None shows ``training_codes_``.
        **kwargs : passed to `from_codes`

        Returns
        -------
        BitCorrelationDisplay
        """
        codes = _hasher(estimator).training_codes_ if X is None else estimator.transform(X)
        return cls.from_codes(codes, **kwargs)

    @classmethod
    def from_codes(
        cls, codes: ArrayLike, *, n_bits: int | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> Self:
        """Compute the correlations and draw them.

        Parameters
        ----------
        codes : array-like of shape (n, n_bits), or packed uint8
        n_bits : int or None, default=None
            The width of packed codes, to leave out their padding.
        ax : matplotlib Axes or None, default=None
        **kwargs : passed to `plot`

        Returns
        -------
        BitCorrelationDisplay
        """
        n, _, gram = bit_moments(codes, n_bits)
        return cls(gram / n).plot(ax=ax, **kwargs)

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> Self:
        """Draw on ``ax``, or in a new figure. ``kwargs`` go to ``Axes.imshow``. Returns self."""
        self.ax_, self.figure_ = _axes(ax)
        style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1} | kwargs
        self.image_ = self.ax_.imshow(self.correlation, **style)
        self.figure_.colorbar(self.image_, ax=self.ax_, label="Correlation")
        self.ax_.set(xlabel="Bit", ylabel="Bit")
        self.ax_.locator_params(integer=True)
        return self


class ConvergenceDisplay:
    """The solver's objective, with and without the penalty, by iteration and stage of rho.

    Parameters
    ----------
    history : dict of ndarrays of shape (n_iter,)
        An estimator's ``history_``, or a result's ``history``.

    Attributes
    ----------
    lines_, ax_, figure_ : matplotlib objects, set by `plot`
    """

    def __init__(self, history: dict[str, np.ndarray]) -> None:
        self.history = history

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: "Axes | None" = None, **kwargs: Any
    ) -> Self:
        """Draw the fit of a hasher, or of a pipeline or search that ends in one; see `plot`."""
        return cls(_hasher(estimator).history_).plot(ax=ax, **kwargs)

    @classmethod
    def from_result(cls, result: Result, *, ax: "Axes | None" = None, **kwargs: Any) -> Self:
        """Draw a run of `mgbo` or `solve`; see `plot`."""
        return cls(result.history).plot(ax=ax, **kwargs)

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> Self:
        """Draw on ``ax``, or in a new figure. ``kwargs`` go to ``Axes.plot``. Returns self."""
        self.ax_, self.figure_ = _axes(ax)
        rho = self.history["rho"]
        iterations = np.arange(1, len(rho) + 1)
        self.lines_ = [
            _line(self.ax_, iterations, self.history[key], {"label": label} | kwargs)
            for key, label in [("value", "objective + penalty"), ("objective", "objective")]
        ]
        starts = np.flatnonzero(np.diff(rho, prepend=np.nan))
        for start in starts:
            self.ax_.axvline(start + 1, color="0.85", linewidth=1, zorder=0)
        top = self.ax_.secondary_xaxis("top")
        top.set_xticks(starts + 1, [f"{value:.2g}" for value in rho[starts]])
        top.set_xlabel("rho from here on")
        self.ax_.set(xlabel="Iteration", ylabel="Value")
        self.ax_.legend()
        return self


def _labelled_codes(
    estimator: BaseEstimator, X: MatrixLike, y: MatrixLike | None
) -> tuple[Any, Any]:
    check_aligned(X=X, labels=y)
    codes = estimator.transform(X)
    marker = unlabeled_marker(estimator)
    if marker is None:
        return codes, y
    read = Labels.read(y, "The labels", len(codes), marker)
    rows = np.flatnonzero(np.diff(read.indicator.indptr))
    kept = read.indicator[rows]
    labels = [read.classes[i] for i in kept.indices] if read.classes else kept
    return np.asarray(codes)[rows], labels


def _axes(ax: Any) -> tuple[Any, Any]:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(layout="constrained")[1]
    return ax, ax.figure


def _line(ax: Any, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> Any:
    """Draw a line that differs from the earlier ones in both colour and dashes."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    count = len(ax.lines)
    default = {
        "color": COLORS[count % len(COLORS)],
        "linestyle": LINE_STYLES[count % len(LINE_STYLES)],
    }
    return ax.plot(x, y, **default | normalize_kwargs(style, Line2D))[0]


def _hasher(estimator: BaseEstimator) -> Any:
    hasher = all_steps(estimator)[-1]
    check_is_fitted(hasher, "history_")
    return hasher
