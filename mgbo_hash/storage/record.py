"""The record: a model as its kind, its format version, its parameters and its attributes.

In the attributes, each of our own objects is a dict of its kind and its fields, and so holds only
arrays and plain values. The kinds, the names of the fields, and what is computed from them are the
stored format. The classes' own names and modules are not.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mgbo_hash._support.alignment import RowLabels
from mgbo_hash._support.fitted import FORMAT_VERSION, FittedModel, is_fitted_name
from mgbo_hash.codes.groups import Groups
from mgbo_hash.features.frame import Frame
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.scaling import Scaler
from mgbo_hash.hashers.anchors.graph import AnchorHash
from mgbo_hash.hashers.continuity import Landmarks
from mgbo_hash.hashers.estimator import EstimatorHash
from mgbo_hash.hashers.graph.nodes import LinkHash
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.orthogonal import BinaryOrthogonalHashing
from mgbo_hash.hashers.rbf import RBFHash
from mgbo_hash.hashers.reconstructive.decoder import Decoder
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing
from mgbo_hash.hashers.reconstructive.pursuit import PursuitHash
from mgbo_hash.hashers.reconstructive.transform import TransformHash
from mgbo_hash.hashers.spectral import SpectralHashing
from mgbo_hash.hashers.supervised import SupervisedDiscreteHashing
from mgbo_hash.metrics.constraints import Violation
from mgbo_hash.neighbors.compressed.cells import Cells
from mgbo_hash.neighbors.compressed.centroids import CodedCentroids
from mgbo_hash.neighbors.compressed.distance import Quantizer
from mgbo_hash.neighbors.compressed.index import CompressedNeighbors
from mgbo_hash.neighbors.compressed.lists import InvertedLists, Segment
from mgbo_hash.neighbors.compressed.model import Baseline, Model
from mgbo_hash.neighbors.compressed.state import CompressedState
from mgbo_hash.neighbors.hamming.index import HammingNeighbors
from mgbo_hash.neighbors.hamming.state import HammingState
from mgbo_hash.neighbors.neighbors_transformer import NeighborsTransformer
from mgbo_hash.neighbors.state import AppendOnlyArray, LiveRows

Record = dict[str, Any]

MODELS: dict[str, type[FittedModel]] = {
    model.__name__: model
    for model in (
        BinaryOrthogonalHashing,
        CompressedNeighbors,
        HammingNeighbors,
        NeighborsTransformer,
        ReconstructiveHashing,
        SpectralHashing,
        SupervisedDiscreteHashing,
    )
}
# A part's fields are the arguments of its class, but for keyword-only ones, which are caches.
PARTS: dict[str, type] = {
    "anchor_hash": AnchorHash,
    "baseline": Baseline,
    "cells": Cells,
    "coded_centroids": CodedCentroids,
    "compressed_index": CompressedState,
    "decoder": Decoder,
    "estimator_hash": EstimatorHash,
    "frame": Frame,
    "groups": Groups,
    "hamming_index": HammingState,
    "inverted_lists": InvertedLists,
    "landmarks": Landmarks,
    "linear_hash": LinearHash,
    "link_hash": LinkHash,
    "live_rows": LiveRows,
    "model": Model,
    "pursuit_hash": PursuitHash,
    "quantizer": Quantizer,
    "rbf_hash": RBFHash,
    "reduction": Reduction,
    "row_labels": RowLabels,
    "rows": AppendOnlyArray,
    "scaler": Scaler,
    "segment": Segment,
    "transform_hash": TransformHash,
    "violation": Violation,
}
KINDS: dict[type, str] = {part: kind for kind, part in PARTS.items()}
# Reading a signature afresh would be a fifth of the time to open a file.
_signature: Callable[[type], inspect.Signature] = cache(inspect.signature)


def to_record(model: FittedModel) -> Record:
    """The record of a model. It shares the model's arrays, and any estimators that those hold."""
    attributes = vars(model).copy()
    names = _signature(type(model)).parameters
    return {
        "kind": type(model).__name__,
        # Under this name, releases before 2.0.0 find it too, and ask for an upgrade.
        "format_version_": attributes.pop("format_version_", FORMAT_VERSION),
        "params": {name: attributes.pop(name) for name in names if name in attributes},
        "attributes": {
            name: _taken_apart(value) if is_fitted_name(name) else value
            for name, value in attributes.items()
        },
    }


def restore(model: FittedModel, record: Record) -> None:
    """Fill a blank model from its record. A parameter that the record lacks gets its default."""
    check_version(record["format_version_"])
    parameters = _signature(type(model)).parameters.values()
    defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
    attributes = {
        name: assembled(value) if is_fitted_name(name) else value
        for name, value in record["attributes"].items()
    }
    if any(is_fitted_name(name) for name in attributes):
        attributes["format_version_"] = FORMAT_VERSION
    model.__dict__.update(defaults | record["params"] | attributes)


def check_version(version: int) -> None:
    """Refuse the format of a later release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was stored in format version {version}, which is newer than version "
            f"{FORMAT_VERSION} that this release reads. Upgrade mgbo-hash."
        )


def _taken_apart(value: Any) -> Any:
    if type(value) in KINDS:
        arguments = _signature(type(value)).parameters.values()
        names = [one.name for one in arguments if one.kind != one.KEYWORD_ONLY]
        fields = {name: _taken_apart(getattr(value, name)) for name in names}
        return {"kind": KINDS[type(value)], **fields}
    if type(value) in (list, tuple):
        return type(value)(map(_taken_apart, value))
    if type(value) is dict:
        return {name: _taken_apart(item) for name, item in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype == np.int8 and value.ndim == 2 and (np.abs(value) == 1).all():
        return {"kind": "signs", "packed": np.packbits(value > 0, axis=1), "width": value.shape[1]}
    return np.asarray(value)  # skops would write a memory map that it cannot read.


def assembled(value: Any) -> Any:
    """The object that a part of a record stands for."""
    if type(value) in (list, tuple):
        return type(value)(map(assembled, value))
    if type(value) is not dict:
        return np.asarray(value) if isinstance(value, np.memmap) else value
    fields = {name: assembled(item) for name, item in value.items()}
    kind = fields.pop("kind", None)
    if kind == "signs":
        bits = np.unpackbits(fields["packed"], axis=1)[:, : fields["width"]]
        return bits.view(np.int8) * 2 - 1
    return fields if kind is None else PARTS[kind](**fields)
