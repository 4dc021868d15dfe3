"""From the wrapped phase of some echoes to the frequency of each voxel."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.cartesian.sampling import extent


def slowest_phasor(images: NDArray, times: NDArray) -> tuple[NDArray, float]:
    """Return the (z, y, x) image whose phase wraps least, and the ms in which that phase grew.

    `images` is (echo, z, y, x) at rising `times`. Two echoes cancel the phase at time zero.
    """
    if len(times) == 1:
        return images[0] * np.abs(images[0]), float(times[0])
    gaps = np.diff(times)
    first = int(np.argmax(gaps < 1.5 * gaps.min()))  # Early echoes have the most signal.
    return images[first + 1] * images[first].conj(), float(gaps[first])


def unwrap(phasor: NDArray, mask: NDArray) -> NDArray:
    """Return the phase within `mask`, with whole turns added along the most reliable paths."""
    from skimage.restoration import unwrap_phase

    # The library ranks voxels on the faces of its array last and in random order, so add a rim.
    wrapped = np.pad(np.angle(phasor), 1, mode="edge")
    unwrapped = unwrap_phase(np.ma.array(wrapped, mask=~np.pad(mask, 1)), rng=0).filled(0)
    phase = unwrapped[1:-1, 1:-1, 1:-1]
    turns = np.round(np.median(phase[mask]) / (2 * np.pi))
    return ((phase - 2 * np.pi * turns) * mask).astype(np.float32)


def fit_frequency(images: NDArray, times: NDArray, mask: NDArray) -> NDArray:
    """Return the (z, y, x) frequency in Hz, up to a constant in each part of `mask`, else 0.

    One phase is unwrapped in space. It predicts the step from echo to echo, which unwraps the
    rest in time. The frequency is then the slope of a line weighted by magnitude squared.
    """
    box, frequency = extent(mask), np.zeros(mask.shape, np.float32)
    images, inside = images[(slice(None), *box)], mask[box]
    phasor, duration = slowest_phasor(images, times)
    rate = unwrap(phasor, inside) / duration
    if len(times) > 2:
        parts, _ = ndimage.label(inside)
        phases = [np.zeros_like(rate)]
        for early, late, gap in zip(images, images[1:], np.diff(times).tolist(), strict=False):
            rest = late * early.conj() * np.exp(-1j * rate * gap) * inside
            phases.append(phases[-1] + np.angle(_without_plane_wave(rest, parts)))
        rate += _slope(np.array(phases), times, np.abs(images) ** 2)
    frequency[box] = rate * inside * (1000 / (2 * np.pi))
    return frequency


def _without_plane_wave(rest: NDArray, parts: NDArray) -> NDArray:
    """Remove the ramp of a bipolar readout, and the constant that unwrapping leaves unknown."""
    for axis, size in enumerate(rest.shape):
        along = np.moveaxis(rest, axis, -1)
        step = np.angle(np.sum(along[..., 1:] * along[..., :-1].conj(), dtype=complex))
        along *= np.exp(-1j * step * np.arange(size)).astype(np.complex64)
    real, imaginary = (np.bincount(parts.ravel(), part.ravel()) for part in (rest.real, rest.imag))
    return rest * np.exp(-1j * np.arctan2(imaginary, real)).astype(np.complex64)[parts]


def _slope(phases: NDArray, times: NDArray, weights: NDArray) -> NDArray:
    weights = weights / np.maximum(weights.sum(axis=0), 1e-30) + 1e-6
    column = times.astype(np.float32)[:, None, None, None]
    offsets = column - (weights * column).sum(axis=0) / weights.sum(axis=0)
    return (weights * offsets * phases).sum(axis=0) / (weights * offsets**2).sum(axis=0)


def torn_share(frequency: NDArray, mask: NDArray, duration: float) -> float:
    """Return the share of `mask` where the phase after `duration` ms jumps by over half a turn."""
    torn = np.zeros_like(mask)
    for axis in range(3):
        values, inside, marks = (np.moveaxis(array, axis, 0) for array in (frequency, mask, torn))
        marks[1:] |= (np.abs(np.diff(values, axis=0)) * duration > 500) & inside[1:] & inside[:-1]
    return float(torn.sum() / mask.sum())
