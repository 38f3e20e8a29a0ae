"""A warm start with labels: known classes keep their codes, and new ones get codes of their own."""

from typing import Any

import numpy as np

from mgbo_hash._support.class_names import near_match, places_among, plain_values
from mgbo_hash._support.labels import class_sizes
from mgbo_hash.codes.placement import distant_codes
from mgbo_hash.features.nearest import largest_products
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.continuity import has_the_old_features
from mgbo_hash.hashers.encoding import encode
from mgbo_hash.hashers.labels.centers import class_centers
from mgbo_hash.hashers.labels.detail import Description
from mgbo_hash.hashers.labels.training import Codebook, TrainingSet
from mgbo_hash.hashers.linear.hyperplanes import PART_ROWS
from mgbo_hash.hashers.linear.ridge import plain_ridge
from mgbo_hash.hashers.records import Inputs
from mgbo_hash.optimize.result import signs

# Enough rows to find the class in which the old model puts each class of y.
SAMPLE_ROWS = 8192
# The old model may put a class of fewer rows than this in another class by chance.
MIN_MOVED_ROWS = 20
# It does not do that by chance to this fraction of all classes.
MIN_MOVED_CLASSES = 0.25


def continued_codebook(
    inputs: Inputs,
    old_places: np.ndarray,
    data: TrainingSet,
    description: Description | None,
    rng: np.random.Generator,
) -> Codebook:
    """A codebook in the previous model's code space. The solver's codes do not shape it.

    ``old_places`` are those of `match_classes`.
    """
    old_prototypes = inputs.previous.prototypes_
    is_new = old_places < 0
    new_codes = distant_codes(old_prototypes, int(is_new.sum()), rng)
    prototypes = old_prototypes[old_places].astype(np.float32)
    prototypes[is_new] = new_codes * max(np.abs(old_prototypes).mean(), 1e-6)
    if description is None:
        return Codebook(prototypes)

    # The new planes give each row the values that the old planes gave it.
    old = inputs.previous.hash_function_
    rows = random_rows(len(data.rows), PART_ROWS, rng)
    old_points = old.reduction(inputs.as_before().take(rows))
    old_values = old.own_planes(old.own(old_points))
    planes = plain_ridge(description.own(data.points[rows]).astype(np.float32), old_values)
    return Codebook(prototypes, description.own, planes)


def match_classes(inputs: Inputs) -> np.ndarray:
    """The place of each class of y among the previous model's, or -1 for a new class."""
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

    _check_no_class_is_absent(keys, old_keys)
    moved = _moved_class(inputs, old_places)
    if moved is not None:
        place, old_place = moved
        raise ValueError(
            f"The old model puts these rows in other classes than y does: its class "
            f"{old_keys[old_place]!r} is now {keys[place]!r}, so the stored codes would not match. "
            "Keep each class's label, which a LabelEncoder that is fitted again may not do. If it "
            "is the features that have changed, say so by appending a column of zeros to X."
        )
    return old_places


def _check_no_class_is_absent(keys: list[Any], old_keys: list[Any]) -> None:
    absent = [old_keys[place] for place in np.flatnonzero(places_among(old_keys, keys) < 0)]
    near = near_match(absent, keys)
    if near is not None:
        raise ValueError(
            f"warm_start finds {near[1]!r} in y in place of the model's class {near[0]!r}. Keep "
            "the type and the spelling of each label."
        )
    if absent:
        raise ValueError(
            f"y has no rows of {len(absent)} of the model's classes, such as {absent[:10]}. A warm "
            "start learns afresh, so queries of those classes would no longer find their stored "
            "codes. Include rows of every class, or set warm_start=False and encode afresh."
        )


def _are_numbers(keys: list[Any]) -> bool:
    return all(isinstance(key, int) for key in keys)


def _moved_class(inputs: Inputs, old_places: np.ndarray) -> tuple[int, int] | None:
    """A known class of y, and another old class, whose codes are each other's nearest; or None."""
    if not has_the_old_features(inputs):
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
