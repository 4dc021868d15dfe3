"""Lines of k-space that were never measured, predicted from their neighbours (as in GRAPPA)."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

_NEIGHBOURS = (6, 4, 2)  # Tried in turn, until enough lines show that pattern.
_REACH = 3
_FEWEST_EXAMPLES = 4
_MOST_EXAMPLES = 48
_TRAINING_COEFFICIENTS = 2
_POOR = 0.15
_TAPS = (-1, 0, 1)


def inner_gaps(measured: NDArray) -> NDArray:
    """Return the missing lines of (z, y) that lie between measured ones, and so alias."""
    between = np.zeros_like(measured)
    for axis in (0, 1):
        before = np.logical_or.accumulate(measured, axis)
        between |= before & np.flip(np.logical_or.accumulate(np.flip(measured, axis), axis), axis)
    return between & ~measured


def fill_gaps(kspace: NDArray, measured: NDArray) -> NDArray:
    """Fill the inner gaps of `kspace`, (coil, coefficient, z, y, x), in place.

    Returns the gaps that stay empty or are predicted poorly.
    The weights for a gap are learnt wherever its pattern of neighbours and its own place were all
    measured. `kspace` is in units of the noise, and `measured` is (z, y).
    """
    left, known = inner_gaps(measured), np.pad(measured, _REACH)
    poor = np.zeros_like(left)
    window = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
    window = window[np.argsort(np.sum(window**2, axis=1), kind="stable")]
    lines = np.argwhere(measured)
    lines = lines[np.argsort(np.sum((lines - np.array(measured.shape) // 2) ** 2, axis=1))]
    for count in _NEIGHBOURS:
        patterns = defaultdict(list)
        for gap in np.argwhere(left):
            near = known[tuple((gap + window + _REACH).T)]
            patterns[tuple(np.flatnonzero(near)[:count].tolist())].append(gap)
        for pattern, gaps in patterns.items():
            offsets = window[list(pattern)]
            shown = known[tuple((lines[:, None] + offsets + _REACH).T)].all(axis=0)
            if len(offsets) >= 2 and shown.sum() >= _FEWEST_EXAMPLES:
                error = _predict(kspace, np.array(gaps), offsets, lines[shown][:_MOST_EXAMPLES])
                left[*np.transpose(gaps)], poor[*np.transpose(gaps)] = False, error > _POOR
    return left | poor


def _predict(kspace: NDArray, gaps: NDArray, offsets: NDArray, examples: NDArray) -> float:
    """Fill `gaps`; returns the error on the examples, as a share of their signal."""
    strongest = kspace[:, :_TRAINING_COEFFICIENTS]
    sources = _features(strongest, examples, offsets).astype(complex)
    targets = strongest[:, :, *examples.T].reshape(len(kspace), -1)
    # Every sample counts alike, or the few at the centre of k-space would decide.
    weights = 1 / (np.mean(np.abs(sources) ** 2, axis=0) + 100)
    weighted = (sources * weights).conj().T
    normal = sources @ weighted + 0.1 * weights.sum() * np.eye(len(sources))
    kernel = targets @ weighted @ np.linalg.inv(normal)
    filled = kernel @ _features(kspace, gaps, offsets)
    kspace[:, :, *gaps.T] = filled.reshape(*kspace.shape[:2], len(gaps), -1)
    return float(np.linalg.norm(kernel @ sources - targets) / (np.linalg.norm(targets) or 1))


def _features(kspace: NDArray, lines: NDArray, offsets: NDArray) -> NDArray:
    """Return the neighbours of each sample of `lines`, (neighbour, sample)."""
    around = np.concatenate([kspace[:, :, *(lines + offset).T] for offset in offsets])
    taps = np.concatenate([np.roll(around, tap, axis=-1) for tap in _TAPS])
    return taps.reshape(len(taps), -1)
