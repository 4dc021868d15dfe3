"""How evenly a design spreads what it measures: over (τ1, τ2), and over the image."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from recon.fourier import to_image


def frame_coherence(bases: Sequence[NDArray]) -> NDArray:
    """Return |φ_j|² |J| / n for each point j of the grid J, (samples_1, samples_2, ...).

    φ_j is the outer product of one row of each of `bases`, (samples_i, rank_i) with orthonormal
    columns, and n the largest rank. The maximum is the incoherence μ of Basser et al. (section
    3.2), to which the number of samples that completion needs is proportional.
    """
    norms = reduce(np.multiply.outer, [np.sum(np.abs(basis) ** 2, axis=1) for basis in bases])
    return norms * norms.size / max(basis.shape[1] for basis in bases)


def side_lobes(sampled: NDArray) -> NDArray:
    """Return the point-spread function's highest side lobe over its peak, (...).

    `sampled` is (..., kz, ky) and counts the readouts of each line; no frame may be empty.
    Full sampling gives 0, and regular undersampling 1.
    """
    spread = np.abs(to_image(sampled.astype(np.complex64), (-2, -1)))
    centre = (..., sampled.shape[-2] // 2, sampled.shape[-1] // 2)
    peak = spread[centre].copy()
    spread[centre] = 0
    return spread.max(axis=(-2, -1)) / peak
