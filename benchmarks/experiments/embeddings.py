"""Recall of true neighbours at a given number of bytes, beside faiss; and what the solver buys."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.baselines.common import sign
from benchmarks.baselines.quantizers import (
    Decoded,
    FaissITQ,
    Hamming,
    Quantizer,
    Signs,
    exact_neighbors,
    recall,
)
from benchmarks.baselines.relaxed import itq_rotation
from benchmarks.data import Split
from benchmarks.harness import Options, Row, listing, median_seconds, pivot, progress, timed
from benchmarks.harness.scoring import style, violations
from mgbo_hash import ReconstructiveHashing, SpectralHashing
from mgbo_hash.estimators import base
from mgbo_hash.optimize import LowRank, Result, solve

OURS, LINEAR = "ReconstructiveHashing", "SpectralHashing, linear"
NOISE, ITQ = "from noise", "from ITQ"
# The bits of code that each method runs at. 248 and 376 leave a byte for our norm.
CELLS = {
    "WordNet": {
        OURS: (64, 128, 248, 256, 376, 384),
        "faiss OPQ": (128, 256, 384),
        "faiss PQ": (128, 256, 384),
        "faiss RQ": (64, 128),
        "faiss RaBitQ": (384,),
        LINEAR: (128, 384),
        "faiss ITQ": (128, 384),
        "plain signs": (384,),
        NOISE: (256,),
        ITQ: (256,),
    },
    "BANKING77": {
        OURS: (128, 248, 256),
        "faiss OPQ": (128, 256),
        "faiss PQ": (128, 256),
        "faiss RQ": (128,),
        "faiss RaBitQ": (384,),
        LINEAR: (128,),
        "faiss ITQ": (128,),
        "plain signs": (384,),
        NOISE: (256,),
        ITQ: (256,),
    },
    "MNIST": dict.fromkeys([OURS, "faiss OPQ", "faiss PQ", LINEAR, "faiss ITQ"], (128,)),
}
MNIST_ROWS = 22_000
# Fits see the first two thirds of the database, up to what faiss would sample from it anyway.
TRAINING_FRACTION, TRAINING_ROWS = 2 / 3, 65_536
K, CANDIDATES = 10, 50


def stand_in(kind: str, objective: LowRank, n: int, r: int, **settings: Any) -> Result:
    """Training codes from noise or from ITQ, in place of the solver's."""
    rng = settings["random_state"]
    V = objective.F[:, :r]  # F's columns are principal components, the largest first.
    codes = sign(rng.standard_normal((n, r)) if kind == NOISE else V @ itq_rotation(V, rng))
    result = solve(objective, n, r, **settings | {"repair": False, "tol": 1e9})
    return replace(result, codes=codes.astype(np.int8), objective=objective(codes / n**0.5)[0])


def make(method: str, bits: int, seed: int) -> Any:
    if method in (OURS, NOISE, ITQ):
        return Decoded(ReconstructiveHashing(bits, random_state=seed))
    if method == LINEAR:
        return Hamming(SpectralHashing(bits, affinity="linear", random_state=seed))
    if method in ("faiss ITQ", "plain signs"):
        return Hamming(FaissITQ(bits, seed) if method == "faiss ITQ" else Signs())
    return Quantizer(method.split()[1], bits, seed)


def run_cell(data: Split, method: str, bits: int, seed: int) -> Row:
    n_training = min(int(TRAINING_FRACTION * len(data.X)), TRAINING_ROWS)
    model = make(method, bits, seed)
    with mock.patch.object(
        base, "solve", partial(stand_in, method) if method in (NOISE, ITQ) else solve
    ):
        row = {"fit": timed(model.fit, data.X[:n_training])[1]}
    row |= {"encode": timed(model.encode, data.X)[1], "bytes": model.n_bytes}
    for name, first in [("recall", 0), ("unseen", n_training)]:
        truth = exact_neighbors(data.X_query, data.X[first:], K)
        rankings = model.rankings(data.X_query, CANDIDATES, first)
        row[name] = max(recall(found[:, :K], truth) for found in rankings)
        # Exact re-ranking returns every true neighbour that is in the list.
        row[f"{name}_reranked"] = max(recall(found, truth) for found in rankings)
    if isinstance(model, Decoded):
        hasher, planes = model.hasher, np.ones((data.X.shape[1], bits), np.float32)
        row |= violations(hasher.training_codes_) | {"objective": hasher.objective_}
        if (method, bits) == (OURS, 256):
            product = partial(
                np.matmul, data.X, planes, out=np.empty((len(data.X), bits), np.float32)
            )
            row["products"] = median_seconds(partial(hasher.transform, data.X), 1) / median_seconds(
                product
            )
    return row


def measure(options: Options) -> Iterator[Row]:
    for seed in progress(options.seeds):
        for name, methods in CELLS.items():
            data = options.split(name, seed, MNIST_ROWS if name == "MNIST" else None)
            for method, lengths in progress(methods.items()):
                for bits in lengths[:1] if options.quick else lengths:
                    cell = {"data": name, "method": method, "bits": bits, "seed": seed}
                    yield cell | run_cell(data, method, bits, seed)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    is_ablation = frame.method.isin([NOISE, ITQ])
    methods, wordnet = frame[~is_ablation], frame[~is_ablation & (frame.data == "WordNet")]
    draw(methods, figures / "embeddings.png")
    columns = {
        "bytes": "{bytes:.3g}",
        "recall": "{recall:.3f} ± {recall_sd:.3f}",
        "unseen rows": "{unseen:.3f} ± {unseen_sd:.3f}",
        "re-ranked": "{recall_reranked:.3f}",
        "fit, s": "{fit:.1f}",
        "encode, s": "{encode:.1f}",
    }
    tables = {
        f"embeddings, {name}": listing(rows, ["method", "bits"], columns)
        for name, rows in methods.groupby("data", sort=False)
    }
    starts = frame[is_ablation | ((frame.method == OURS) & (frame.bits == 256))]
    starts = starts.assign(codes=starts.method.replace(OURS, "from MGBO"))
    cell = "{recall:.3f} ± {recall_sd:.3f}; {objective:.3f}; {orthogonality:,.0f}"
    equal = wordnet[wordnet.bytes.isin([32, 48])]
    return tables | {
        "embeddings ablation": pivot(starts, "codes", "data", cell),
        "equal bytes": pivot(equal, "method", "bytes", "{recall:.3f} / {recall_reranked:.3f}"),
    }


def draw(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), CELLS, strict=False):
        for number, (method, rows) in enumerate(
            frame[frame.data == name].groupby("method", sort=False)
        ):
            means = rows.groupby("bits")[["bytes", "recall"]].mean()
            ax.plot(means.bytes, means.recall, label=method, **style(number))
        ax.set(title=name, xlabel="Bytes a row", ylabel="Recall@10")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
