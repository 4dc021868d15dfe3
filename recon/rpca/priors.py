"""The three proximal steps: rank one, joint wavelet sparsity, and CLEAR.

Each takes images (z, bin, y, x, coefficient, coil) and returns new ones. Sizes s are shrunk by
the non-negative garrote, s - t^2 / s, which unlike s - t leaves large ones nearly unbiased.
"""

import numpy as np
from numpy.typing import NDArray

_OVERLAP = 0.15  # The least correlation of two bins that gives their difference in phase.


def bin_products(images: NDArray) -> NDArray:
    """Return C C^H, (z, bin, bin), of each slice's Casorati matrix. Those of slabs add up."""
    casorati = images.reshape(*images.shape[:2], -1)
    return casorati @ casorati.conj().mT


def leading_profiles(products: NDArray) -> NDArray:
    """Return the unit bin profile (z, bin) that holds the most energy in each slice."""
    return np.ascontiguousarray(np.linalg.eigh(products)[1][..., -1], np.complex64)


def aligning_turns(products: NDArray) -> NDArray:
    """Return unit factors (bin,) that give each bin the phase of the neighbour that it overlaps.

    A scanner may give each bin a phase of its own, which would double the rank of CLEAR's blocks.
    """
    total = products.sum(axis=0)
    energies, overlaps = total.diagonal().real, total.diagonal(1)
    is_sure = np.abs(overlaps) > _OVERLAP * np.sqrt(energies[1:] * energies[:-1])
    return np.exp(1j * np.cumsum([0, *(np.angle(overlaps) * is_sure)])).astype(np.complex64)


def rank_one(
    images: NDArray, profiles: NDArray, threshold: float = 0.0, shift: tuple[int, int] = (0, 0)
) -> NDArray:
    """Return the nearest images in which every voxel of a slice has that slice's bin profile.

    With a `threshold`, the one image that all bins then share also has its wavelets shrunk.
    """
    shared = profiles.conj()[:, None] @ images.reshape(*images.shape[:2], -1)
    if threshold:
        plane = shared.reshape(len(images), 1, *images.shape[2:])
        shared = shrink_wavelets(plane, threshold, shift).reshape(shared.shape)
    return (profiles[..., None] * shared).reshape(images.shape)


def shrink_wavelets(images: NDArray, threshold: float, shift: tuple[int, int]) -> NDArray:
    """Shrink each Haar coefficient of the (y, x) planes, jointly over coefficients and coils.

    One level is enough: off-resonance signal lies in thin shells. `shift` moves the wavelets'
    grid by 0 or 1 voxel along y and x.
    """
    from recon.rpca import kernels

    planes, out = _planes(images), np.zeros_like(images)
    kernels.shrink_haar(planes, *shift, np.float32(threshold), _planes(out))
    return out


def shrink_blocks(
    images: NDArray,
    threshold: float,
    shift: tuple[int, int],
    *,
    size: int,
    real: bool = True,
    bins_together: bool = True,
) -> NDArray:
    """Shrink the singular values of the (voxel, coil) matrix of each `size` × `size` block.

    With `real`, real and imaginary parts are columns of their own, so that a low rank also asks
    for a smooth phase. With `bins_together`, the rows of all bins make one matrix, as every bin
    is seen by the same coils. The blocks' grid starts `shift` voxels outside the image.
    """
    from recon.rpca import kernels

    slices, bins, height, width, _, coils = images.shape
    channels, out = _planes(images).shape[3], np.empty_like(images)
    shares = [
        np.bincount((np.arange(length) + moved) // size) / size
        for length, moved in zip((height, width), shift, strict=True)
    ]
    blocks = np.zeros((*map(len, shares), slices * bins, size, size * channels), np.float32)
    origin = shift[0], shift[1] * channels
    kernels.copy_blocks(_planes(images).reshape(slices * bins, height, -1), *origin, blocks, True)
    stack = (*blocks.shape[:2], slices * (1 if bins_together else bins), -1)
    matrices = (
        blocks.reshape(*stack, 2 * coils) if real else blocks.view("F").reshape(*stack, coils)
    )
    # A block that the edge cuts short has smaller singular values.
    limits = (threshold**2 * np.outer(*shares)[..., None]).astype(np.float32)
    shrunk = (matrices @ _garrote(matrices, limits)).view(np.float32).reshape(blocks.shape)
    kernels.copy_blocks(_planes(out).reshape(slices * bins, height, -1), *origin, shrunk, False)
    return out


def _garrote(matrices: NDArray, limits: NDArray) -> NDArray:
    """Return W such that `matrices @ W` has the shrunk singular values; `limits` are t^2."""
    products = (matrices.conj() if np.iscomplexobj(matrices) else matrices).mT @ matrices
    limits = np.broadcast_to(limits, products.shape[:-2])
    # No eigenvalue exceeds the Frobenius norm, so most blocks of air need no decomposition.
    live = np.linalg.norm(products, axis=(-2, -1)) > limits
    energies, vectors = np.linalg.eigh(products[live])
    kept = 1 - limits[live][:, None] / np.maximum(energies, limits[live][:, None] + 1e-30)
    products[~live] = 0
    products[live] = (vectors * kept[:, None]) @ vectors.conj().mT
    return products


def _planes(images: NDArray) -> NDArray:
    """Return a real view (plane, y, x, channel)."""
    slices, bins, height, width = images.shape[:4]
    return images.view(np.float32).reshape(slices * bins, height, width, -1)
