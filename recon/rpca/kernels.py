"""The compiled loops of the solver. Arrays are contiguous float32, with complex values as pairs."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_ZERO, _QUARTER = np.float32(0), np.float32(0.25)


@_compiled
def shrink_haar(images: NDArray, top: int, left: int, threshold: float, out: NDArray) -> None:
    """Shrink the Haar coefficients of (plane, y, x, channel) images, jointly over the channels.

    The grid of pairs starts `top` and `left` voxels (0 or 1) outside. An edge pairs with itself.
    `out` must hold zeros.
    """
    planes, height, width, channels = images.shape
    limit = np.float32(4 * threshold * threshold + 1e-30)  # The sums below are twice too large.
    for n in range(planes):
        for y in range(-top, height, 2):
            y0, y1 = max(y, 0), min(y + 1, height - 1)
            for x in range(-left, width, 2):
                x0, x1 = max(x, 0), min(x + 1, width - 1)
                mean = across = down = skew = _ZERO
                for c in range(channels):
                    p, q = images[n, y0, x0, c], images[n, y0, x1, c]
                    r, s = images[n, y1, x0, c], images[n, y1, x1, c]
                    mean += (p + q + r + s) * (p + q + r + s)
                    across += (p - q + r - s) * (p - q + r - s)
                    down += (p + q - r - s) * (p + q - r - s)
                    skew += (p - q - r + s) * (p - q - r + s)
                mean, across = _quarter_kept(mean, limit), _quarter_kept(across, limit)
                down, skew = _quarter_kept(down, limit), _quarter_kept(skew, limit)
                if mean + across + down + skew == 0:
                    continue
                for c in range(channels):
                    p, q = images[n, y0, x0, c], images[n, y0, x1, c]
                    r, s = images[n, y1, x0, c], images[n, y1, x1, c]
                    m, h = mean * (p + q + r + s), across * (p - q + r - s)
                    v, d = down * (p + q - r - s), skew * (p - q - r + s)
                    out[n, y0, x0, c], out[n, y0, x1, c] = m + h + v + d, m - h + v - d
                    out[n, y1, x0, c], out[n, y1, x1, c] = m + h - v - d, m - h - v + d


@njit(inline="always")
def _quarter_kept(energy: np.float32, limit: np.float32) -> np.float32:
    return _QUARTER - _QUARTER * limit / energy if energy > limit else _ZERO


@_compiled
def copy_blocks(images: NDArray, top: int, left: int, blocks: NDArray, gather: bool) -> None:
    """Copy (plane, y, row) images to (block y, block x, plane, y, row) blocks, or back.

    The grid of blocks starts `top` rows and `left` values outside the images.
    """
    planes, height, length = images.shape
    rows, span = blocks.shape[3:]
    for n in range(planes):
        for y in range(height):
            i, row = (y + top) // rows, (y + top) % rows
            for j in range(blocks.shape[1]):
                first = j * span - left
                # Unsigned indices need no test for wrapping, so the loops become vector copies.
                inner, outer = np.uint64(max(-first, 0)), np.uint64(max(first, 0))
                count = np.uint64(min(first + span, length) - max(first, 0))
                if gather:
                    for k in range(count):
                        blocks[i, j, n, row, inner + k] = images[n, y, outer + k]
                else:
                    for k in range(count):
                        images[n, y, outer + k] = blocks[i, j, n, row, inner + k]


@_compiled
def reflect(
    inputs: tuple[NDArray, ...], outputs: tuple[NDArray, ...], shares: NDArray, guess: NDArray
) -> None:
    """Make the guess at L + S from the three proximal steps, and move their inputs towards it.

    For each step Z = output and U = input - output. `shares` holds the parts of a change that go
    to L, to S and to L + S, then the weight of L and S in the guess.
    """
    (w1, w2, w3), (z1, z2, z3) = inputs, outputs
    to_low, to_sparse, relaxation, mix = shares[0], shares[1], shares[2], shares[3]
    for i in range(len(guess)):
        u1, u2, u3 = w1[i] - z1[i], w2[i] - z2[i], w3[i] - z3[i]
        parts, whole = z1[i] - u1 + z2[i] - u2, z3[i] - u3
        mean = whole + mix * (parts - whole)
        w1[i] += to_low * (mean - parts) - relaxation * u1
        w2[i] += to_sparse * (mean - parts) - relaxation * u2
        w3[i] += relaxation * (mean - z3[i])
        guess[i] = mean


@_compiled
def correct(inputs: tuple[NDArray, ...], change: NDArray, shares: NDArray) -> None:
    """Share out among the inputs of the proximal steps what the data change in L + S."""
    w1, w2, w3 = inputs
    to_low, to_sparse, relaxation = shares[0], shares[1], shares[2]
    for i in range(len(change)):
        w1[i] += to_low * change[i]
        w2[i] += to_sparse * change[i]
        w3[i] += relaxation * change[i]
