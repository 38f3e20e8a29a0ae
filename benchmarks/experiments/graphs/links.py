"""Codes for the nodes of three social graphs: link recall, objective and violation."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.model_selection import ParameterGrid

from benchmarks.baselines import graphs as baselines
from benchmarks.baselines.common import sign
from benchmarks.data.graphs import SOCIAL_GRAPHS, LinkSplit, hide_links, ring_links, social_links
from benchmarks.harness import QUICK_ROWS, Options, Row, cells, listing, with_spread
from benchmarks.harness.links import inner_products, link_recall
from benchmarks.harness.scoring import VIOLATIONS, violations
from mgbo_hash import SpectralHashing

ALTERNATING_GRID = {"weight": [0.1, 1], "regularization": [0.3, 1, 3]}
ALS_GRID = {"alpha": [10, 50, 250], "regularization": [1, 5, 25, 125]}


def our_codes(graph: sparse.csr_array, n_bits: int, seed: int) -> np.ndarray:
    return SpectralHashing(n_bits, affinity="precomputed", random_state=seed).fit_transform(graph)


# Each method's function from (graph, n_bits, seed, **settings) to codes, and its settings.
BINARY_METHODS = {
    "SpectralHashing": (our_codes, {}),
    "box method": (baselines.box_codes, {}),
    "alternating maximization": (baselines.alternating_codes, ALTERNATING_GRID),
    "spectral embedding, ITQ": (baselines.spectral_codes, {"regularization": [0, 0.3, 1, 3, 10]}),
    "ALS, ITQ": (baselines.als_codes, ALS_GRID),
}


def score_codes(method: str, data: LinkSplit, n_bits: int, seed: int, settings: Row) -> Row:
    """The queries are the nodes' own codes, and then their neighbours' vote, as in `transform`."""
    fit, _ = BINARY_METHODS[method]
    codes = fit(data.known, n_bits, seed, **settings).astype(np.float32)
    degrees = np.maximum(data.known.sum(axis=1), 1)
    votes = sign(data.known @ (codes / np.sqrt(degrees)[:, None]))
    affinity = baselines.normalized_adjacency(data.known)
    # Ours leaves the isolated nodes out of its constraints, and gives them one code.
    is_solved = (data.known.sum(axis=1) > 0) | (method != "SpectralHashing")
    return {
        "recall": link_recall(data, inner_products(votes, codes)),
        "own_recall": link_recall(data, inner_products(codes, codes)),
        "objective": float(np.mean(codes * (affinity @ codes), dtype=np.float64)),
        **violations(codes[is_solved]),
    }


def score_floats(data: LinkSplit, n_factors: int, seed: int, settings: Row) -> Row:
    rows, columns = baselines.als_factors(data.known, n_factors, seed, **settings)
    return {"own_recall": link_recall(data, inner_products(rows, columns))}


def tuned_runs(method: str, links: np.ndarray, n_bits: int, seeds: range) -> Iterator[Row]:
    """A run for each seed, with the settings that recall most on the first seed's hidden links."""
    if method in BINARY_METHODS:
        score, grid = partial(score_codes, method), BINARY_METHODS[method][1]
    else:
        score, grid = score_floats, ALS_GRID

    def run(seed: int, settings: Row) -> Row:
        row = score(hide_links(links, seed), n_bits, seed, settings)
        return {"seed": seed, "settings": settings} | row

    trials = [run(seeds[0], settings) for settings in ParameterGrid(grid)]
    best = max(trials, key=lambda row: max(row.get("recall", 0), row["own_recall"]))
    yield best
    for seed in seeds[1:]:
        yield run(seed, best["settings"])


def adamic_adar_runs(links: np.ndarray, seeds: range) -> Iterator[Row]:
    for seed in seeds:
        data = hide_links(links, seed)
        recall = link_recall(data, partial(baselines.adamic_adar, data.known))
        yield {"seed": seed, "own_recall": recall}


def run_cell(options: Options, graph: str, size: int, method: str) -> Iterator[Row]:
    links = ring_links(QUICK_ROWS) if options.quick else social_links(options.folder, graph)
    if method == "Adamic-Adar":
        return adamic_adar_runs(links, options.seeds)
    return tuned_runs(method, links, size, options.seeds)


def measure(options: Options) -> Iterator[Row]:
    graphs = ["ring"] if options.quick else SOCIAL_GRAPHS
    grid = cells(graph=graphs, size=[32, 64], method=[*BINARY_METHODS, "ALS in floats"])
    grid += cells(graph=graphs, size=[0], method=["Adamic-Adar"])
    return options.in_parallel(
        run_cell, grid, is_baseline=lambda cell: cell["method"] != "SpectralHashing"
    )


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    units = np.where(frame.method.isin(BINARY_METHODS), " bits", " floats")
    sizes = (", " + frame["size"].astype(str) + units).where(frame["size"] > 0, "")
    columns = {
        "recall, voted queries": with_spread("recall"),
        "recall, own codes": with_spread("own_recall"),
        "objective": "{objective:.3f}",
        "violations": VIOLATIONS,
    }
    return {
        f"links, {name}": listing(rows, "method", columns).replace("- / -", "-")
        for name, rows in frame.assign(method=frame.method + sizes).groupby("graph", sort=False)
    }
