"""The scores that the retrieval experiments record, and the figure that shows them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.data import Split
from benchmarks.harness import Row, with_spread
from mgbo_hash.metrics import constraint_violation, mean_average_precision, precision_at_k
from mgbo_hash.plotting import COLORS, LINE_STYLES

DATA_SETS = ("MNIST", "CIFAR-10")
BITS = (16, 64)
MAP = with_spread("map")
UNSEEN_MAP = with_spread("unseen")
VIOLATIONS = "{balance:,.0f} / {orthogonality:,.0f}"
DEPTHS = (1, 3, 10, 30, 100, 200, 500, 1000)
PALETTE = (*COLORS, "0.55", "#882255")  # A comparison has up to nine lines.
MARKERS = "osD^v<>Px*"


def unseen_map(data: Split, codes: np.ndarray) -> float:
    """Given the codes of ``X_query``, the MAP of its queries among its other rows."""
    n_queries = len(codes) - data.n_unseen
    queries, database = np.split(codes, [n_queries])
    return mean_average_precision(queries, database, *np.split(data.y_query, [n_queries]))


def retrieval(data: Split, queries: np.ndarray, database: np.ndarray) -> Row:
    """MAP, and precision from the top 1 to the top 1,000; and MAP in the unseen database."""
    n = len(queries) - data.n_unseen
    task = queries[:n], database, data.y_query[:n], data.y
    row = {"map": round(mean_average_precision(*task), 5)}
    row |= zip(
        (f"p{depth}" for depth in DEPTHS), precision_at_k(*task, k=DEPTHS).round(5), strict=True
    )
    if data.n_unseen:
        row["unseen"] = round(unseen_map(data, queries), 5)
    return row | {f"encoded_{name}": value for name, value in violations(database).items()}


def violations(codes: np.ndarray) -> Row:
    """Both violations."""
    return {name: round(value, 2) for name, value in constraint_violation(codes)._asdict().items()}


def fit_and_score(hasher: Any, data: Split) -> Row:
    """Fit one of our estimators, and score queries and database as `transform` encodes them."""
    hasher.fit(data.X, data.y)
    scores = retrieval(data, hasher.transform(data.X_query), hasher.transform(data.X))
    solver = {"objective": hasher.objective_, "iterations": hasher.n_iter_}
    return scores | solver | violations(hasher.training_codes_)


def style(number: int) -> dict[str, Any]:
    """A colour, dash and marker for each line of a figure."""
    return {
        "color": PALETTE[number % len(PALETTE)],
        "linestyle": LINE_STYLES[number % len(LINE_STYLES)],
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4,
    }


def precision_figure(frame: pd.DataFrame, path: Path) -> None:
    """A panel for each data set, with each method's precision against the rows retrieved."""
    figure = Figure((9, 4.4), layout="constrained")
    columns = [f"p{depth}" for depth in DEPTHS]
    for ax, name in zip(figure.subplots(1, 2), DATA_SETS, strict=True):
        means = frame[frame.data == name].groupby("method", sort=False)[columns].mean()
        for number, (method, precisions) in enumerate(means.iterrows()):
            ax.plot(DEPTHS, precisions, label=method, **style(number))
        ax.set(xscale="log", xlabel="Rows retrieved", ylabel="Precision", title=name)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)
