"""Formats 1 to 4, which are converted as they load. Only this module knows their names and fields.

Those formats were pickles of the classes of their day. Importing this module makes each of the old
names lead to a stand-in. The stand-in of an estimator turns into today's estimator as it is loaded.
"""

import inspect
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from mgbo_hash._support.fitted import FORMAT_VERSION
from mgbo_hash.features.landmarks import Landmarks
from mgbo_hash.metrics.constraints import Violation
from mgbo_hash.metrics.links import link_scorer
from mgbo_hash.metrics.scorers import RetrievalScorer, violation_scorer
from mgbo_hash.neighbors.compressed.state import CompressedState
from mgbo_hash.neighbors.hamming.state import HammingState
from mgbo_hash.neighbors.rows import ALL_ROWS, AppendOnlyArray, LiveRows
from mgbo_hash.quantization.model import Encoded, Model
from mgbo_hash.quantization.side import FIELDS, side_data
from mgbo_hash.storage.record import MODELS, Record, assembled, restore

Fields = dict[str, Any]

OLD_MODELS = [
    "estimators.compressed.CompressedNeighbors",
    "estimators.orthogonal.BinaryOrthogonalHashing",
    "estimators.reconstructive.ReconstructiveHashing",
    "estimators.spectral.SpectralHashing",
    "estimators.supervised.SupervisedDiscreteHashing",
    "hamming.neighbors.HammingNeighbors",
    "neighbors.transformer.NeighborsTransformer",
]
# Each with its kind in a record.
OLD_PARTS = {
    "decoding.decoder.Decoder": "decoder",
    "decoding.decoder.Frame": "frame",
    "decoding.ranker.Ranker": "ranker",
    "encoders.pursuit.PursuitHash": "pursuit_hash",
    "encoders.stored.links.LinkHash": "link_hash",
    "estimators.hash_functions.AnchorHash": "anchor_hash",
    "estimators.hash_functions.EstimatorHash": "estimator_hash",
    "estimators.hash_functions.LinearHash": "linear_hash",
    "estimators.hash_functions.RBFHash": "rbf_hash",
    "estimators.reduction.Reduction": "reduction",
    "estimators.scaling.Scaler": "scaler",
    "quantization.cells.CellRanker": "cell_ranker",
    "quantization.cells.CoarseQuantizer": "coarse",
}
# These are as they were, and must stay within reach under their old names.
UNCHANGED = {
    "metrics.constraints.Violation": Violation,
    "metrics.links.link_scorer": link_scorer,
    "metrics.scorers.RetrievalScorer": RetrievalScorer,
    "metrics.scorers.violation_scorer": violation_scorer,
}
# Old landmarks have one radius for all, so a sound warm start misses more. They count this much.
LANDMARK_WEIGHT = 0.5


class OldPart:
    """Stands in for a class inside a model. Loading gives it that class's fields."""

    kind: str


class OldModel:
    """Stands in for an estimator or an index."""

    def __setstate__(self, fields: Fields) -> None:
        kind = type(self).__name__
        self.__class__ = MODELS[kind]  # type: ignore[assignment]
        restore(self, _record(kind, fields))  # type: ignore[arg-type]


def _record(kind: str, old_fields: Fields) -> Record:
    fields = {name: _as_part_of_record(value) for name, value in old_fields.items()}
    version = fields.pop("format_version_", None)
    if kind == "CompressedNeighbors":
        fields.setdefault("n_cells", None)
    if version is not None and kind in CONVERSIONS:
        CONVERSIONS[kind](fields)
    names = inspect.signature(MODELS[kind]).parameters
    params = {name: fields.pop(name) for name in names if name in fields}
    return {"format_version_": FORMAT_VERSION, "params": params, "attributes": fields}


def _as_part_of_record(value: Any) -> Any:
    if not isinstance(value, OldPart):
        return value
    fields = {name: _as_part_of_record(item) for name, item in vars(value).items()}
    return {"kind": value.kind, **fields}


def _convert_landmarks(fields: Fields) -> None:
    """They came with format 3, and had the quartiles of the logs of all squared distances."""
    old = fields.setdefault("landmarks_", None)
    if old is not None:
        n_centers = len(old["centers"])
        shares = np.full(n_centers, LANDMARK_WEIGHT / n_centers)
        radii = np.full(n_centers, np.exp(old["quartiles"][2]))
        fields["landmarks_"] = Landmarks(old["centers"], shares, radii)


def _convert_transformer(fields: Fields) -> None:
    fields.setdefault("effort_", {})


def _convert_hamming_index(fields: Fields) -> None:
    if "words_" in fields:  # Format 1 kept the distinct codes, and the rows that had each of them.
        distinct = fields.pop("words_").T
        group_sizes = np.diff(fields.pop("starts_"))
        words = np.empty((fields.pop("n_samples_fit_"), distinct.shape[1]), distinct.dtype)
        words[fields.pop("members_")] = np.repeat(distinct, group_sizes, axis=0)
        fields.update(codes_=words, n_bytes_=fields.pop("used_bits_").shape[1], bit_names_=[])

    words = np.asarray(fields.pop("codes_"))
    fields["_state_"] = HammingState(
        live=_live_rows(fields, len(words)),
        labels=None,
        words=AppendOnlyArray(words),
        n_bits=fields.pop("n_bits_"),
        n_bytes=fields.pop("n_bytes_"),
        bit_names=fields.pop("bit_names_"),
    )


def _live_rows(fields: Fields, n_rows: int) -> LiveRows:
    return LiveRows(n_rows, np.asarray(fields.pop("live_", ALL_ROWS)))


def _convert_compressed_index(fields: Fields) -> None:
    codes = np.asarray(fields.pop("codes_"))
    side = side_data(**{name: fields.pop(f"{name}_", None) for name in FIELDS})
    fields["ranker_"] = assembled(fields["ranker_"])
    state = CompressedState.of(Model.restore(fields, len(codes)), Encoded(codes, side))
    fields["_state_"] = replace(state, live=_live_rows(fields, len(codes)))


CONVERSIONS = {
    "CompressedNeighbors": _convert_compressed_index,
    "HammingNeighbors": _convert_hamming_index,
    "NeighborsTransformer": _convert_transformer,
    "SpectralHashing": _convert_landmarks,
    "SupervisedDiscreteHashing": _convert_landmarks,
}


def register_old_names() -> None:
    """Make every name in an old pickle importable."""
    for name in OLD_MODELS:
        _register(name, type(name.rpartition(".")[2], (OldModel,), {}))
    for name, kind in OLD_PARTS.items():
        _register(name, type(name.rpartition(".")[2], (OldPart,), {"kind": kind}))
    for name, value in UNCHANGED.items():
        _register(name, value)


def _register(name: str, value: Any) -> None:
    *packages, attribute = name.split(".")
    module = "mgbo_hash"
    for package in packages:
        module += f".{package}"
        sys.modules.setdefault(module, ModuleType(module))
    setattr(sys.modules[module], attribute, value)
