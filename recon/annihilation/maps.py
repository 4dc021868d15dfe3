"""Coil maps from an echo series in which no single echo need have a calibration region.

A first guess comes from the echoes' mean. The decay spoils it, since each line of that mean has
its own mix of echoes, so the maps are fitted again to the samples as the images improve.
"""

import numpy as np
from numpy.typing import NDArray

from recon.annihilation.encoding import Samples
from recon.annihilation.toeplitz import PLANE
from recon.fourier import resize_centred, to_image, to_kspace

_BLUR = 6.0  # Width in k-space, in samples, of the first guess.
_CENTRE = 48  # Samples along an axis that the maps are fitted to.
_DEGREE = 12  # Of the polynomials.


def pooled_kspace(samples: Samples) -> NDArray:
    """Return (coil, y, x): the mean over the echoes that have each point, allowing for decay."""
    power = np.sum(np.abs(samples.kspace) ** 2, axis=0)
    sampled = samples.weights > 0
    levels = np.ones((len(power), 1, 1), np.float32)
    for _ in range(5):  # A rank-one fit of the moduli.
        shape = np.sum(levels * np.sqrt(power), axis=0) / _positive(np.sum(levels**2 * sampled, 0))
        overlap = np.sum(shape * np.sqrt(power), PLANE, keepdims=True)
        levels = overlap / _positive(np.sum(shape**2 * sampled, PLANE, keepdims=True))
    return np.sum(levels * samples.kspace, axis=1) / _positive(np.sum(levels**2 * sampled, 0))


def blurred_maps(kspace: NDArray) -> NDArray:
    """Return maps of unit norm from the centre of k-space; both are (coil, y, x)."""
    ky, kx = ((np.arange(n, dtype=np.float32) - n // 2) / _BLUR for n in kspace.shape[1:])
    window = np.exp(-(ky[:, None] ** 2) - kx**2)
    maps = to_image(kspace * window, PLANE)
    return maps / _positive(np.linalg.norm(maps, axis=0))


def refitted(samples: Samples, maps: NDArray, images: NDArray) -> tuple[NDArray, NDArray]:
    """Return the polynomial maps that best explain the samples, and `images` to go with them."""
    along_y, along_x = (_polynomials(size) for size in images.shape[1:])
    degrees = np.add.outer(np.arange(len(along_y)), np.arange(len(along_x)))
    used = degrees <= _DEGREE
    in_y, in_x = np.nonzero(used)
    centre = [min(size, _CENTRE) for size in images.shape[1:]]
    kspace, weights = (resize_centred(a, centre) for a in (samples.kspace, samples.weights))
    gram, rhs = np.zeros((used.sum(),) * 2, complex), np.zeros((used.sum(), len(maps)), complex)
    for echo, image in enumerate(images):
        rows = resize_centred(to_kspace(along_x[:, None] * image, (-1,)), centre[1:])
        terms = to_kspace(along_y[in_y, :, None] * rows[in_x], (-2,))
        sampled = weights[echo] > 0
        design = resize_centred(terms, centre)[:, sampled].astype(complex)
        weighted = design.conj() * weights[echo][sampled]
        gram += weighted @ design.T
        rhs += weighted @ kspace[:, echo, sampled].T
    # Where the object gives no signal, the low degrees carry the maps on.
    ridge = samples.noise**2 * (1.0 + degrees[used]) ** 4
    coefficients = np.zeros((len(maps), *used.shape), np.complex64)
    coefficients[:, used] = np.linalg.solve(gram + np.diag(ridge), rhs).T
    fitted = along_y.T @ coefficients @ along_x
    norm = _positive(np.linalg.norm(fitted, axis=0))
    return fitted / norm, images * norm


def _polynomials(size: int) -> NDArray:
    """Return Legendre polynomials across the field of view, (degree, size)."""
    values = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), min(_DEGREE, size - 1))
    return values.T.astype(np.float32)


def _positive(values: NDArray) -> NDArray:
    return np.where(values > 0, values, 1)
