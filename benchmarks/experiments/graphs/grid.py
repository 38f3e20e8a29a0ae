"""How far rho and gamma move the link score, beside how far the seed does."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.neighbors import kneighbors_graph

from benchmarks.data.graphs import adjacency, social_links
from benchmarks.harness import Options, Row, pivot, progress
from mgbo_hash import SpectralHashing

RHOS = (0.1, 1, 10, 100)
GAMMAS = (0.02, 0.2)


def measure(options: Options) -> Iterator[Row]:
    graphs = {"digits": kneighbors_graph(load_digits().data, 10)}
    if not options.quick:
        graphs["lastfm"] = adjacency(social_links(options.folder, "lastfm"))
    unseen_nodes = ShuffleSplit(1, test_size=0.2, random_state=0)
    for name, gamma, rho, seed in progress(product(graphs, GAMMAS, RHOS, options.seeds)):
        hasher = SpectralHashing(
            64, affinity="precomputed", rho=rho, gamma=gamma, random_state=seed
        )
        (score,) = cross_val_score(hasher, graphs[name], cv=unseen_nodes)
        yield {"graph": name, "gamma": gamma, "rho": rho, "seed": seed, "score": score}


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    table = pivot(frame, ["graph", "gamma"], "rho", "{score:.3f} ± {score_sd:.3f}")
    by_setting = frame.groupby(["graph", "gamma", "rho"], sort=False).score
    means = by_setting.mean().groupby("graph", sort=False)
    spans = means.max() - means.min()
    deviations = by_setting.var().groupby("graph", sort=False).mean() ** 0.5
    summary = pd.DataFrame(
        {
            "best less worst setting": spans.map("{:.3f}".format),
            "deviation between seeds": deviations.map("{:.4f}".format),
            "ratio": (spans / deviations).map("{:.0f}".format),
        }
    )
    return {"link score by rho and gamma": table, "span of the link score": summary}
