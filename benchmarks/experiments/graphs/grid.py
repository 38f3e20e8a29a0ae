"""How far rho and gamma move the link score, beside how far the seed does."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.neighbors import kneighbors_graph

from benchmarks.data.graphs import adjacency, social_links
from benchmarks.harness import Options, Row, cells, pivot, with_spread
from mgbo_hash import SpectralHashing

RHOS = (1, 10, 1000, 100_000)
GAMMAS = (0.02, 0.2)


def run_cell(options: Options, graph: str, gamma: float, rho: float, seed: int) -> Iterator[Row]:
    if graph == "digits":
        links = kneighbors_graph(load_digits().data, 10)
    else:
        links = adjacency(social_links(options.folder, graph))
    hasher = SpectralHashing(64, affinity="precomputed", rho=rho, gamma=gamma, random_state=seed)
    unseen_nodes = ShuffleSplit(1, test_size=0.2, random_state=0)
    (score,) = cross_val_score(hasher, links, cv=unseen_nodes)
    yield {"score": score}


def measure(options: Options) -> Iterator[Row]:
    graphs = ["digits"] if options.quick else ["digits", "lastfm"]
    grid = cells(graph=graphs, gamma=GAMMAS, rho=RHOS, seed=options.seeds)
    return options.in_parallel(run_cell, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    table = pivot(frame, ["graph", "gamma"], "rho", with_spread("score"))
    return {"link score by rho and gamma": table}
