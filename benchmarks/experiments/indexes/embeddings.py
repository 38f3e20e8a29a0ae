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
from benchmarks.harness import Options, Row, listing, pivot, progress, timed
from benchmarks.harness.scoring import style, violations
from mgbo_hash import ReconstructiveHashing, SpectralHashing
from mgbo_hash.estimators import base
from mgbo_hash.optimize import LowRank, Result, solve

OURS, FLAT, LINEAR = "cells", "flat", "SpectralHashing, linear"
NOISE, ITQ = "from noise", "from ITQ"
# The bits of code that each method runs at. Ours and faiss's IVF leave room for their side data.
EMBEDDINGS = {
    OURS: (40, 104, 232),
    FLAT: (56, 120, 248),
    "faiss RQ": (64, 128, 256),
    "faiss IVF + OPQ": (112,),
    "faiss OPQ": (128, 256),
    "faiss PQ": (128, 256),
    "faiss RaBitQ": (384,),
    LINEAR: (128,),
    "faiss ITQ": (128,),
    "plain signs": (384,),
    NOISE: (104,),
    ITQ: (104,),
}
CELLS = {
    "WordNet": EMBEDDINGS,
    "BANKING77": EMBEDDINGS | {OURS: (104, 232), FLAT: (120,), "faiss RQ": (128,)},
    "MNIST": {OURS: (104,), FLAT: (96,), "faiss OPQ": (128,), "faiss PQ": (128,)},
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
    if method in (OURS, FLAT, NOISE, ITQ):
        return Decoded(
            ReconstructiveHashing(bits, random_state=seed), None if method == FLAT else "auto"
        )
    if method == LINEAR:
        return Hamming(SpectralHashing(bits, affinity="linear", random_state=seed))
    if method in ("faiss ITQ", "plain signs"):
        return Hamming(FaissITQ(bits, seed) if method == "faiss ITQ" else Signs())
    return Quantizer(method.split()[1], bits, seed)


def run_cell(data: Split, method: str, bits: int, seed: int) -> Iterator[Row]:
    n_training = min(int(TRAINING_FRACTION * len(data.X)), TRAINING_ROWS)
    model = make(method, bits, seed)
    with mock.patch.object(
        base, "solve", partial(stand_in, method) if method in (NOISE, ITQ) else solve
    ):
        row = {"fit": timed(model.fit, data.X[:n_training])[1]}
    row |= {"encode": timed(model.encode, data.X)[1], "bytes": model.n_bytes}
    row["model"] = getattr(model, "model_bytes", np.nan) / 1e6
    for name, first in [("recall", 0), ("unseen", n_training)]:
        truth = exact_neighbors(data.X_query, data.X[first:], K)
        rankings = model.rankings(data.X_query, CANDIDATES, first)
        row[name] = max(recall(found[:, :K], truth) for found in rankings)
        # Exact re-ranking returns every true neighbour that is in the list.
        row[f"{name}_reranked"] = max(recall(found, truth) for found in rankings)
    if isinstance(model, Decoded):
        hasher = model.index.hasher_
        row |= violations(hasher.training_codes_) | {"objective": hasher.objective_}
    yield row


def measure(options: Options) -> Iterator[Row]:
    for seed in progress(options.seeds):
        for name, methods in CELLS.items():
            data = options.split(name, seed, MNIST_ROWS if name == "MNIST" else None)
            for method, lengths in progress(methods.items()):
                for bits in lengths[:1] if options.quick else lengths:
                    cell = {"data": name, "method": method, "bits": bits, "seed": seed}
                    yield from options.rows(cell, partial(run_cell, data, method, bits, seed))


def codebook_megabytes(row: Row) -> float:
    """The float32 rotation and codebooks of those of faiss's models whose size is plain."""
    width = 784 if row["data"] == "MNIST" else 384
    rows = {"faiss PQ": 256, "faiss OPQ": 256 + width, "faiss RaBitQ": width}
    return 4e-6 * width * rows.get(row["method"], np.nan)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    is_ablation = frame.method.isin([NOISE, ITQ])
    frame["model"] = frame.model.fillna(frame.apply(codebook_megabytes, axis=1))
    methods = frame[~is_ablation].astype({"bytes": int})
    draw(methods, figures / "embeddings.png")
    columns = {
        "recall@10": "{unseen:.3f}",
        "re-ranked": "{unseen_reranked:.3f}",
        "with the training rows": "{recall:.3f}",
        "model, MB": "{model:.1f}",
        "fit, s": "{fit:.0f}",
        "encode, s": "{encode:.1f}",
    }
    tables = {
        f"embeddings, {name}": listing(
            rows.sort_values("bytes", kind="stable"), ["bytes", "method"], columns
        )
        for name, rows in methods.groupby("data", sort=False)
    }
    starts = frame[
        frame.method.isin([OURS, NOISE, ITQ]) & (frame.bits == 104) & (frame.data != "MNIST")
    ]
    starts = starts.assign(codes=starts.method.replace(OURS, "from MGBO"))
    columns = {
        "recall@10": "{unseen:.3f}",
        "objective": "{objective:.3f}",
        "orthogonality": "{orthogonality:,.0f}",
    }
    equal = methods[(methods.data == "WordNet") & methods.method.isin(list(EMBEDDINGS)[:6])]
    return tables | {
        "embeddings ablation": listing(starts, ["data", "codes"], columns),
        "equal bytes": pivot(equal, "method", "bytes", "{unseen:.3f}"),
    }


def draw(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), CELLS, strict=False):
        for number, (method, rows) in enumerate(
            frame[frame.data == name].groupby("method", sort=False)
        ):
            means = rows.groupby("bits")[["bytes", "unseen"]].mean()
            ax.plot(means.bytes, means.unseen, label=method, **style(number))
        ax.set(title=name, xlabel="Bytes a row", ylabel="Recall@10 among unseen rows")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
