"""List the experiments, or run one by name."""

import argparse
import importlib
from pathlib import Path

# By module in experiments/: the minutes of a full run on two cores, and what it shows.
EXPERIMENTS = {
    "indexes.embeddings": (
        90,
        "Recall at equal bytes beside faiss, and what the solver buys there",
    ),
    "headline": (2, "MAP of both hashing estimators on MNIST, with their defaults"),
    "labels": (
        4,
        "New classes, semi-supervised fits, thousands of classes, and both sides of thresholds",
    ),
    "known_links": (2, "What pairs of rows that are known to be alike buy"),
    "refit": (7, "Warm starts, one code space for two views, and rejecting a query"),
    "ablation": (10, "What each part of the solver and of the hash functions buys"),
    "mechanisms": (4, "What single mechanisms of the fits and the search buy"),
    "tuning": (4, "What rho and gamma trade: MAP, objective, violation and time"),
    "variety": (7, "Unequal classes, multilabel y, text, an MLP as hash function, and max_samples"),
    "scale": (9, "Time and memory of a fit, up to a million rows"),
    "speed": (3, "Fits, encoding and the solver, beside faiss and pymanopt"),
    "graphs.links": (30, "Link recall on three social graphs, beside ALS and the box method"),
    "graphs.grid": (1, "How far rho and gamma move the link score"),
    "graphs.growth": (3, "Time and memory of a fit, up to a million nodes"),
    "indexes.ann": (30, "Recall against speed on a million vectors, beside faiss's IVF and HNSW"),
    "indexes.duplicates": (2, "All pairs within a radius, beside faiss and our own scan"),
    "indexes.duplicate_texts": (5, "Which codes find near-duplicate texts"),
    "indexes.graph": (8, "The neighbour graph, beside scikit-learn and pynndescent"),
    "indexes.opening": (3, "Opening a saved index, with and without a memory map, beside faiss"),
    "indexes.robustness": (4, "Inner products of unequal lengths, and the refusal of drift"),
    "indexes.search": (
        7,
        "Hamming search, decoded search and MAP, with and without numba, beside faiss",
    ),
    "paper.feasibility": (16, "How often each solver meets the constraints on small problems"),
    "paper.exact": (5, "Where the birthday search reaches exact feasibility, and its cost"),
    "paper.synthetic": (11, "Violation, objective and time on the paper's large random problems"),
    "paper.supervised": (3, "Solvers with labels, under the same hash functions"),
    "paper.unsupervised": (5, "Hashing without labels, beside ITQ, LSH, AGH and DGH"),
}


def main() -> None:
    """The list needs none of the benchmarks' dependencies, so those are imported late."""
    modules = {module.rpartition(".")[2]: module for module in EXPERIMENTS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("name", nargs="?", choices=modules, metavar="name", help="an experiment")
    parser.add_argument("--data", type=Path, help="the folder of data sets; see docs/benchmarks.md")
    parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ alone")
    parser.add_argument("--report", action="store_true", help="only remake tables and figures")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds to run")
    parser.add_argument(
        "--reuse-baselines", action="store_true", help="keep the baselines' saved quality"
    )
    arguments = parser.parse_args()
    if arguments.name is None:
        for name, (minutes, summary) in zip(modules, EXPERIMENTS.values(), strict=True):
            print(f"{name:<16}{minutes:>3} min  {summary}")
        return

    from benchmarks.harness import Options, running

    experiment = importlib.import_module(f"benchmarks.experiments.{modules[arguments.name]}")
    options = Options(arguments.data, arguments.quick, arguments.seeds)
    path = running.result_path(arguments.name, options)
    if not arguments.report:
        running.measure(experiment, options, path, reuse=arguments.reuse_baselines)
    running.report(experiment, options, path)


if __name__ == "__main__":
    main()
