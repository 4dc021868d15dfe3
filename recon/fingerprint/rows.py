"""The lengths of signals, which are rows."""

import numpy as np
from numpy.typing import NDArray


def norms(rows: NDArray) -> NDArray:
    """Return the length of each row of float32 or complex64 (n, k); tiny in place of zero."""
    parts = np.ascontiguousarray(rows).view(np.float32)
    return np.maximum(np.sqrt(np.einsum("nk,nk->n", parts, parts)), np.float32(1e-30))


def unit_rows(rows: NDArray) -> NDArray:
    return rows * (1 / norms(rows))[:, None]
