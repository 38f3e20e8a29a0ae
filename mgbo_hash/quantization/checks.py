"""Warnings that a decoder will serve some rows badly."""

from typing import Any

import numpy as np

from mgbo_hash._support.checks import warn
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.exact import row_lengths
from mgbo_hash.quantization.fitting import is_on_sphere
from mgbo_hash.quantization.foreign import ROWS_PER_BIT

# In a frame's units, the training rows reach about 1 from their centre. A row this near to zero
# loses its direction in the decoder's error, and one this far from the centre is clipped.
SHORT, FAR = 1 / 8, 4.0
# Such rows are worth a warning if they are more than this fraction.
FRACTION = 0.25


def check_lengths(
    hasher: Any, decoder: Decoder, metric: str, X: Any, category: type[Warning]
) -> bool:
    """Say whether the decoder suits the lengths of a sample of X, and warn if not."""
    is_own = isinstance(getattr(hasher, "decoder_", None), Decoder)
    is_euclidean = is_own and not hasher.scaler_.cosine
    if not is_euclidean and (metric == "cosine" or decoder.radius is None):
        return True
    rows, message = decoder.frame.enter(X[:: X.shape[0] // block_rows(decoder.weights) + 1]), ""
    if metric == "cosine":
        lengths = row_lengths(rows - decoder.frame.zero)
        if np.mean((lengths > 0) & (lengths < SHORT)) > FRACTION:
            message = (
                "Many of these rows are far shorter than the hasher's longer training rows, so "
                "their codes lose their directions. Give the hasher metric='cosine' too."
            )
    elif decoder.radius is None and np.mean(row_lengths(rows) > FAR) > FRACTION:
        message = (
            "Many of these rows lie far outside the hasher's training rows, so their "
            "distances will be wrong. Fit the index again, on rows like these."
        )
    elif decoder.radius is not None and not is_on_sphere(rows, decoder.center, decoder.radius):
        message = (
            "The hasher decodes all rows to one length, but these rows have others, so their "
            "distances will be wrong. Give the index metric='cosine', or fit it again, on rows "
            "like these and with a hasher that is not cosine."
        )
    if message:
        warn(message, category)
    return not message


def check_decoder_rows(n_bits: int, n_rows: int | None) -> bool:
    """Say whether a decoder that was regressed on ``n_rows`` can serve others, and warn if not."""
    if is_poor := n_rows is not None and n_rows < ROWS_PER_BIT * n_bits:
        warn(
            f"The decoder was fitted to the first rows that were indexed, at most {n_rows}. That "
            f"is too few for {n_bits} bits, so later rows will be found badly. Call fit on "
            "thousands."
        )
    return not is_poor
