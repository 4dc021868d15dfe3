"""The compiled loop of ESPIRiT."""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import aligned
from recon.compiled.products import multiply

_SQUARINGS = 6
_TINY = np.float32(1e-30)


@compiled
def dominant_vectors(matrices: NDArray, vectors: NDArray, purities: NDArray) -> None:
    """Write the largest column of a high power of each positive, complex64 (n, size, size) matrix.

    That column is the leading eigenvector. A purity is the trace of the last square of a matrix
    of trace 1, which is 1 for rank one.
    """
    size = matrices.shape[1]
    power = aligned(size * size).reshape(size, size)
    square = aligned(size * size).reshape(size, size)
    powers, squares = power.reshape(-1).view(np.float32), square.reshape(-1).view(np.float32)
    for n in range(len(matrices)):
        source = matrices[n].reshape(-1).view(np.float32)
        for step in range(_SQUARINGS):
            _with_trace_of_one(squares if step else source, size, powers)
            multiply(power, power, square)
        largest, purities[n] = 0, 0
        for i in range(size):
            purities[n] += square[i, i].real
            largest = i if square[i, i].real > square[largest, largest].real else largest
        for i in range(size):
            vectors[n, i] = square[i, largest]


@inner
def _with_trace_of_one(matrix: NDArray, size: int, out: NDArray) -> None:
    """Both are flat, with complex values as pairs."""
    trace = _TINY
    for i in range(size):
        trace += matrix[2 * i * (size + 1)]
    factor = np.float32(1) / trace
    for i in range(len(out)):
        out[i] = factor * matrix[i]
