"""MNIST, and CIFAR-10 as GIST."""

import io
import tarfile
from pathlib import Path

import numpy as np
from sklearn.datasets import fetch_openml

from benchmarks.data.cache import cache
from benchmarks.data.gist import gist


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
