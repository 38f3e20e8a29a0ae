"""Data sets for the benchmarks, and the split into queries and database."""

import ast
import io
import tarfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import sklearn
from joblib import Memory
from sklearn.datasets import fetch_openml
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks.gist import gist

cache = Memory(Path.home() / ".cache" / "mgbo_hash", verbose=0).cache


@dataclass(frozen=True)
class Split:
    """Queries, and the rows that are both training set and database."""

    X: Any
    y: np.ndarray
    X_query: Any
    y_query: np.ndarray


def split(X: Any, y: np.ndarray, seed: int, max_rows: int | None = None) -> Split:
    """Hold out 1,000 random queries, or a fifth of a small set."""
    order = np.random.default_rng(seed).permutation(X.shape[0])[:max_rows]
    queries, rest = np.split(order, [min(1000, len(order) // 5)])
    return Split(X[rest], y[rest], X[queries], y[queries])


def mnist(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """70,000 digits as pixels / 255, from ``mnist.npz`` in the folder or from OpenML."""
    if folder is None:
        X, y = fetch_openml("mnist_784", version=1, return_X_y=True, as_frame=False)
    else:
        with np.load(folder / "mnist.npz") as arrays:
            X, y = arrays["X"], arrays["y"]
    return X.astype(np.float32) / 255, y.astype(int)


@cache
def cifar10(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """60,000 images as GIST, from ``cifar10-jpeg.tar.xz`` in the folder or from OpenML."""
    if folder is None:
        X, y = fetch_openml("CIFAR_10", version=1, return_X_y=True, as_frame=False)
        images = X.reshape(-1, 3, 32, 32).mean(axis=1)
    else:
        images, y = _read_jpegs(folder / "cifar10-jpeg.tar.xz")
    return gist(images), np.unique(y, return_inverse=True)[1]


def _read_jpegs(path: Path) -> tuple[np.ndarray, list[str]]:
    from PIL import Image

    images, classes = [], []
    with tarfile.open(path) as archive:
        for member in archive:
            if member.name.endswith(".jpg"):
                image = Image.open(io.BytesIO(archive.extractfile(member).read()))
                images.append(np.asarray(image.convert("RGB")).mean(axis=2))
                classes.append(Path(member.name).parent.name)
    return np.array(images), classes


def docstrings() -> tuple[Any, np.ndarray]:
    """Real text with no download: TF-IDF of scipy's and scikit-learn's docstrings.

    The label is the subpackage. The corpus changes a little with the installed versions.
    """
    label_of = {}
    for package in (scipy, sklearn):
        root = Path(package.__file__).parent
        for path in sorted(root.glob("[a-z]*/**/*.py")):
            if "tests" in path.parts:
                continue
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    # Examples import the subpackage, which would give the label away.
                    text = (ast.get_docstring(node) or "").split("Examples\n")[0]
                    if len(text.split()) >= 15:
                        label_of[text] = f"{root.name}.{path.relative_to(root).parts[0]}"
    sizes = Counter(label_of.values())
    texts = [text for text, label in label_of.items() if sizes[label] >= 30]
    X = TfidfVectorizer(sublinear_tf=True, dtype=np.float32).fit_transform(texts)
    return X, np.array([label_of[text] for text in texts])


def unequal_classes(seed: int, n_rows: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """400 overlapping Gaussian classes in 64 dimensions; the k-th has 1/k of the first's rows."""
    rng = np.random.default_rng(seed)
    share = 1 / np.arange(1, 401)
    y = rng.choice(len(share), n_rows, p=share / share.sum())
    X = rng.normal(size=(len(share), 64))[y] + 1.3 * rng.normal(size=(n_rows, 64))
    return X.astype(np.float32), y


def tagged(seed: int, n_rows: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are noisy sums of one to three of 40 unequally common tag vectors."""
    rng = np.random.default_rng(seed)
    share = 1 / np.sqrt(np.arange(1, 41))
    Y = np.zeros((n_rows, len(share)), dtype=np.int8)
    for chance in (1.0, 0.6, 0.3):
        rows = np.flatnonzero(rng.random(n_rows) < chance)
        Y[rows, rng.choice(len(share), len(rows), p=share / share.sum())] = 1
    X = Y @ rng.normal(size=(len(share), 64)) + 1.3 * rng.normal(size=(n_rows, 64))
    return X.astype(np.float32), Y
