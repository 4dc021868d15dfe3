"""The compiled loops of wavelet shrinkage."""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled


@compiled
def filter_of_four(sources: NDArray, taps: NDArray, values: NDArray, out: NDArray) -> None:
    """Write the sum over t of `taps[i, t] * values[:, sources[i, t]]` to `out[:, i]`.

    `values` and `out` are contiguous, with three axes. `sources` and `taps` are (i, 4).
    """
    if values.shape[2] == 1:
        for n in range(len(values)):
            row = values[n, :, 0]
            for i in range(len(taps)):
                first = taps[i, 0] * row[sources[i, 0]] + taps[i, 1] * row[sources[i, 1]]
                second = taps[i, 2] * row[sources[i, 2]] + taps[i, 3] * row[sources[i, 3]]
                out[n, i, 0] = first + second
        return
    for n in range(len(values)):
        for i in range(len(taps)):
            a, b, c, d = sources[i, 0], sources[i, 1], sources[i, 2], sources[i, 3]
            p, q, r, s = taps[i, 0], taps[i, 1], taps[i, 2], taps[i, 3]
            for k in range(values.shape[2]):
                first = p * values[n, a, k] + q * values[n, b, k]
                out[n, i, k] = first + r * values[n, c, k] + s * values[n, d, k]


@compiled
def soft_threshold(values: NDArray, threshold: float) -> None:
    """Lower the magnitudes of flat, real or complex `values` by `threshold`, down to 0."""
    for n in range(len(values)):
        size = np.sqrt(values[n].real ** 2 + values[n].imag ** 2)
        values[n] *= np.float32(1) - threshold / size if size > threshold else np.float32(0)
