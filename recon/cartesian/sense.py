"""Parallel imaging with compressed sensing (Lustig, Donoho and Pauly, 2007)."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.cores import even_parts, side_by_side
from recon.fourier import SPACE, to_image
from recon.solvers import Operator, proximal_gradient
from recon.wavelets import shrink_wavelets, spinning_shifts

_GROUP_BYTES = 1 << 18  # Coils are treated a few at a time, to stay in the processor's cache.
_THREAD_BYTES = 1 << 20  # Of maps. Less work than this does not repay waking a thread.
_LARGEST_FACTOR = 31  # Of the number of lines; beyond it SciPy's FFT is the quicker.
_BRIGHT = 99  # The percentile of the zero-filled image that stands for the signal.
_FIRST_WEIGHT, _WEIGHT_FALL = 0.02, 0.85
_STEP = 1.25  # The normal operator's norm is at most 1.
_SHIFTS = spinning_shifts()
_ROUND, _SETTLED = len(_SHIFTS), 5e-3  # Steps, and the relative change in them.


def combine_coils(images: NDArray, maps: NDArray) -> NDArray:
    """Return S^H images, (z, y, x), for (coil, z, y, x) images and maps of unit norm."""
    return np.sum(maps.conj() * images, axis=0)


def sense_normal(maps: NDArray, weights: NDArray) -> Operator:
    """Return x -> S^H F^H weights F S x, for (coil, z, y, x) maps and (z, y, x) weights and x."""
    # Between the maps lies a circular convolution: it needs no centring of the image, and no
    # transform along an axis on which the weights are constant.
    axes = [axis for axis in SPACE if np.ptp(weights.astype(np.float32), axis).any()] or [-1]
    if axes == [-2] and maps.dtype == np.complex64 and _has_small_factors(maps.shape[2]):
        return _line_normal(maps, weights[0, :, 0])
    shifted, conjugates = fft.ifftshift(weights).astype(np.complex64), maps.conj()
    groups = even_parts(len(maps), max(1, _GROUP_BYTES // maps[0].nbytes))

    def normal(image: NDArray) -> NDArray:
        total = np.zeros_like(image)
        for coils in groups:
            spectrum = fft.fftn(maps[coils] * image, axes=axes, overwrite_x=True)
            spectrum *= shifted
            seen = fft.ifftn(spectrum, axes=axes, overwrite_x=True)
            seen *= conjugates[coils]
            for coil in seen:
                total += coil
        return total

    return normal


def _has_small_factors(size: int) -> bool:
    from recon.compiled.fft import plans

    return bool(plans(size)[0].radices.max() <= _LARGEST_FACTOR)


def _line_normal(maps: NDArray, weights: NDArray) -> Operator:
    """The usual case, of weights (y,), compiled."""
    from recon.cartesian.kernels import line_normal
    from recon.compiled.fft import plans
    from recon.compiled.lanes import PAIRS

    padded = np.pad(maps, [(0, 0)] * 3 + [(0, -maps.shape[3] % PAIRS)])
    cut = np.ascontiguousarray(padded.reshape(*maps.shape[:3], -1, PAIRS).transpose(3, 1, 0, 2, 4))
    shifted = (fft.ifftshift(weights) / len(weights)).astype(np.float32)
    parts = even_parts(len(cut), max(1, _THREAD_BYTES // cut[0].nbytes))

    def normal(image: NDArray) -> NDArray:
        image = np.ascontiguousarray(image, np.complex64)
        apply, out = partial(line_normal, cut, shifted, plans(len(shifted))), np.empty_like(image)
        side_by_side(lambda part: apply(image, (part.start, part.stop), out), parts)
        return out

    return normal


def sparse_sense(
    kspace: NDArray, sampled: NDArray, maps: NDArray, *, noise: float, strength: float = 1.0
) -> Iterator[NDArray]:
    """Yield ever better x, (z, y, x), for min |sampled F S x - kspace|^2 / 2 + weight |W x|_1.

    Args:
        kspace: (coil, z, y, x), zero where the boolean (z, y, x) mask `sampled` is false.
        maps: S, (coil, z, y, x), of unit norm over coils or zero. x is zero where they are.
        noise: Root mean square of a sample's noise, in the units of `kspace`.
        strength: A factor on the weight, which otherwise follows from the noise and the signal.
    """
    adjoint = combine_coils(to_image(kspace), maps)
    scale = float(np.percentile(np.abs(adjoint), _BRIGHT) or np.abs(adjoint).max() or 1)
    adjoint /= scale
    normal, support = sense_normal(maps, sampled), maps.any(axis=0)
    # Zero-filling dims the image, by about the share of its energy that the sampling passes.
    passed = np.vdot(adjoint, normal(adjoint)).real / (np.vdot(adjoint, adjoint).real or 1) or 1
    signal = 1 / float(passed)
    weight = strength * signal * _weight(noise / (scale * signal), float(sampled.mean()))
    # Large weights fill the gaps in k-space quickly, so the first steps have them (continuation).
    first = min(strength, 1) * signal * _FIRST_WEIGHT
    weights = (max(weight, first * _WEIGHT_FALL**step) for step in itertools.count())
    shifts = itertools.cycle(_SHIFTS)
    estimates = proximal_gradient(
        lambda image: normal(image) - adjoint,
        lambda image: shrink_wavelets(image, _STEP * next(weights), next(shifts)) * support,
        adjoint,
        step=_STEP,
    )
    for estimate in estimates:
        yield estimate * scale


def round_means(estimates: Iterator[NDArray], steps: int) -> Iterator[tuple[int, NDArray, bool]]:
    """Yield, every few of `steps` steps: their count, the mean of those few, and if it has settled.

    The wavelets' grid moves in every step, and a mean hides it better than any one estimate.
    """
    mean = np.zeros(())
    for done in range(steps % _ROUND or _ROUND, steps + 1, _ROUND):
        count = min(done, _ROUND)
        mean, before = np.asarray(sum(itertools.islice(estimates, count))) / count, mean
        yield done, mean, bool(_size(mean - before) <= _SETTLED * _size(mean))


def _size(image: NDArray) -> float:
    return float(np.linalg.norm(image.astype(complex)))  # Single precision could overflow.


def _weight(noise: float, share_sampled: float) -> float:
    """Return the weight for a signal of 1.

    A Laplace prior makes it go as the noise squared, until the threshold passes the noise of the
    zero-filled image. The floor lets sparsity act on clean data. The constants are near the least
    error on simulated scans, 2- to 4-fold, with an SNR from 7 up.
    """
    return max(noise * share_sampled**0.5 * min(0.2 + 12 * noise, 1.2), 5e-4)
