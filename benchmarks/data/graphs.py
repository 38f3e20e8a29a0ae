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


def community_links(n_nodes: int, n_communities: int, seed: int = 0) -> np.ndarray:
    """Node i is in community ``i % n_communities``, with about 10 links inside it and 1 outside."""
    communities = np.arange(n_nodes) % n_communities
    chances = np.where(communities[:, None] == communities, 10 * n_communities, 1) / n_nodes
    is_link = np.random.default_rng(seed).random(chances.shape) < chances
    return np.argwhere(np.triu(is_link, 1))


def class_pairs(y: np.ndarray, n_pairs: int, seed: int) -> np.ndarray:
    """(n_pairs, 2) random rows of one class."""
    rng = np.random.default_rng(seed)
    firsts = rng.integers(len(y), size=n_pairs)
    seconds = np.array([rng.choice(np.flatnonzero(y == y[row])) for row in firsts])
    return np.column_stack([firsts, seconds])


def with_wrong_pairs(pairs: np.ndarray, fraction: float, n_rows: int, seed: int) -> np.ndarray:
    """A copy of the pairs, in which about a fraction of them has a random second row."""
    rng = np.random.default_rng(seed + 1000)
    is_wrong = rng.random(len(pairs)) < fraction
    spoiled = pairs.copy()
    spoiled[is_wrong, 1] = rng.integers(n_rows, size=is_wrong.sum())
    return spoiled


def incidence(pairs: np.ndarray, n_rows: int) -> sparse.csr_array:
    """The (n_rows, n_pairs) matrix that `SpectralHashing` takes as ``links``."""
    places = pairs.ravel(), np.arange(pairs.size) // 2
    return sparse.csr_array((np.ones(pairs.size), places), (n_rows, len(pairs)))


def cora(folder: Path | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The words and the topic of 2,708 papers, and their (n_links, 2) citations."""
    if folder is None or not (folder / "cora.npz").exists():
        raise SystemExit("Pass --data a folder that holds cora.npz: see docs/benchmarks.md.")
    with np.load(folder / "cora.npz") as papers:
        return papers["X"].astype(np.float32), papers["y"], papers["links"]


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
