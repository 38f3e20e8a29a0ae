"""The scores that the retrieval experiments record, and the figure that shows them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.data import Split
from benchmarks.harness import Row, timed
from mgbo_hash.metrics import constraint_violation, mean_average_precision, precision_at_k
from mgbo_hash.plotting import COLORS, LINE_STYLES

DATA_SETS = ("MNIST", "CIFAR-10")
BITS = (16, 64)
MAP = "{map:.3f} ± {map_sd:.3f}"
BOTH_MAPS = MAP + " / {unseen:.3f} ± {unseen_sd:.3f}"
FIT_COLUMNS = {
    "MAP": "{unseen:.3f}",
    "objective": "{objective:.3f}",
    "balance": "{balance:,.0f}",
    "orthogonality": "{orthogonality:,.0f}",
    "fit, s": "{seconds:.1f}",
}
DEPTHS = (1, 3, 10, 30, 100, 200, 500, 1000)
PALETTE = (*COLORS, "0.55", "#882255")  # A comparison has up to nine lines.
MARKERS = "osD^v<>Px*"


def retrieval(data: Split, queries: np.ndarray, database: np.ndarray) -> Row:
    """MAP, and precision from the top 1 to the top 1,000; and MAP in the unseen database."""
    n = len(queries) - data.n_unseen
    task = queries[:n], database, data.y_query[:n], data.y
    row = {"map": round(mean_average_precision(*task), 5)}
    row |= zip(
        (f"p{depth}" for depth in DEPTHS), precision_at_k(*task, k=DEPTHS).round(5), strict=True
    )
    if data.n_unseen:
        row["unseen"] = round(
            mean_average_precision(queries[:n], queries[n:], *np.split(data.y_query, [n])), 5
        )
    return row | {f"encoded_{name}": value for name, value in violations(database).items()}


def violations(codes: np.ndarray) -> Row:
    """Both violations."""
    return {name: round(value, 2) for name, value in constraint_violation(codes)._asdict().items()}


def fit_and_score(hasher: Any, data: Split) -> Row:
    """Fit one of our estimators, and score queries and database as `transform` encodes them."""
    seconds = timed(hasher.fit, data.X, data.y)[1]
    scores = retrieval(data, hasher.transform(data.X_query), hasher.transform(data.X))
    return (
        scores
        | violations(hasher.training_codes_)
        | {"objective": hasher.objective_, "seconds": seconds}
    )


def style(number: int) -> dict[str, Any]:
    """A colour, dash and marker for each line of a figure."""
    return {
        "color": PALETTE[number % len(PALETTE)],
        "linestyle": LINE_STYLES[number % len(LINE_STYLES)],
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4,
    }


def comparison_figure(frame: pd.DataFrame, path: Path) -> None:
    """A row of panels for each data set: MAP, precision, both violations and time."""
    figure = Figure((16, 7), layout="constrained")
    labels = {
        "map": "MAP",
        "balance": "Balance violation",
        "orthogonality": "Orthogonality violation",
        "seconds": "Seconds",
    }
    numbers = {method: number for number, method in enumerate(frame.method.unique())}
    for axes, name in zip(figure.subplots(2, 5), DATA_SETS, strict=True):
        curve, by_bits = axes[1], dict(zip(labels, np.delete(axes, 1), strict=True))
        shown = 64 if 64 in frame.bits.array else frame.bits.max()
        for method, runs in frame[frame.data == name].groupby("method", sort=False):
            rows = runs.groupby("bits", as_index=False).mean(numeric_only=True)
            line = style(numbers[method]) | {"label": method}
            for column, ax in by_bits.items():
                ax.plot(rows.bits, rows[column], **line)
                ax.set(xlabel="Bits", ylabel=labels[column], xticks=rows.bits, title=name)
            curve.plot(DEPTHS, rows[rows.bits == shown][[f"p{k}" for k in DEPTHS]].iloc[0], **line)
        curve.set(
            xscale="log", xlabel="Items retrieved", ylabel=f"Precision at {shown} bits", title=name
        )
        by_bits["seconds"].set_yscale("log")
        for column in ("balance", "orthogonality"):
            by_bits[column].set_yscale("symlog", linthresh=10)
            by_bits[column].set_ylim(bottom=-1)
    figure.legend(
        *curve.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=12
    )
    figure.savefig(path, dpi=90)
