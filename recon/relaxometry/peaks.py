"""Peaks of a spectrum of any dimension, with their fractions and geometric means."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

_SHOULDER = 0.9  # A summit is part of a higher one unless the pass between them is below this.


@dataclass(frozen=True)
class Peak:
    fraction: float  # Share of the whole spectrum.
    amplitude: float  # Sum over the peak, in the units of the signal.
    geometric_mean: tuple[float, ...]  # One value an axis, in that axis's units.
    summit: tuple[float, ...]  # Where the peak is highest.


def geometric_means(spectra: NDArray, grids: Sequence[NDArray]) -> NDArray:
    """Return (..., axes) for spectra (..., grid_1, grid_2, ...); 0 where a spectrum is empty."""
    axes = range(-len(grids), 0)
    total = spectra.sum(axis=tuple(axes))
    logs = [
        spectra.sum(axis=tuple(other for other in axes if other != axis)) @ np.log(grid)
        for axis, grid in zip(axes, grids, strict=True)
    ]
    filled = np.asarray(total > 0)[..., None]
    return np.exp(np.stack(logs, axis=-1) / np.where(filled, total[..., None], 1)) * filled


def find_peaks(
    spectrum: NDArray, grids: Sequence[NDArray], *, min_fraction: float = 0.005
) -> list[Peak]:
    """Split `spectrum` along its valleys; returns peaks from `min_fraction` up, largest first."""
    labels = _join_shoulders(spectrum, _climb(spectrum))
    amplitudes = np.bincount(labels.ravel(), spectrum.ravel())
    total = amplitudes.sum()
    peaks = []
    for label in np.flatnonzero((amplitudes > 0) & (amplitudes >= min_fraction * total)):
        means = geometric_means(np.where(labels == label, spectrum, 0), grids)
        top = np.unravel_index(label, spectrum.shape)
        summit = tuple(float(grid[index]) for grid, index in zip(grids, top, strict=True))
        amplitude = float(amplitudes[label])
        peaks.append(Peak(amplitude / float(total), amplitude, tuple(means.tolist()), summit))
    return sorted(peaks, key=lambda peak: -peak.fraction)


def _neighbours(shape: tuple[int, ...]) -> NDArray:
    """Flat indices of each cell's neighbours and itself, (3^axes, cells)."""
    padded = np.pad(np.arange(np.prod(shape)).reshape(shape), 1, mode="edge")
    windows = product(*([slice(shift, shift + n) for shift in range(3)] for n in shape))
    return np.stack([padded[window].ravel() for window in windows])


def _climb(spectrum: NDArray) -> NDArray:
    """Label each cell with the flat index of the summit that steepest ascent leads to."""
    around = _neighbours(spectrum.shape)
    order = np.argsort(np.argsort(spectrum.ravel()))  # Ranks have no ties, so no climb circles.
    labels = around[order[around].argmax(axis=0), np.arange(spectrum.size)]
    while (labels != labels[labels]).any():
        labels = labels[labels]
    return labels


def _join_shoulders(spectrum: NDArray, labels: NDArray) -> NDArray:
    heights, around = spectrum.ravel(), _neighbours(spectrum.shape)
    passes = np.minimum(heights, heights[around])
    high = passes > _SHOULDER * np.minimum(heights[labels], heights[labels[around]])
    side, cell = np.nonzero(high & (labels < labels[around]))
    for border in np.argsort(-passes[side, cell]):
        pair = labels[cell[border]], labels[around[side[border], cell[border]]]
        lower, higher = sorted(pair, key=lambda label: heights[label])
        if passes[side[border], cell[border]] > _SHOULDER * heights[lower]:
            labels = np.where(labels == lower, higher, labels)
    return labels.reshape(spectrum.shape)
