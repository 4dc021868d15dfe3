"""The least-squares fit of amplitude × exp(-TE / T2) to each voxel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.cores import even_parts, one_blas_thread, side_by_side
from recon.relaxometry.magnitude import rician_to_gaussian

_GRID = 400  # Values of T2, between which a parabola finds the best.
_BLOCK = 1 << 10  # Voxels, whose scores stay in the cache.


@dataclass(frozen=True)
class Decays:
    """Each array has the shape of an image."""

    t2: NDArray  # ms.
    amplitude: NDArray  # At TE = 0.
    signal: NDArray  # Root mean square of the fitted curve.
    residual: NDArray  # Root mean square, for each degree of freedom.


def fit_decays(images: NDArray, times: NDArray, *, rician: float = 0, coils: int = 1) -> Decays:
    """Fit real (echo, ...) images at rising `times`, in ms and in any spacing.

    T2 is kept between a tenth of the second time and 50 times the last.
    Magnitudes first lose their noise floor: `rician` is then the standard deviation of the real
    part of each of the `coils` in their root sum of squares.
    """
    trains = images.reshape(len(times), -1).T
    results = np.zeros((4, len(trains)))
    filled = np.flatnonzero(trains.any(axis=1))

    def fit_block(voxels: NDArray) -> None:
        measured = values = trains[voxels].astype(float)
        if rician:
            values = rician_to_gaussian(measured, rician, coils=coils)
        t2, first, curves = _fit(values, times)
        for _ in range(2 if rician else 0):
            values = rician_to_gaussian(measured, rician, signal=curves, coils=coils)
            t2, first, curves = _fit(values, times)
        residual = np.linalg.norm(values - curves, axis=1) / np.sqrt(max(len(times) - 2, 1))
        signal = np.sqrt(np.mean(curves**2, axis=1))
        results[:, voxels] = t2, first * np.exp(times[0] / t2), signal, residual

    with one_blas_thread():
        side_by_side(fit_block, [filled[part] for part in even_parts(len(filled), _BLOCK)])
    return Decays(*results.reshape(4, *images.shape[1:]))


def _fit(values: NDArray, times: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return T2, the first echo's level and the curves for (voxel, echo) values."""
    delays = times - times[0]
    logs = np.log(np.geomspace(np.unique(times)[1] / 10, 50 * times[-1], _GRID))
    atoms = np.exp(-delays[:, None] / np.exp(logs))
    scores = values @ (atoms / np.linalg.norm(atoms, axis=0))
    best = scores.argmax(axis=1)
    middle = best.clip(1, _GRID - 2)
    below, at, above = (scores[np.arange(len(best)), middle + step] for step in (-1, 0, 1))
    bend = 2 * at - below - above
    is_peak = (best == middle) & (bend > 0)
    offset = np.divide(above - below, 2 * bend, out=np.zeros_like(bend), where=is_peak)
    t2 = np.exp(logs[best] + offset * (logs[1] - logs[0]))
    shapes = np.exp(-delays / t2[:, None])
    first = np.vecdot(values, shapes).clip(0) / np.vecdot(shapes, shapes)
    return t2, first, first[:, None] * shapes
