"""The 512-value GIST descriptor that the hashing literature uses for CIFAR-10."""

import numpy as np
from scipy import fft
from tqdm import tqdm

SIDE, BORDER, GRID = 32, 8, 4
SCALES, ORIENTATIONS = 4, 8


def gist(images: np.ndarray) -> np.ndarray:
    """Describe grey (n, 32, 32) images by their Gabor energy on a 4 x 4 grid."""
    filters = _gabor_filters(SIDE + 2 * BORDER)
    cell, inside = SIDE // GRID, slice(BORDER, -BORDER)
    descriptors = []
    for start in tqdm(range(0, len(images), 50), desc="GIST"):
        batch = images[start : start + 50].astype(np.float32)
        padded = np.pad(batch, [(0, 0), (BORDER, BORDER), (BORDER, BORDER)], mode="symmetric")
        spectra = fft.fft2(_normalize_contrast(padded))
        energy = np.abs(fft.ifft2(spectra[:, None] * filters)[..., inside, inside])
        cells = energy.reshape(len(batch), -1, GRID, cell, GRID, cell).mean(axis=(3, 5))
        descriptors.append(cells.reshape(len(batch), -1))
    return np.concatenate(descriptors)


def _frequencies(side: int) -> np.ndarray:
    """The frequency plane as complex numbers, in cycles a pixel."""
    axis = fft.fftfreq(side)
    return axis[None, :] + 1j * axis[:, None]


def _normalize_contrast(images: np.ndarray) -> np.ndarray:
    side = images.shape[-1]
    low_pass = np.exp2(-((np.abs(_frequencies(side)) * side / 4) ** 2)).astype(np.float32)

    def blur(values: np.ndarray) -> np.ndarray:
        return fft.ifft2(fft.fft2(values) * low_pass).real

    brightness = np.log1p(images)
    detail = brightness - blur(brightness)
    return detail / (0.2 + np.sqrt(np.abs(blur(detail**2))))


def _gabor_filters(side: int) -> np.ndarray:
    plane = _frequencies(side)
    filters = []
    for scale in range(SCALES):
        radial = (np.abs(plane) / (0.3 / 1.85**scale) - 1) ** 2
        for turn in range(ORIENTATIONS):
            angle = np.angle(plane * np.exp(1j * np.pi * turn / ORIENTATIONS))
            filters.append(np.exp(-3.5 * radial - 2 * np.pi * angle**2))
    return np.array(filters, dtype=np.float32)
