"""Images that fit the samples, by preconditioned conjugate gradients."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.cores import even_parts, side_by_side
from recon.noncartesian.normal import mix
from recon.solvers import Operator, conjugate_gradient

_LEFT_OUT = 3e-4  # The share of a signal's energy that lies outside the subspace, at most.
_LEAST_DAMPING = 1e-4
_ROWS_AT_ONCE = 8
_MATRIX_BYTES = 4 << 20  # Of the preconditioner's, for a thread at a time.


def fit_images(
    normal: Operator,
    gridded: NDArray,
    *,
    damping: NDArray,
    links: NDArray | None = None,
    start: NDArray | None = None,
    precondition: Operator | None = None,
    tolerance: float,
) -> Iterator[NDArray]:
    """Yield ever better x for min |A S x - y|^2_W + x^H damping x + sum links |D x|^2.

    Args:
        normal: S^H A^H W A S, on (y, x, rank, 1) images; the maps S have unit norm over coils.
            Without them each coil of (y, x, rank, coil) is solved for itself.
        gridded: S^H A^H W y.
        damping: (rank, rank), positive, for each voxel. Density weights make the data term about 1.
        links: (2, y, x): the weight of the difference D to the next voxel along y and along x.
        start: An earlier x.
        precondition: See `preconditioner`.
        tolerance: The share of the residual of `start` at which to end.
    """

    def penalised(images: NDArray) -> NDArray:
        seen = normal(images)
        seen += mix(damping, images)
        if links is not None:
            _add_roughness(images, links, seen)
        return seen

    # Solving for the change makes the tolerance that of the change.
    changes = conjugate_gradient(
        penalised,
        gridded if start is None else gridded - penalised(start),
        precondition=precondition,
        tolerance=tolerance,
    )
    return changes if start is None else (start + change for change in changes)


def subspace_prior(covariance: NDArray, visits: int) -> NDArray:
    """Return the damping for signals whose coefficients have a (rank, rank) covariance.

    It is Wiener's, with what the subspace leaves out of a signal as the noise. That averages out
    over the `visits` to the centre of k-space, so it matters for lines but hardly for spirals.
    """
    identity, spread = np.eye(len(covariance)), _LEFT_OUT / visits
    expected = covariance / np.trace(covariance).real + spread / 10 * identity
    damping = spread * np.linalg.inv(expected) + _LEAST_DAMPING * identity
    return damping.astype(np.complex64 if np.iscomplexobj(covariance) else np.float32)


def differences(images: NDArray) -> NDArray:
    """Return D images, (2, y, x, ...), with the ends of each axis joined."""
    return np.stack([np.roll(images, -1, axis) - images for axis in (0, 1)])


def _add_roughness(images: NDArray, links: NDArray, out: NDArray) -> None:
    from recon.noncartesian.kernels import add_roughness

    stack = np.ascontiguousarray(images).reshape(*images.shape[:2], -1)
    add_roughness(stack, links, out.reshape(stack.shape, copy=False))


def preconditioner(circulant: NDArray, damping: NDArray, link: float) -> Operator:
    """Return the exact inverse for uniform coils, a uniform `link` and a periodic image.

    `circulant` is that of a `Toeplitz`.
    """
    from recon.noncartesian.kernels import invert_shifted

    height, width, rank = circulant.shape[:3]
    down, across = (4 * np.sin(np.pi * fft.fftfreq(n)) ** 2 for n in (height, width))
    diagonal = (link * (down[:, None] + across)).astype(np.float32)
    inverse = np.empty(circulant.shape, np.complex64)

    def invert(rows: slice) -> None:
        np.add(circulant[rows], damping, out=inverse[rows])
        invert_shifted(inverse[rows].reshape(-1, rank, rank), diagonal[rows].ravel())

    side_by_side(invert, even_parts(height, _ROWS_AT_ONCE))
    return partial(_convolve, inverse)


def _convolve(matrices: NDArray, images: NDArray) -> NDArray:
    """Multiply the spectrum of (y, x, rank, coil) images by Hermitian (y, x, rank, rank)."""
    from recon.compiled.fft import plans, transform_columns
    from recon.noncartesian.kernels import mix_each

    if images.shape[3] > 1:
        coils = np.split(images, images.shape[3], axis=3)
        return np.concatenate([_convolve(matrices, coil) for coil in coils], axis=3)
    height, width, rank = images.shape[:3]
    (down, up), (across, back) = plans(height), plans(width)
    hybrid = np.multiply(images[..., 0], 1 / (height * width), order="C")

    def along_x_and_back(rows: slice) -> None:
        spectrum, own = np.empty_like(hybrid[rows]), matrices[rows].reshape(-1, rank, rank)
        transform_columns(hybrid[rows], across, 0, spectrum)
        mix_each(own, spectrum.reshape(-1, rank), hybrid[rows].reshape(-1, rank))
        transform_columns(hybrid[rows], back, 0, hybrid[rows])

    columns = hybrid.reshape(1, height, -1)
    transform_columns(columns, down, 0, columns)
    side_by_side(along_x_and_back, even_parts(height, max(1, _MATRIX_BYTES // matrices[0].nbytes)))
    transform_columns(columns, up, 0, columns)
    return hybrid[..., None]
