"""Checks that the labels of a warm start mean what they meant to the previous model."""

from typing import Any

import numpy as np

from mgbo_hash._support.checks import warn
from mgbo_hash._support.class_names import near_match, places_among, plain_values
from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.labels.centers import class_centers
from mgbo_hash.encoders.stored.hash_functions import encode
from mgbo_hash.estimators.records import Inputs
from mgbo_hash.features.landmarks import are_unlike
from mgbo_hash.features.nearest import largest_products
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.optimize.result import signs

# Enough rows to find the class in which the old model puts each class of y.
SAMPLE_ROWS = 8192
# Rows of new classes lie somewhat further from the old landmarks. Other features lie much further.
OTHER_FEATURES_FACTOR = 1.5
# The old model may put a class of fewer rows than this in another class by chance.
MIN_MOVED_ROWS = 20
# It does not do that by chance to this fraction of all classes.
MIN_MOVED_CLASSES = 0.25


def match_classes(inputs: Inputs) -> np.ndarray:
    """The place of each class of y among the previous model's, or -1. Doubts are warnings."""
    keys = inputs.labels.keys()
    old_keys = plain_values(inputs.previous.classes_)
    old_places = places_among(keys, old_keys)
    is_known = old_places >= 0
    is_matrix = inputs.labels.classes is None
    if is_matrix and not is_known.any() and _are_numbers(keys) != _are_numbers(old_keys):
        raise ValueError(
            f"warm_start cannot match the columns of y, {keys[:5]}, to the model's classes, "
            f"{old_keys[:5]}: one side has names, and the other only positions. Pass y as it "
            "was passed before, as a table or as an array."
        )

    near = near_match([keys[place] for place in np.flatnonzero(~is_known)], old_keys)
    if near is not None:
        warn(f"y holds {near[0]!r}, which is taken as a new class beside the model's {near[1]!r}.")
    absent = [old_keys[place] for place in np.setdiff1d(np.arange(len(old_keys)), old_places)]
    if absent:
        warn(
            f"y has no rows of {len(absent)} of the model's classes, such as {absent[:10]}. A warm "
            "start keeps their codes, but learns afresh, so queries of those classes will no "
            "longer find them. Include rows of every class."
        )
    moved = _moved_class(inputs, old_places)
    if moved is not None:
        place, old_place = moved
        warn(
            f"The old model puts these rows in other classes than y does: its class "
            f"{old_keys[old_place]!r} is now {keys[place]!r}. If the labels were numbered afresh, "
            "as by a LabelEncoder that was fitted again, the stored codes will not match. Keep "
            "each class's label."
        )
    return old_places


def _are_numbers(keys: list[Any]) -> bool:
    return all(isinstance(key, int) for key in keys)


def _moved_class(inputs: Inputs, old_places: np.ndarray) -> tuple[int, int] | None:
    """A known class of y, and another old class, whose codes are each other's nearest; or None."""
    if not _has_the_old_features(inputs):
        return None
    previous = inputs.previous
    rows = random_rows(len(inputs.scaled), SAMPLE_ROWS, np.random.default_rng(0))
    labels = inputs.labels.indicator[rows]
    old_codes = previous.class_codes_.astype(np.float32)
    scaled = inputs.as_before().subset(rows)
    codes = encode(scaled, previous.hash_function_, old_codes.shape[1], as_codes=True)
    mean_codes = class_centers(codes, labels).astype(np.float32)

    found, with_nearest = largest_products(mean_codes, old_codes, 1)
    nearest_old = found[:, 0]
    nearest_new = largest_products(old_codes, mean_codes, 1)[0][:, 0]
    is_mutual = nearest_new[nearest_old] == np.arange(len(mean_codes))
    # What y says of a row is the blend of its classes' old codes, which may be near to another's.
    is_known = old_places >= 0
    expected = signs(labels @ (previous.prototypes_[old_places] * is_known[:, None]))
    agreements = np.sum(codes * expected, axis=1, keepdims=True, dtype=np.float32)
    with_own = class_centers(agreements, labels)[:, 0]
    is_moved = is_known & is_mutual & (with_nearest[:, 0] > with_own + 1)

    sizes = class_sizes(labels) * is_moved
    have_many_moved = is_moved.mean() >= MIN_MOVED_CLASSES and sizes.sum() >= 2 * MIN_MOVED_ROWS
    if sizes.max() < MIN_MOVED_ROWS and not have_many_moved:
        return None
    largest = int(sizes.argmax())
    return largest, int(nearest_old[largest])


def _has_the_old_features(inputs: Inputs) -> bool:
    """With labels, a warm start may bring other features. The old model cannot read those."""
    previous = inputs.previous
    if inputs.scaled.X.shape[1] != previous.n_features_in_:
        return False
    landmarks = getattr(previous, "landmarks_", None)  # Format 3 kept none.
    return landmarks is None or not are_unlike(landmarks, inputs.as_before(), OTHER_FEATURES_FACTOR)
