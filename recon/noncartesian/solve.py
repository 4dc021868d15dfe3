"""Images that fit the samples, by preconditioned conjugate gradients."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.noncartesian.normal import Toeplitz, mix
from recon.solvers import Operator, conjugate_gradient


def fit_images(
    normal: Toeplitz,
    gridded: NDArray,
    maps: NDArray | None,
    *,
    damping: float,
    links: NDArray | None = None,
    start: NDArray | None = None,
    tolerance: float,
) -> Iterator[NDArray]:
    """Yield ever better x for min |A S x - y|^2_W + damping |x|^2 + sum links |D x|^2.

    Args:
        normal: A^H W A.
        gridded: A^H W y, (y, x, rank, coil).
        maps: S, (y, x, 1, coil), of unit norm over coils; x is then (y, x, rank, 1). With None
            each coil is solved for itself.
        damping: Positive; density weights make the data term about 1.
        links: (2, y, x): the weight of the difference D to the next voxel along y and along x.
        start: An earlier x.
        tolerance: The share of the residual of `start` at which to end.
    """

    def penalised(images: NDArray) -> NDArray:
        seen = normal(images) if maps is None else combine(normal(images * maps), maps)
        seen = seen + damping * images
        return seen if links is None else seen + _roughness(images, links)

    # Solving for the change makes the tolerance that of the change.
    rhs = gridded if maps is None else combine(gridded, maps)
    changes = conjugate_gradient(
        penalised,
        rhs if start is None else rhs - penalised(start),
        precondition=None if links is None else _preconditioner(normal.circulant, damping, links),
        tolerance=tolerance,
    )
    return changes if start is None else (start + change for change in changes)


def combine(images: NDArray, maps: NDArray) -> NDArray:
    """Return S^H images, (y, x, rank, 1)."""
    return np.einsum("yxrc,yxsc->yxrs", images, maps.conj())


def differences(images: NDArray) -> NDArray:
    """Return D images, (2, y, x, ...), with the ends of each axis joined."""
    return np.stack([np.roll(images, -1, axis) - images for axis in (0, 1)])


def _roughness(images: NDArray, links: NDArray) -> NDArray:
    down, across = differences(images) * links[..., None, None]
    return np.roll(down, 1, 0) - down + np.roll(across, 1, 1) - across


def _preconditioner(circulant: NDArray, damping: float, links: NDArray) -> Operator:
    """Return the exact inverse for uniform coils, uniform links and a periodic image."""
    height, width, rank = circulant.shape[:3]
    down, across = (4 * np.sin(np.pi * fft.fftfreq(n)) ** 2 for n in (height, width))
    diagonal = (damping + links.mean() * (down[:, None] + across)).astype(np.float32)
    inverse = np.linalg.inv(circulant + diagonal[..., None, None] * np.eye(rank, dtype=np.float32))
    return lambda images: fft.ifft2(mix(inverse, fft.fft2(images, axes=(0, 1))), axes=(0, 1))
