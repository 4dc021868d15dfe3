"""Coil sensitivities by ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014)."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import eigh  # NumPy's works in double precision, at twice the cost.
from scipy.linalg.blas import cherk

from recon.cores import even_parts, one_blas_thread
from recon.errors import ReconError

# For up to two axes, and for three: the kernel's width, and the points along an axis at which
# the eigenproblem is solved. The maps are as smooth as the kernel is small.
_PLANE, _VOLUME = (6, 48), (4, 32)
_SURELY_OBJECT = 0.97  # Of the largest eigenvalue.
_CANDIDATES = 200  # Voxels whose sensitivities are tried as the phase reference.
_PURE = 0.99  # The trace of the last square, which is 1 for rank one. It leaves an error of 3e-5.


@one_blas_thread()
def espirit_maps(
    calibration: NDArray, shape: Sequence[int], *, threshold: float = 0.02, crop: float = 0.8
) -> NDArray:
    """Return (coil, z, y, x) complex64 maps, of unit norm over coils or else zero.

    Args:
        calibration: A fully sampled block of k-space, (coil, z, y, x), in any units; see
            `recon.coils.calibration`.
        shape: (z, y, x) of the maps, which span the field of view that was encoded.
        threshold: Singular values below this share of the largest, or in the noise, are null.
        crop: Maps are zero where the largest eigenvalue is below this; 0 keeps all.

    The phase is smooth: it is relative to a virtual coil that sees the whole object.
    """
    if not calibration.any():
        raise ReconError("The centre of k-space is all zero. Check that the coils were connected.")
    if len(calibration) == 1:
        return np.ones((1, *shape), np.complex64)
    block = (calibration / np.abs(calibration).max()).astype(np.complex64)
    width, points = _VOLUME if min(block.shape[1:]) > 1 else _PLANE
    kernel = tuple(min(width, (size + 1) // 2) for size in block.shape[1:])
    operator = _convolution(_signal_space(block, kernel, threshold), len(block), kernel)
    for axis, size in enumerate(shape):
        operator = _to_positions(operator, axis, min(size, points))
    strength, vectors = _leading_eigenpairs(np.ascontiguousarray(operator))
    maps = np.moveaxis(vectors, -1, 0)
    reference = _phase_reference(maps[:, strength >= _SURELY_OBJECT * strength.max()])
    for axis, size in enumerate(shape):
        maps, strength = _interpolate(maps, strength, axis, size)
    phase = _unit(np.tensordot(reference, maps, 1).conj())
    return np.ascontiguousarray(maps * (phase * (strength >= crop) / np.linalg.norm(maps, axis=0)))


def _signal_space(block: NDArray, kernel: tuple[int, ...], threshold: float) -> NDArray:
    """Return an orthonormal basis, (coil × kernel point, rank), of the block's patches."""
    windows = np.moveaxis(sliding_window_view(block, kernel, axis=(1, 2, 3)), 0, 3)
    patches = windows.reshape(-1, len(block) * math.prod(kernel))
    size = patches.shape[1]
    # Smooth coils widen a patch by a few samples only. What lies beyond that rank is noise, which
    # must stay out of the basis however strong it is.
    most = min(math.prod(width + 3 for width in kernel if width > 1), 3 * size // 4)
    gram = cherk(1, patches.T, lower=True)
    energies, vectors = eigh(gram, subset_by_index=(size - 1 - most, size - 1))
    singular = np.sqrt(energies[::-1].clip(0))
    rank = max(1, int(np.sum(singular > max(threshold * singular[0], 1.3 * singular[most]))))
    return vectors[:, -rank:]


def _convolution(basis: NDArray, coils: int, kernel: tuple[int, ...]) -> NDArray:
    """Return the projection on `basis`, averaged over patches, as (z, y, x, coil, coil) taps."""
    projection = (basis @ basis.conj().T).reshape(coils, *kernel, coils, *kernel)
    taps = np.zeros((*(2 * size - 1 for size in kernel), coils, coils), np.complex64)
    for source in np.ndindex(kernel):
        window = tuple(
            slice(size - 1 - at, 2 * size - 1 - at) for size, at in zip(kernel, source, strict=True)
        )
        taps[window] += np.moveaxis(projection[(..., *source)], 0, 3)
    return taps / math.prod(kernel)


def _to_positions(taps: NDArray, axis: int, points: int) -> NDArray:
    lags = np.arange(taps.shape[axis]) - taps.shape[axis] // 2
    waves = np.exp(2j * np.pi * np.outer((np.arange(points) - points // 2) / points, lags))
    return np.moveaxis(np.tensordot(waves.astype(np.complex64), taps, (1, axis)), 0, axis)


def _leading_eigenpairs(matrices: NDArray) -> tuple[NDArray, NDArray]:
    """Return the largest eigenvalue (...) and its vector (..., n) of positive (..., n, n) matrices.

    A high power of a matrix keeps that vector alone, at a tenth of the cost of `eigh`.
    """
    from recon.coils.kernels import dominant_vectors

    vectors = np.empty(matrices.shape[:-1], np.complex64)
    purities = np.empty(matrices.shape[:-2], np.float32)
    size = matrices.shape[-1]
    dominant_vectors(matrices.reshape(-1, size, size), vectors.reshape(-1, size), purities.ravel())
    vectors /= np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
    is_mixed = purities < _PURE
    vectors[is_mixed] = np.linalg.eigh(matrices[is_mixed])[1][..., -1]
    return np.vecdot(vectors, (matrices @ vectors[..., None])[..., 0]).real, vectors


def _phase_reference(vectors: NDArray) -> NDArray:
    """Return the coil weights that come least near to a null among (coil, voxel) unit vectors.

    At a null the phase would jump, and a sparsity prior would draw a dark line there.
    """
    candidates = vectors[:, :: max(1, vectors.shape[1] // _CANDIDATES)].conj().T
    parts = even_parts(vectors.shape[1], _CANDIDATES)  # Each stays in the processor's cache.
    weakest = np.min([np.abs(candidates @ vectors[:, part]).min(axis=1) for part in parts], axis=0)
    # The first that is nearly best, so that rounding does not decide between equals.
    best = candidates[np.argmax(weakest >= 0.9 * weakest.max())]
    return best * _unit(best[:1].conj())


def _interpolate(maps: NDArray, strength: NDArray, axis: int, size: int) -> tuple[NDArray, NDArray]:
    """Interpolate linearly, having turned each vector's arbitrary phase to its neighbour's."""
    points = strength.shape[axis]
    if points == size:
        return maps, strength
    following = np.roll(maps, -1, axis + 1)
    following *= _unit(np.sum(maps * following.conj(), axis=0))
    positions = (np.arange(size) - size // 2) * points / size + points // 2
    below = np.floor(positions).astype(int)
    share = (positions - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))

    def blend(start: NDArray, end: NDArray) -> NDArray:
        blended = (end - start).take(below, axis - 3, mode="wrap")
        blended *= share
        blended += start.take(below, axis - 3, mode="wrap")
        return blended

    return blend(maps, following), blend(strength, np.roll(strength, -1, axis))


def _unit(values: NDArray) -> NDArray:
    size = np.abs(values)
    return np.divide(values, size, out=np.ones_like(values), where=size > 1e-20)
