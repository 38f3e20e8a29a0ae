"""Drift: new rows that the model codes much worse than it coded held-out training rows."""

from typing import Any

import numpy as np

from mgbo_hash._support.checks import warn

# Rows are judged once this many have come, by the errors of at most this many of the latest.
MIN_ROWS, WINDOW = 32, 96
# The error may grow by this fraction of what the codes explain. A tenth of recall@10 takes about
# twice that. It must also have grown by this many standard errors.
TOLERANCE, STANDARD_ERRORS = 0.3, 4.5
# n training rows for r bits flatter the error as least squares would with this many times r terms.
OVERFITTING = 2.0


class DriftWarning(UserWarning):
    """Rows that are appended to an index are unlike those that its model was fitted to.

    They are indexed all the same, unless this warning is made an error.
    """


def error_logs(errors: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The (m, 2) logs of squared distances to the decoded rows and to zero, for non-zero rows."""
    logs = 2 * np.log(np.column_stack([errors, lengths]).clip(1e-300, 1e300))
    logs[:, 0] = np.maximum(logs[:, 0], logs[:, 1] - 60)  # Below this is rounding error.
    return logs[lengths > 0]


def baseline(
    logs: np.ndarray, mismatched: np.ndarray, bits_per_row: float
) -> dict[str, Any] | None:
    """What later rows are held to, as plain values to be stored; None if too little is known.

    It takes the `error_logs` of some rows under their own codes, and under each other's.
    ``bits_per_row`` is 0 for held-out rows, and else the code length over the training rows.
    """
    optimism = OVERFITTING * bits_per_row
    if len(logs) < MIN_ROWS or optimism > 0.7:
        return None
    error, length = logs.mean(axis=0) + np.array([np.log((1 + optimism) / (1 - optimism)), 0])
    # A wrong code misses by the spread, and by what the codes explain of it.
    ratio = np.exp(min(logs[:, 0].mean() - mismatched[:, 0].mean(), 0))
    explained = (1 - ratio) / (1 + ratio)
    deviations = [float(one.std()) for one in (logs[:, 0], logs[:, 0] - logs[:, 1])]
    return {
        "usual": [float(error), float(error - length)],
        "deviations": deviations,
        "n_rows": len(logs),
        "tolerance": float(np.log1p(TOLERANCE * max(explained, 0.1))),
    }


def check_drift(usual: dict[str, Any], logs: np.ndarray, *, lengths_matter: bool) -> None:
    """Warn if the errors have grown: beside the rows' lengths or, if those matter, at all."""
    growth = np.array([logs[:, 0].mean(), np.mean(logs[:, 0] - logs[:, 1])]) - usual["usual"]
    noise = np.multiply(usual["deviations"], (1 / len(logs) + 1 / usual["n_rows"]) ** 0.5)
    is_worse = growth > np.maximum(usual["tolerance"], STANDARD_ERRORS * noise)
    if is_worse[1] or (is_worse[0] and lengths_matter):
        warn(
            "These rows are unlike the training rows: their coding error is "
            f"{np.exp(min(growth[1 - lengths_matter :].max(), 99)):.3g} times as large, so they "
            "will be found badly. Fit the index again, on rows of both kinds.",
            DriftWarning,
        )
