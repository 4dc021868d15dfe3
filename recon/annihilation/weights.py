"""The prior, and the penalty on each voxel's train that stands for it in a least-squares step."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from recon.annihilation.toeplitz import Shifts, gram_matrix, voxel_penalty
from recon.cores import even_parts, side_by_side
from recon.errors import ReconError

MAX_SHIFTS = 3000  # The side of the Gram matrix, whose eigenvectors each step needs.
_WEIGHT = 0.4  # Near the least error on simulated vials and on a measured brain.
_LEAST_SMOOTHING = 0.1  # Of the noise's variance.
_ROWS = 256  # Of the weights, for a thread at a time.
_LAPACK_BLOCK = 64
_SINGLE_RANGE = 2e6  # Of the largest eigenvalue over ε, up to which single precision will do.


@dataclass(frozen=True)
class Prior:
    shifts: Shifts
    p: float = 0.3
    strength: float = 1.0  # A factor on the weight, which otherwise follows from the noise.
    corrections: int = 2  # How often the residual is added back at the end.


def default_shifts(shape: tuple[int, ...]) -> Shifts:
    """Return room for three exponentials, and for ten changes of tissue across (echo, y, x)."""
    echoes, height, width = shape
    rows, columns = (min(11, (size + 3) // 4) for size in (height, width))
    return min(4, echoes // 2 + 1), rows, columns


def shifts_of_filter(size: tuple[int, ...], shape: tuple[int, ...]) -> Shifts:
    """Return the places that a filter of `size` has in k-t space; both are (echo, y, x)."""
    echoes, rows, columns = (whole - part + 1 for part, whole in zip(size, shape, strict=True))
    given, space = (" × ".join(map(str, sizes[::-1])) for sizes in (size, shape))
    if min(echoes, rows, columns, *size) < 1:
        raise ReconError(
            f"A filter of {given} does not fit in k-t space, which is {space}. "
            "Make it a little smaller than that along each axis."
        )
    if echoes * rows * columns > MAX_SHIFTS:
        raise ReconError(
            f"A filter of {given} has {echoes * rows * columns} places in k-t space ({space}), "
            f"past the limit of {MAX_SHIFTS}. Make it larger: nearly as large as k-space."
        )
    return echoes, rows, columns


def slow_decay(echoes: int) -> NDArray:
    """Return the bands of the filter (1, -0.9), with which the echoes first share their lines."""
    bands = np.zeros((2, echoes, 1, 1), complex)
    bands[0, :-1] += 0.9**2
    bands[0, 1:] += 1
    bands[1, :-1] = -0.9
    bands[0] += 3e-3
    return 0.3 * bands


def reweighted(images: NDArray, prior: Prior, smoothing: float) -> tuple[NDArray, bool]:
    """Return the bands for (T^H T + ε)^(p/2 - 1), and whether ε is down to the noise.

    `images` are in units of the noise. ε is `smoothing` times the largest eigenvalue.
    """
    echoes = len(images)
    length = echoes - prior.shifts[0] + 1
    gram = gram_matrix(images, prior.shifts) / length
    # No eigenvalue passes the power of the brightest voxel, added up over the shifts in time.
    bound = prior.shifts[0] * np.sum(np.abs(images) ** 2, axis=0).max() / length
    if max(smoothing * bound, _LEAST_SMOOTHING) * _SINGLE_RANGE > bound:
        gram = gram.astype(np.complex64)
    values, vectors = _eigenpairs(gram)
    epsilon = max(smoothing * float(values[-1]), _LEAST_SMOOTHING)
    scaled, adjoint = vectors * (values.clip(0) + epsilon) ** (prior.p / 2 - 1), vectors.conj().T
    rows = even_parts(len(values), _ROWS)
    weights = np.concatenate(side_by_side(lambda part: scaled[part] @ adjoint, rows))
    # Divided by how often T repeats a sample, so that one weight suits every filter.
    weights *= _WEIGHT * prior.strength * echoes / (length * math.prod(prior.shifts))
    return voxel_penalty(weights, prior.shifts, images.shape), epsilon <= _LEAST_SMOOTHING


def _eigenpairs(gram: NDArray) -> tuple[NDArray, NDArray]:
    """As `eigh`, which gives LAPACK too little room to work in blocks, and takes a fifth longer."""
    size = len(gram)
    room = size * (size + 2 + _LAPACK_BLOCK) + 2 * _LAPACK_BLOCK**2
    values, vectors, failure = get_lapack_funcs("heevd", (gram,))(gram, lower=True, lwork=room)
    if failure or not np.isfinite(values).all():
        raise ReconError(
            "The echo images hold values that are not numbers. Check the scan for corrupt readouts."
        )
    return values, vectors
