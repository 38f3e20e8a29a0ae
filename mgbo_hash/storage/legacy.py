"""Formats 1 to 4, which are converted as they load. Only this module knows their names and fields.

Those formats were pickles of the classes of their day. Importing this module makes each of the old
names lead to a stand-in. The stand-in of an estimator turns into today's estimator as it is loaded.
"""

import inspect
import sys
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy import linalg

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.fitted import FORMAT_VERSION
from mgbo_hash.features.exact import row_lengths
from mgbo_hash.features.frame import Frame
from mgbo_hash.features.sampling import MAX_BLOCK_ROWS
from mgbo_hash.hashers.continuity import Landmarks
from mgbo_hash.hashers.reconstructive.decoder import Decoder
from mgbo_hash.metrics.constraints import Violation
from mgbo_hash.metrics.links import link_scorer
from mgbo_hash.metrics.scorers import RetrievalScorer, violation_scorer
from mgbo_hash.neighbors.compressed.cells import Cells, Residuals
from mgbo_hash.neighbors.compressed.centroids import NOT_CODED, ProbeCurve, code_centroids
from mgbo_hash.neighbors.compressed.distance import Quantizer
from mgbo_hash.neighbors.compressed.drift import WINDOWS, error_limits
from mgbo_hash.neighbors.compressed.model import Baseline, Model, packed_codes
from mgbo_hash.neighbors.compressed.state import CompressedState
from mgbo_hash.neighbors.compressed.training import private_copy
from mgbo_hash.neighbors.hamming.state import HammingState
from mgbo_hash.neighbors.state import ALL_ROWS, AppendOnlyArray, LiveRows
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
# Each with its kind in a record. Those of an index have none, and are converted below.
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
# A residual was ``knee * sinh(step * (norm - 1))`` long. A norm of 0 was a zero row under cosine.
NORM_STEP = 1 / 80
# Format 3 kept one number of probes, which was measured for this many neighbours.
FORMAT_3_NEIGHBORS = 40
# No index had measured its recall. Few models have less than this among a few rows.
ASSUMED_RECALL = 0.5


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


def _as_part_of_record(value: object) -> Any:
    if not isinstance(value, OldPart):
        return value
    fields = {name: _as_part_of_record(item) for name, item in vars(value).items()}
    if value.kind == "decoder":
        del fields["error"]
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
    """It had one of three models: flat, flat under inner product, or cells of residuals."""
    codes = np.asarray(fields.pop("codes_"))
    ranker = fields.pop("ranker_")
    norms = fields.pop("norms_")
    if ranker["kind"] == "ranker":
        quantizer, residuals = _from_flat(assembled(ranker["decoder"]), ranker["metric"], codes)
    else:
        quantizer, residuals = _from_cells(ranker, norms, fields)
        quantizer = quantizer.suited_to(codes[:MAX_BLOCK_ROWS])

    # A frozen hasher had a copy beside it, in case its owner fitted it again.
    hasher = fields.pop("hasher_")
    hasher = fields.pop("hasher_copy_", None) or private_copy(hasher)
    codes_residuals = ranker.get("codes_residuals", False)
    encode = partial(packed_codes, hasher)
    # Format 2 did not record how its decoder was made.
    likely_decoder_rows = None if hasattr(hasher, "inverse_transform") else len(codes)
    model = Model(
        hasher,
        quantizer,
        codes_residuals,
        probe_curve=_probe_curve(fields, len(codes)),
        coded_centroids=code_centroids(quantizer, encode) if codes_residuals else NOT_CODED,
        n_decoder_rows=fields.pop("n_decoder_rows_", likely_decoder_rows),
        baseline=_baseline(fields.pop("baseline_", None), quantizer.cells.frame),
    )
    lists = model.empty_lists()
    if len(codes):
        lists = lists.extended(quantizer.rows(codes, residuals))
    fields["_state_"] = CompressedState(_live_rows(fields, len(codes)), None, model, lists)


def _from_flat(decoder: Decoder, metric: str, codes: np.ndarray) -> tuple[Quantizer, Residuals]:
    """A row was ``center + offset``, with the offset at the radius if the decoder had one."""
    frame = decoder.frame
    if metric == "cosine" and np.array_equal(decoder.center, frame.zero):
        # Lengths from zero change no cosine. From the mean, a narrow cone loses no digits.
        mean = decoder.center + decoder.intercept
        decoder = replace(decoder, center=mean, intercept=0 * mean, radius=None)
    center = decoder.center
    if metric != "euclidean":  # The new frame measures from zero, and keeps the decoder's unit.
        center = center - frame.zero
        frame = replace(frame, origin=np.zeros(len(center)))
    if metric == "cosine":
        frame = replace(frame, exponent=int(np.ceil(np.log2(np.hypot(linalg.norm(center), 1)))))
    # A centroid is rounded. So the centre becomes the origin, unless that would fill sparse rows.
    if metric != "inner_product" and (frame.columns is None or decoder.radius is not None):
        frame = replace(frame, origin=frame.origin + np.ldexp(center, -frame.exponent))
        center = 0 * center
    cells = Cells.of(frame, metric, center[None])
    centroid = cells.centroids()[0]

    ones = np.ones(len(codes))
    only_cell = np.zeros(len(codes), np.intp)
    if metric != "inner_product":
        quantizer = Quantizer.of(cells, decoder.weights, decoder.intercept + (center - centroid))
        quantizer = replace(
            quantizer,
            has_float_shifts=metric == "cosine",  # Its gains may be far from 1, beyond the steps.
            keeps_lengths=False,
            radius=decoder.radius,
        )
        return quantizer, Residuals(only_cell, gains=ones, lengths=ones)

    quantizer = Quantizer.of(cells, decoder.weights, decoder.intercept)
    blocks = row_blocks(len(codes), MAX_BLOCK_ROWS) or [slice(0)]
    moments = [quantizer.moments(codes[block], only_cell[block]) for block in blocks]
    offset_lengths, with_centroid = np.hstack(moments)
    scales = decoder.scales(offset_lengths)
    along = with_centroid / cells.squares
    gains = center @ centroid / cells.squares + scales * along
    lengths = scales * np.sqrt(np.maximum(offset_lengths**2 - along * with_centroid, 0))
    return quantizer, Residuals(only_cell, gains, lengths)


def _from_cells(ranker: Fields, norms: np.ndarray, fields: Fields) -> tuple[Quantizer, Residuals]:
    """These rows had today's formula, with other forms of its terms."""
    coarse = ranker["coarse"]
    integers = np.asarray(coarse["integers"])
    steps = np.asarray(coarse["steps"])
    squares = row_lengths(integers * steps) ** 2
    cells = Cells(assembled(coarse["frame"]), coarse["metric"], integers, steps[:, 0], squares)
    residuals = Residuals(
        cells=fields.pop("cells_", np.zeros(len(norms), np.intp)),
        gains=fields.pop("gains_", norms > 0).astype(np.float64),
        lengths=coarse["knee"] * np.sinh(NORM_STEP * np.maximum(norms - 1.0, 0)),
    )
    return Quantizer.of(cells, *assembled([ranker["weights"], ranker["intercept"]])), residuals


def _probe_curve(fields: Fields, n_rows: int) -> ProbeCurve:
    n_cells = fields.pop("n_cells_", 1)
    n_probes = fields.pop("n_probes_", n_cells)
    fraction = FORMAT_3_NEIGHBORS / max(n_rows, 2 * FORMAT_3_NEIGHBORS)
    return np.asarray(fields.pop("probe_curve_", [[fraction, 1], [n_probes, n_cells]]), float)


def _baseline(old: Fields | None, frame: Frame) -> Baseline | None:
    """It had the means and deviations of the logs of squared errors, in X's units."""
    if old is None:
        return None
    usual = np.add(old["usual"], [2 * np.log(2) * frame.exponent, 0])
    limits = error_limits(usual, np.array(old["deviations"]))
    return Baseline(limits, np.full(len(WINDOWS), ASSUMED_RECALL))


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


def _register(name: str, value: object) -> None:
    *packages, attribute = name.split(".")
    module = "mgbo_hash"
    for package in packages:
        module += f".{package}"
        sys.modules.setdefault(module, ModuleType(module))
    setattr(sys.modules[module], attribute, value)
