"""Dipole inversion (Bilgic et al., 2013): field = F^H D F chi, both in ppm."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from recon.qsm.grid import Grid
from recon.solvers import conjugate_gradient

_PLANES = 4  # Of a spectrum at a time, so that the kernels stay in cache.
_RELAXATION = 1.6


class Dipole:
    """The operators D and G on a grid, for a main field along the (z, y, x) `direction`.

    G takes differences between neighbours, scaled to the side of a cube with a voxel's volume.
    For cubic voxels they are unit differences.
    """

    def __init__(self, grid: Grid, direction: Sequence[float] | NDArray) -> None:
        self.grid = grid
        side = float(np.prod(grid.voxel)) ** (1 / 3)
        self._steps = [side / size for size in grid.voxel]
        unit = (np.asarray(direction) / np.linalg.norm(direction)).tolist()
        waves = [k * step for k, step in zip(grid.frequencies(), self._steps, strict=True)]
        # At the Nyquist frequency k and -k are one point, so cross terms there average to zero.
        edges = [np.abs(k) == 0.5 for k in grid.frequencies()]
        along = [k * part for k, part in zip(waves, unit, strict=True)]
        self._along = [np.where(edge, 0, k) for k, edge in zip(along, edges, strict=True)]
        self._edge = [np.where(edge, k**2, 0) for k, edge in zip(along, edges, strict=True)]
        self._squares = [k**2 for k in waves]
        differences = zip(grid.second_differences(), self._steps, strict=True)
        self._roughness = [values * step**2 for values, step in differences]

    def kernel(self, planes: slice = slice(None)) -> NDArray:
        """Return D = 1/3 - (k . b)^2 / k^2, with 0 at k = 0, for some planes of kz."""
        squares = _summed(self._squares, planes)
        origin = squares[0, 0, 0] == 0
        squares[0, 0, 0] += origin
        kernel = 1 / 3 - (_summed(self._along, planes) ** 2 + _summed(self._edge, planes)) / squares
        kernel[0, 0, 0] *= not origin
        return kernel

    def roughness(self, planes: slice = slice(None)) -> NDArray:
        """Return |E|^2, the spectrum of G^H G. It is 1 at k = 0, which makes chi's mean 0."""
        roughness = _summed(self._roughness, planes)
        roughness[0, 0, 0] = roughness[0, 0, 0] or 1
        return roughness

    def gradient(self, image: NDArray) -> NDArray:
        """Return G image, (3, z, y, x)."""
        gradient = np.empty((3, *image.shape), image.dtype)
        for axis, step in enumerate(self._steps):
            np.subtract(image, np.roll(image, 1, axis), out=gradient[axis])
            gradient[axis] *= step
        return gradient

    def gradient_adjoint(self, gradient: NDArray) -> NDArray:
        image = np.zeros_like(gradient[0])
        for axis, (part, step) in enumerate(zip(gradient, self._steps, strict=True)):
            image += step * (part - np.roll(part, -1, axis))
        return image


def _summed(terms: list[NDArray], planes: slice) -> NDArray:
    return terms[0][planes] + (terms[1] + terms[2])


def closed_form(field: NDArray, dipole: Dipole, weight: float) -> NDArray:
    """Return the chi that minimises |field - F^H D F chi|^2 + weight |G chi|^2, by two FFTs."""
    spectrum = dipole.grid.spectrum(field)
    for start in range(0, len(spectrum), _PLANES):
        planes = slice(start, start + _PLANES)
        kernel = dipole.kernel(planes)
        spectrum[planes] *= kernel / (kernel**2 + weight * dipole.roughness(planes))
    return dipole.grid.image(spectrum)


def iterative(field: NDArray, dipole: Dipole, weight: float) -> Iterator[NDArray]:
    """Yield ever better chi for the cost of `closed_form`, by conjugate gradients."""
    grid, kernel = dipole.grid, dipole.kernel()

    def normal(chi: NDArray) -> NDArray:
        smoothness = dipole.gradient_adjoint(dipole.gradient(chi))
        return grid.image(kernel**2 * grid.spectrum(chi)) + weight * smoothness

    return conjugate_gradient(normal, grid.image(kernel * grid.spectrum(field)))


def total_variation(
    field: NDArray, trust: NDArray, dipole: Dipole, weight: float, *, strength: float = 1.0
) -> Iterator[NDArray]:
    """Yield ever better chi for min sum trust (field - F^H D F chi)^2 / 2 + alpha |G chi|_1.

    `trust` is from 0, where the field is unknown, to 1. ADMM splits off the field and the
    gradient, so that its step for chi is `closed_form` with `weight`; that is also the first chi.
    alpha is `strength` times the pull of that solution's penalty at its typical gradient.
    """
    grid, kernel = dipole.grid, dipole.kernel()
    inverse = 1 / (kernel**2 + weight * dipole.roughness())
    from_field, from_gradient = kernel * inverse, weight * inverse
    spectrum = from_field * grid.spectrum(field)
    # In Douglas-Rachford form, each of these two holds a split variable plus its multiplier.
    fields, gradients = grid.image(kernel * spectrum), dipole.gradient(chi := grid.image(spectrum))
    threshold = strength * float(np.mean(_lengths(gradients)[trust > 0] ** 2)) ** 0.5
    pull = (trust / (1 + trust)).astype(np.float32)
    while True:
        yield chi
        fitted = fields + pull * (field - fields)
        shrunk = gradients * (1 - threshold / np.maximum(_lengths(gradients), threshold + 1e-30))
        spectrum = from_field * grid.spectrum(2 * fitted - fields)
        spectrum += from_gradient * grid.spectrum(dipole.gradient_adjoint(2 * shrunk - gradients))
        fields += _RELAXATION * (grid.image(kernel * spectrum) - fitted)
        shrunk -= dipole.gradient(chi := grid.image(spectrum))
        shrunk *= _RELAXATION
        gradients -= shrunk


def _lengths(gradients: NDArray) -> NDArray:
    return np.sqrt(np.einsum("a...,a...->...", gradients, gradients))
