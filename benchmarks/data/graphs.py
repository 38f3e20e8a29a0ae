"""Graphs as symmetric adjacency matrices, and their split into known and hidden links."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

SOCIAL_GRAPHS = ("lastfm", "facebook", "github")
HIDDEN_FRACTION = 0.1


@dataclass(frozen=True)
class LinkSplit:
    """Two symmetric (n, n) matrices: the links that a method sees, and those it should find."""

    known: sparse.csr_array
    hidden: sparse.csr_array


def social_links(folder: Path | None, name: str) -> np.ndarray:
    """The (n_links, 2) ends of each link of one of the `SOCIAL_GRAPHS`."""
    if folder is None or not (folder / "graphs.npz").exists():
        raise SystemExit("Pass --data a folder that holds graphs.npz: see docs/benchmarks.md.")
    with np.load(folder / "graphs.npz") as graphs:
        links = graphs[name]
    return links[links[:, 0] != links[:, 1]]


def ring_links(n_nodes: int, seed: int = 0) -> np.ndarray:
    """A ring with shuffled node numbers, in which each node links to 5 of the next 60."""
    rng = np.random.default_rng(seed)
    sources = np.repeat(np.arange(n_nodes), 5)
    targets = (sources + rng.integers(1, 61, len(sources))) % n_nodes
    return rng.permutation(n_nodes)[np.column_stack([sources, targets])]


def hub_links(n_nodes: int, seed: int = 0) -> np.ndarray:
    """A core in which a few hubs hold most of the links, and a fringe of 100 separate pairs."""
    rng = np.random.default_rng(seed)
    n_core = n_nodes - 200
    popularity = 1 / np.arange(1, n_core + 1)
    sources = np.repeat(np.arange(n_core), 12)
    targets = rng.choice(n_core, len(sources), p=popularity / popularity.sum())
    core = np.column_stack([sources, targets])[sources != targets]
    pairs = np.arange(n_core, n_nodes).reshape(-1, 2)
    return np.vstack([core, pairs])


def adjacency(links: np.ndarray, n_nodes: int | None = None) -> sparse.csr_array:
    """The symmetric float32 matrix that is 1 at each of the (n_links, 2) links."""
    n_nodes = n_nodes or int(links.max()) + 1
    ends = links.astype(np.int32).T
    directed = sparse.csr_array((np.ones(len(links), np.float32), ends), (n_nodes, n_nodes))
    return ((directed + directed.T) > 0).astype(np.float32)


def hide_links(links: np.ndarray, seed: int) -> LinkSplit:
    """Hide a random tenth of the links."""
    n_nodes = int(links.max()) + 1
    is_hidden = np.random.default_rng(seed).random(len(links)) < HIDDEN_FRACTION
    return LinkSplit(
        known=adjacency(links[~is_hidden], n_nodes), hidden=adjacency(links[is_hidden], n_nodes)
    )
