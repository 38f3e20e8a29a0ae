"""Checks that the rows and codes of a warm start mean what they meant to the previous model."""

import numpy as np

from mgbo_hash.features.landmarks import are_covered
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.encoding import HashFunction, encode
from mgbo_hash.hashers.records import Inputs
from mgbo_hash.optimize.result import signs

# Unrelated codes agree on half of their bits, and a sound warm start on 0.87 or more.
MIN_BIT_AGREEMENT = 0.75
# Enough rows to measure that agreement.
AGREEMENT_ROWS = 512


def check_code_space(inputs: Inputs, hash_function: HashFunction, rng: np.random.Generator) -> None:
    """Refuse a hash function whose codes are unlike the previous model's."""
    rows = random_rows(len(inputs.scaled), AGREEMENT_ROWS, rng)
    old_codes = signs(inputs.old_values(rows))
    codes = encode(inputs.scaled.subset(rows), hash_function, old_codes.shape[1], as_codes=True)
    agreement = np.mean(codes == old_codes)
    if agreement < MIN_BIT_AGREEMENT:
        raise ValueError(
            "warm_start cannot keep the code space: under these settings only "
            f"{agreement:.0%} of the bits agree with the old model's. Keep its affinity, "
            "diffusion and hash_function, or set warm_start=False."
        )


def check_rows_are_covered(inputs: Inputs) -> None:
    """Refuse rows that cannot stand for the previous model's. The new model would forget those."""
    if not has_the_old_features(inputs):
        raise ValueError(
            "warm_start learns afresh, and these rows leave out many of the kinds of row that the "
            "model was fitted to, so queries would no longer find their stored codes. Include a "
            "sample of the old rows. If an earlier step of a Pipeline was fitted again, wrap that "
            "step in sklearn.frozen.FrozenEstimator. Or set warm_start=False, and encode afresh."
        )


def has_the_old_features(inputs: Inputs) -> bool:
    """Whether the rows lie where the previous model's did. With labels, they need not."""
    previous = inputs.previous
    if inputs.scaled.X.shape[1] != previous.n_features_in_:
        return False
    landmarks = previous.landmarks_
    return landmarks is None or are_covered(landmarks, inputs.as_before())
