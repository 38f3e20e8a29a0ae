"""The model of a `CompressedNeighbors`: its fit, and the coding of rows under it."""

import copy
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.frozen import FrozenEstimator

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import take_rows, widen
from mgbo_hash._support.progress import stage
from mgbo_hash.codes.packing import Codes
from mgbo_hash.features.rows import as_canonical_csr, polar_form
from mgbo_hash.features.sampling import block_rows, random_rows
from mgbo_hash.neighbors.rerank import paired_distances
from mgbo_hash.neighbors.scanners.lists import Rows
from mgbo_hash.quantization import clustering, drift
from mgbo_hash.quantization.cells import CellRanker
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.foreign import decoder_of
from mgbo_hash.quantization.ranker import Ranker
from mgbo_hash.quantization.scores import SideData

# Rows that a least-squares decoder is fitted to, and rows that a hasher is given at a time.
DECODER_ROWS, CHUNK_ROWS = 32_768, 16_384
# The form of a hasher's output, -1 or 0 for a bit that is off, is judged from this many rows.
FORM_ROWS = 64
# Cells are fitted without this fraction of the rows, at most this many, which then judge them.
HELD_OUT_FRACTION, HELD_OUT_ROWS = 0.05, 500
# Sparse rows of more columns than this make dense centroids and residuals too large.
MAX_SPARSE_COLUMNS = 8192
# A fit looks at no more rows than hold this many dense values, to judge errors and lengths.
SAMPLE_VALUES = 2**22


@dataclass(frozen=True)
class Coder:
    """A fitted hasher, and the ranker of its codes."""

    hasher: Any
    ranker: Ranker | CellRanker

    def encode(self, given: Any, X: Any, verbose: bool = False) -> tuple[np.ndarray, SideData]:
        """The packed codes and side data of checked rows X, which the hasher gets as ``given``."""
        chunks, parts = row_blocks(X.shape[0], CHUNK_ROWS), []
        with stage(
            "indexing", verbose or getattr(self.hasher, "verbose", False), len(chunks)
        ) as tick:
            for chunk in chunks:
                parts.append(self._encode(getattr(given, "iloc", given)[chunk], X[chunk]))
                tick()
        codes, sides = zip(*parts, strict=True)
        return np.concatenate(codes), {
            name: np.concatenate([one[name] for one in sides]) for name in sides[0]
        }

    def _encode(self, given: Any, X: Any) -> tuple[np.ndarray, SideData]:
        if isinstance(self.ranker, Ranker):
            return (codes := packed_codes(self.hasher, given)), {"norms_": self.ranker.norms(codes)}
        directions, side = clustering.split_rows(self.ranker.coarse, X, np.arange(X.shape[0]))
        if not self.ranker.codes_residuals:
            del side["cells_"]
        return packed_codes(self.hasher, directions if self.ranker.codes_residuals else given), side

    def list_rows(self, codes: np.ndarray, side: SideData) -> tuple[list[Rows], np.ndarray]:
        """Coded rows with their terms, and each cell's reach, as `InvertedLists.extended` wants."""
        terms = np.empty((2, len(codes)), np.float32)

        def fill(rows: slice) -> None:
            part = self.ranker.row_terms(
                codes[rows], {name: one[rows] for name, one in side.items()}
            )
            terms[:, rows] = np.clip(part, -1e37, 1e37)

        map_blocks(fill, row_blocks(len(codes), block_rows(self.ranker.weights)))
        cells = side.get("cells_", np.zeros(len(codes), np.uint8))
        return [
            Rows(codes, np.arange(len(codes), dtype=np.uint32), cells, *terms)
        ], self.ranker.reach(side)

    def errors(self, X: Any, codes: np.ndarray, side: SideData) -> np.ndarray:
        """The `drift.error_logs` of some rows, given their codes."""
        X, decoded = widen(X), self.ranker.decode(codes, side)
        if self.ranker.metric == "cosine":
            X, decoded = (polar_form(_floats(rows))[0] for rows in (X, decoded))
        zero = sparse.csr_array(X.shape) if sparse.issparse(X) else np.zeros(X.shape)
        return drift.error_logs(
            *(paired_distances(X, other, "euclidean") for other in (decoded, zero))
        )

    def baseline(
        self, given: Any, X: Any, rows: np.ndarray, n_trained: float
    ) -> dict[str, Any] | None:
        """The `drift.baseline` of some rows; ``n_trained`` is infinite if they were held out."""
        if len(rows) < drift.MIN_ROWS:
            return None
        codes, side = self._encode(take_rows(given, rows), X[rows])
        other = np.random.default_rng(0).permutation(len(rows))
        apart = self.errors(X[rows], codes[other], {name: one[other] for name, one in side.items()})
        logs = self.errors(X[rows], codes, side)
        return drift.baseline(logs, apart, len(self.ranker.weights) / n_trained)

    def equals(self, other: "Coder", *, takes_arrays: bool) -> bool:
        """Whether the stored arrays are equal, and the hashers' codes of some decoded rows."""
        if not _are_equal(self.ranker, other.ranker):
            return False
        if not takes_arrays:
            return True
        codes = np.packbits(
            np.random.default_rng(0).random((16, len(self.ranker.weights))) < 0.5, axis=1
        )
        side = {"norms_": np.full(16, 100), "gains_": np.ones(16)}
        rows = self.ranker.decode(codes, side)
        return np.array_equal(self._encode(rows, rows)[0], other._encode(rows, rows)[0])


def fit_flat(hasher: Any, given: Any, X: Any, y: Any, metric: str) -> dict[str, Any]:
    """The fitted attributes of a flat index's model, in which the hasher codes whole rows."""
    hasher, rng = hasher.fit(given, y), np.random.default_rng(0)
    rows = random_rows(X.shape[0], DECODER_ROWS, rng)
    decoder, codes, attributes = _fit_decoder(hasher, given, X, rows)
    sample = random_rows(
        X.shape[0], min(HELD_OUT_ROWS, SAMPLE_VALUES // decoder.weights.shape[1] + 8), rng
    )
    ranker: Ranker | CellRanker
    if metric == "inner_product":
        ranker = clustering.fit_mean_direction(X[sample], decoder)
    else:
        ranker = Ranker.fit(decoder, metric, codes)
    if _is_frozen(hasher) and decoder is not getattr(hasher, "decoder_", None):
        attributes["hasher_copy_"] = copy.deepcopy(hasher)  # To tell if it is fitted again.
    n_trained = min(X.shape[0], attributes["n_decoder_rows_"] or np.inf)
    if _is_frozen(hasher) and attributes["n_decoder_rows_"] is None:
        n_trained = len(getattr(hasher, "training_codes_", rows))
    baseline = Coder(hasher, ranker).baseline(given, X, sample, n_trained)
    return attributes | {"hasher_": hasher, "ranker_": ranker, "baseline_": baseline}


def fit_cells(
    hasher: Any,
    X: Any,
    y: Any,
    metric: str,
    n_cells: int | str,
    rng: np.random.Generator,
    verbose: bool,
) -> dict[str, Any]:
    """The same with cells, where the hasher codes the directions of the residuals."""
    if _is_frozen(hasher):
        raise ValueError(
            "With cells the hasher is fitted to residuals, which a frozen one cannot be. Pass it "
            "unfrozen, or set n_cells=None. To reuse a fitted index's model, copy it and call "
            "clear()."
        )
    if not suits_cells(X):
        raise ValueError(
            f"Cells have dense centroids, which {X.shape[1]:,} sparse columns make too large. Set "
            f"n_cells=None, or reduce X to {MAX_SPARSE_COLUMNS:,} columns or fewer, as "
            "TruncatedSVD does."
        )
    rows = rng.permutation(random_rows(X.shape[0], clustering.sample_size(n_cells, *X.shape), rng))
    n_held = min(max(int(HELD_OUT_FRACTION * len(rows)), 2 * drift.MIN_ROWS), HELD_OUT_ROWS)
    held_out, rows = map(np.sort, np.split(rows, [n_held if len(rows) >= 5 * n_held else 0]))
    with stage("cells", verbose):
        coarse = clustering.fit_coarse(X, rows, n_cells, metric, rng)
        directions, side = clustering.split_rows(coarse, X, rows)
    # The residual of a row that is alone in its cell is rounding error, and has no direction.
    is_useful = (
        coarse.lengths(side["norms_"]) > coarse.steps[side["cells_"], 0] * X.shape[1] ** 0.5 / 2
    )
    if 2 * np.count_nonzero(is_useful) < len(rows):
        directions[~is_useful] = polar_form(rng.standard_normal(directions[~is_useful].shape))[0]
        is_useful[:] = True
    directions = directions[is_useful]
    hasher.fit(directions, None if y is None else take_rows(y, rows[is_useful]))
    decoder, _, attributes = _fit_decoder(
        hasher, directions, directions, random_rows(len(directions), DECODER_ROWS, rng)
    )
    del directions
    ranker = clustering.ranker_of_residuals(coarse, decoder)
    n_probes = (
        clustering.enough_probes(ranker, X, held_out, rows, side)
        if len(held_out)
        else len(coarse.steps)
    )
    attributes |= {"n_cells_": len(coarse.steps), "n_probes_": n_probes}
    baseline = Coder(hasher, ranker).baseline(X, X, held_out, np.inf)
    return attributes | {"hasher_": hasher, "ranker_": ranker, "baseline_": baseline}


def suits_cells(X: Any) -> bool:
    """Whether dense centroids of these rows are affordable."""
    return not sparse.issparse(X) or X.shape[1] <= MAX_SPARSE_COLUMNS


def packed_codes(hasher: Any, X: Any) -> np.ndarray:
    """The hasher's codes of some rows."""
    return Codes.read(hasher.transform(X), "The output of the hasher's transform").packed


def _fit_decoder(
    hasher: Any, given: Any, X: Any, rows: np.ndarray
) -> tuple[Decoder, np.ndarray, dict[str, Any]]:
    """The decoder, the codes of these rows, and how many of them least squares had, if it ran."""
    chunks = row_blocks(len(rows), CHUNK_ROWS // 4)
    codes = np.concatenate(
        [packed_codes(hasher, take_rows(given, rows[chunk])) for chunk in chunks]
    )
    output = hasher.transform(getattr(given, "iloc", given)[:FORM_ROWS])
    with serial_blas:
        decoder, is_regressed = decoder_of(hasher, X, rows, codes, output)
    return decoder, codes, {"n_decoder_rows_": len(rows) if is_regressed else None}


def _is_frozen(hasher: Any) -> bool:
    return any(isinstance(one, FrozenEstimator) for one in (hasher, *hasher.get_params().values()))


def _floats(rows: Any) -> Any:
    return as_canonical_csr(rows) if sparse.issparse(rows) else rows.astype(np.float64)


def _are_equal(first: Any, second: Any) -> bool:
    if not is_dataclass(first):
        return np.array_equal(first, second)
    pairs = ((getattr(first, one.name), getattr(second, one.name)) for one in fields(first))
    return type(first) is type(second) and all(_are_equal(*pair) for pair in pairs)
