"""The iterative methods that the closed forms are measured against.

Both take (voxel, sample) signals that are 1 at b = 0, and yield (voxel, pair) without end.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from recon.dsi.lattice import Grid
from recon.dsi.linear import Sampling
from recon.dsi.propagator import in_cube
from recon.fourier import SPACE, to_image, to_kspace
from recon.solvers import proximal_gradient
from recon.wavelets import shrink_wavelets

FOCUSS_STEPS, WAVELET_TV_STEPS = 30, 100
_SLACK = 0.2  # λ over the noise. From 0.1 to 0.3 did equally well on simulated voxels.


def focuss(atoms: NDArray, sampling: Sampling, samples: NDArray, noise: float) -> Iterator[NDArray]:
    """Yield ever better D x for min |x|_1 + |D_Ω x - s|² / (2 λ), by reweighted least squares.

    D is the (pair, atom) unit `atoms`. λ follows `noise`, a share of the signal at b = 0, so
    that without noise the constraint D_Ω x = s is exact.
    """
    seen, slack = atoms[sampling.pairs], np.diag(_SLACK * noise / sampling.counts)
    codes = np.ones((len(samples), atoms.shape[1]))
    while True:
        for code, signal in zip(codes, samples, strict=True):
            weighted = seen * np.abs(code)
            code[:] = np.linalg.solve(weighted @ seen.T + slack, signal) @ weighted
        yield codes @ atoms.T


def wavelet_tv(
    grid: Grid, sampling: Sampling, samples: NDArray, *, alpha: float = 1e-3, beta: float = 3e-3
) -> Iterator[NDArray]:
    """Yield ever better F p for min |F_Ω p - s|² / 2 + alpha |Ψ p|_1 + beta TV(p).

    F is unitary, and TV is rounded off below gradients of 4 beta.
    """
    measured = np.zeros((len(samples) + 1, len(grid)), np.float32)
    measured[:-1, sampling.pairs], measured[-1, sampling.pairs] = samples, 1
    cubes = in_cube(measured, grid)
    data, mask, corner = cubes[:-1], cubes[-1], 4 * beta

    def gradient(propagator: NDArray) -> NDArray:
        slopes = [np.roll(propagator, -1, axis) - propagator for axis in SPACE]
        size = np.sqrt(sum(slope**2 for slope in slopes) + corner**2)
        flows = [slope / size for slope in slopes]
        bend = sum(np.roll(flow, 1, axis) - flow for flow, axis in zip(flows, SPACE, strict=True))
        return to_image(mask * to_kspace(propagator) - data).real + beta * bend

    step = 1 / (1 + 12 * beta / corner)  # The differences' squared norm is 12.
    x, y, z = (grid.pairs + grid.side // 2).T
    for estimate in proximal_gradient(
        gradient, lambda p: shrink_wavelets(p, step * alpha), to_image(data).real, step=step
    ):
        yield to_kspace(estimate).real[:, z, y, x]
