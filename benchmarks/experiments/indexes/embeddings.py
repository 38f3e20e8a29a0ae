"""Recall of true neighbours at a given number of bytes, beside faiss; and what the solver buys."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.baselines.quantizers import (
    Decoded,
    FaissITQ,
    Hamming,
    Quantizer,
    Signs,
    exact_neighbors,
    recall,
)
from benchmarks.harness import Options, Row, listing, pivot, timed, with_spread
from benchmarks.harness.scoring import style, violations
from mgbo_hash import ReconstructiveHashing, SpectralHashing

OURS = "cells"
FLAT = "one cell"
LINEAR = "SpectralHashing, linear"
NOISE = "from noise"
ITQ = "from ITQ"
# Under these settings the solver only rounds its start. The relaxed one is PCA, turned by ITQ.
NO_DESCENT = {"continuation": False, "repair": False, "max_iter": 1}
STARTS = {NOISE: NO_DESCENT | {"init": "random"}, ITQ: NO_DESCENT}
# The bits of code that each method runs at. Ours and faiss's IVF leave room for their side data.
EMBEDDINGS = {
    OURS: (64, 192, 768, 1536),
    FLAT: (32, 96, 224, 768, 1536, 2016),
    "faiss RQ": (64, 128, 256),
    "faiss IVF + OPQ": (112,),
    "faiss OPQ": (128, 256),
    "faiss PQ": (128, 256),
    "faiss RaBitQ": (384, 768, 1536),
    "faiss EDEN": (768, 1536),
    LINEAR: (128,),
    "faiss ITQ": (128,),
    "plain signs": (384,),
    NOISE: (64,),
    ITQ: (64,),
}
CELLS = {
    "WordNet": EMBEDDINGS,
    "BANKING77": EMBEDDINGS | {OURS: (64, 192, 768, 1536), FLAT: (96,), "faiss RQ": (128,)},
    "MNIST": {OURS: (64,), FLAT: (96,), "faiss OPQ": (128,), "faiss PQ": (128,)},
}
MNIST_ROWS = 22_000
# Fits see the first two thirds of the database, up to what faiss would sample from it anyway.
TRAINING_FRACTION = 2 / 3
TRAINING_ROWS = 65_536
TIMED_ROWS = 30_000
TIMED_BITS = (256, 512, 1536, 3072)
K = 10
CANDIDATES = 50
# Baselines train for minutes, and so get one seed. The closest rival gets all.
CLOSEST_RIVAL = ("WordNet", "faiss RQ", 128)


def make(method: str, bits: int, seed: int) -> Any:
    if method in (OURS, FLAT, NOISE, ITQ):
        hasher = ReconstructiveHashing(bits, random_state=seed, **STARTS.get(method, {}))
        return Decoded(hasher, n_cells=None if method == FLAT else "auto", seed=seed)
    if method == LINEAR:
        return Hamming(SpectralHashing(bits, affinity="linear", random_state=seed))
    if method in ("faiss ITQ", "plain signs"):
        return Hamming(FaissITQ(bits, seed) if method == "faiss ITQ" else Signs())
    return Quantizer(method.split()[1], bits, seed)


def is_baseline(cell: Row) -> bool:
    return cell["method"] not in (OURS, FLAT, LINEAR, NOISE, ITQ)


def run_cell(options: Options, data: str, method: str, bits: int, seed: int) -> Iterator[Row]:
    split = options.split(data, seed, MNIST_ROWS if data == "MNIST" else None)
    n_training = min(int(TRAINING_FRACTION * len(split.X)), TRAINING_ROWS)
    training, unseen = np.split(split.X, [n_training])
    model = make(method, bits, seed)
    model.fit(training)
    model.encode(unseen)

    truth = exact_neighbors(split.X_query, unseen, K)
    rankings = model.rankings(split.X_query, CANDIDATES)
    row = {
        "bytes": model.n_bytes,
        "model": getattr(model, "model_bytes", np.nan) / 1e6,
        "unseen": max(recall(found[:, :K], truth) for found in rankings),
        # Exact re-ranking returns every true neighbour that is in the list.
        "unseen_reranked": max(recall(found, truth) for found in rankings),
    }
    if isinstance(model, Decoded):
        hasher = model.index.hasher_
        row |= violations(hasher.training_codes_)
        row["objective"] = hasher.objective_
    yield row


def measure(options: Options) -> Iterator[Row]:
    grid = []
    for name, methods in CELLS.items():
        for method, lengths in methods.items():
            for bits in lengths[:1] if options.quick else lengths:
                cell = {"data": name, "method": method, "bits": bits}
                has_one_seed = is_baseline(cell) and (name, method, bits) != CLOSEST_RIVAL
                grid += [cell | {"seed": seed} for seed in ([0] if has_one_seed else options.seeds)]
    yield from options.in_parallel(run_cell, grid, is_baseline=is_baseline)
    yield from times_by_length(options)


def times_by_length(options: Options) -> Iterator[Row]:
    """The seconds to fit a hasher to some rows and encode them."""
    X = options.split("WordNet").X[:TIMED_ROWS]
    for bits in TIMED_BITS:
        hasher = ReconstructiveHashing(bits, random_state=0)
        yield {"timed bits": f"{bits:,}", "seconds": timed(hasher.fit_transform, X)[1]}


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    times = frame[frame.seconds.notna()]
    times = times.assign(bits=times["timed bits"], ratio=times.seconds / times.seconds.iloc[0])
    frame = frame[frame.seconds.isna()].copy()
    # In memory, faiss's inverted file has an id of 8 bytes in place of the 2 of the cell.
    frame["bytes"] += 6 * frame.method.str.contains("IVF")
    methods = frame[~frame.method.isin([NOISE, ITQ])].astype({"bytes": int})
    draw(methods, figures / "embeddings.png")
    columns = {
        "recall@10": with_spread("unseen"),
        "re-ranked": "{unseen_reranked:.3f}",
        "bits of code": "{bits:.0f}",
        "model, MB": "{model:.1f}",
    }
    tables = {"long codes": listing(times, "bits", {"s": "{seconds:.1f}", "ratio": "{ratio:.2f}"})}
    for name, rows in methods.groupby("data", sort=False):
        rows = rows.sort_values("bytes", kind="stable")
        tables[f"embeddings, {name}"] = listing(rows, ["bytes", "method"], columns)

    is_ablation = frame.method.isin([OURS, NOISE, ITQ]) & (frame.bits == 64)
    starts = frame[is_ablation & (frame.data != "MNIST")]
    starts = starts.assign(codes=starts.method.replace(OURS, "from MGBO"))
    columns = {
        "recall@10": with_spread("unseen"),
        "objective": "{objective:.3f}",
        "orthogonality": "{orthogonality:,.0f}",
    }
    tables["embeddings ablation"] = listing(starts, ["data", "codes"], columns)

    is_headline = methods.method.isin([OURS, FLAT, "faiss RQ", "faiss OPQ", "faiss PQ"])
    headline = methods[is_headline & (methods.data == "WordNet") & (methods.bytes <= 32)]
    headline = headline.sort_values("bytes", kind="stable")
    tables["equal bytes"] = pivot(headline, "method", "bytes", "{unseen:.3f}")
    return tables


def draw(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure((10, 4.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), CELLS, strict=False):
        for number, (method, rows) in enumerate(
            frame[frame.data == name].groupby("method", sort=False)
        ):
            means = rows.groupby("bits")[["bytes", "unseen"]].mean()
            ax.plot(means.bytes, means.unseen, label=method, **style(number))
        ax.set(title=name, xlabel="Bytes a row in memory", ylabel="Recall@10 among unseen rows")
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:.0f}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
