"""The compiled loops of the solver.

Arrays are contiguous. Unless they are called complex, they are float32, with complex values as
pairs.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import REALS, load_part, store_part, total, zeros
from recon.compiled.products import multiply

_ZERO, _QUARTER, _ONE = np.float32(0), np.float32(0.25), np.float32(1)
_GATHER, _SCATTER = np.True_, np.False_
_SKEW = np.float32(1e-5)  # Rows whose cosine is smaller count as orthogonal.
_MOST_SWEEPS = 30  # Convergence is quadratic, and takes under ten.


@compiled
def shrink_haar(images: NDArray, top: int, left: int, threshold: float, out: NDArray) -> None:
    """Shrink the Haar coefficients of (plane, y, x, channel) images, jointly over the channels.

    The grid of pairs starts `top` and `left` voxels (0 or 1) outside. An edge pairs with itself.
    """
    planes, height, width, channels = images.shape
    limit = np.float32(4 * threshold * threshold + 1e-30)  # The sums below are twice too large.
    for n in range(planes):
        for y in range(-top, height, 2):
            y0, y1 = max(y, 0), min(y + 1, height - 1)
            for x in range(-left, width, 2):
                x0, x1 = max(x, 0), min(x + 1, width - 1)
                means = acrosses = downs = skews = zeros()
                for c in range(0, channels, REALS):
                    p, q = load_part(images, (n, y0, x0, c)), load_part(images, (n, y0, x1, c))
                    r, s = load_part(images, (n, y1, x0, c)), load_part(images, (n, y1, x1, c))
                    m, h, v, d = _haar(p, q, r, s)
                    means, acrosses = means + m * m, acrosses + h * h
                    downs, skews = downs + v * v, skews + d * d
                mean, across = _quarter_kept(means, limit), _quarter_kept(acrosses, limit)
                down, skew = _quarter_kept(downs, limit), _quarter_kept(skews, limit)
                for c in range(0, channels, REALS):
                    p, q = load_part(images, (n, y0, x0, c)), load_part(images, (n, y0, x1, c))
                    r, s = load_part(images, (n, y1, x0, c)), load_part(images, (n, y1, x1, c))
                    m, h, v, d = _haar(p, q, r, s)
                    p, q, r, s = _haar(mean * m, across * h, down * v, skew * d)
                    store_part(out, (n, y0, x0, c), p)
                    store_part(out, (n, y0, x1, c), q)
                    store_part(out, (n, y1, x0, c), r)
                    store_part(out, (n, y1, x1, c), s)


@inner
def _haar(p: Any, q: Any, r: Any, s: Any) -> tuple[Any, Any, Any, Any]:
    """Twice over, it multiplies lanes by 4."""
    return (p + q) + (r + s), (p - q) + (r - s), (p + q) - (r + s), (p - q) - (r - s)


@inner
def _quarter_kept(squares: Any, limit: np.float32) -> np.float32:
    energy = total(squares)
    return _QUARTER - _QUARTER * limit / energy if energy > limit else _ZERO


@compiled
def block_products(images: NDArray, ys: NDArray, xs: NDArray, out: NDArray) -> None:
    """Write A^T A of each block's matrix A to `out`, (group, block y, block x, column, column).

    `images` is (group, plane, y, row), and `ys` and `xs` are the blocks' edges on its last two
    axes. A block spans the planes of its group.
    """
    blocks = np.empty(images[0].size, np.float32)
    for g in range(len(images)):
        for i in range(len(ys) - 1):
            rows = _copy_blocks(images[g], ys[i], ys[i + 1], xs, blocks, _GATHER)
            for j in range(len(xs) - 1):
                matrix = blocks[rows * xs[j] : rows * xs[j + 1]].reshape(-1, out.shape[3])
                multiply(matrix.T, matrix, out[g, i, j])


@compiled
def mix_blocks(images: NDArray, ys: NDArray, xs: NDArray, mixing: NDArray, out: NDArray) -> None:
    """Write each block's matrix times its `mixing` to the images `out`; see `block_products`."""
    blocks, mixed = np.empty(images[0].size, np.float32), np.empty(images[0].size, np.float32)
    for g in range(len(images)):
        for i in range(len(ys) - 1):
            rows = _copy_blocks(images[g], ys[i], ys[i + 1], xs, blocks, _GATHER)
            for j in range(len(xs) - 1):
                own, shape = slice(rows * xs[j], rows * xs[j + 1]), (-1, mixing.shape[3])
                multiply(blocks[own].reshape(shape), mixing[g, i, j], mixed[own].reshape(shape))
            _copy_blocks(out[g], ys[i], ys[i + 1], xs, mixed, _SCATTER)


@inner
def _copy_blocks(
    images: NDArray, top: int, bottom: int, xs: NDArray, blocks: NDArray, gather: np.bool_
) -> int:
    """Copy a band of (plane, y, row) images to `blocks`, one after another, or back.

    Returns the band's number of rows, in all planes together.
    """
    rows = len(images) * (bottom - top)
    for row in range(rows):
        n, y = row // (bottom - top), top + row % (bottom - top)
        for j in range(len(xs) - 1):
            span = xs[j + 1] - xs[j]
            # Unsigned indices need no test for wrapping, so the loops become vector copies.
            outer, inner = np.uint64(xs[j]), np.uint64(rows * xs[j] + row * span)
            if gather:
                for k in range(np.uint64(span)):
                    blocks[inner + k] = images[n, y, outer + k]
            else:
                for k in range(np.uint64(span)):
                    images[n, y, outer + k] = blocks[inner + k]
    return rows


@compiled
def orthogonalise(rows: NDArray, floors: NDArray) -> None:
    """Rotate pairs of rows of each matrix until all are orthogonal (one-sided Jacobi).

    `rows` is (row, column, matrix): with the matrices side by side, one vector instruction serves
    many. Rows much shorter than `floors`, (matrix,), are left rough.
    """
    size, _, count = rows.shape
    first, second, cross = np.empty_like(floors), np.empty_like(floors), np.empty_like(floors)
    cosine, sine = np.empty_like(floors), np.empty_like(floors)
    for _ in range(_MOST_SWEEPS):
        has_turned = False
        for p in range(size):
            for q in range(p):
                for m in range(count):
                    first[m] = second[m] = floors[m] * floors[m]
                    cross[m] = 0
                for c in range(size):
                    for m in range(count):
                        a, b = rows[p, c, m], rows[q, c, m]
                        first[m] += a * a
                        second[m] += b * b
                        cross[m] += a * b
                turning = 0
                for m in range(count):
                    is_skew = abs(cross[m]) > _SKEW * np.sqrt(first[m]) * np.sqrt(second[m])
                    ratio = (second[m] - first[m]) / (cross[m] + cross[m]) if is_skew else _ONE
                    tangent = _ONE / (ratio + np.copysign(np.sqrt(_ONE + ratio * ratio), ratio))
                    tangent = tangent if is_skew else _ZERO
                    cosine[m] = _ONE / np.sqrt(_ONE + tangent * tangent)
                    sine[m] = cosine[m] * tangent
                    turning += is_skew
                if not turning:
                    continue
                has_turned = True
                for c in range(size):
                    for m in range(count):
                        a, b = rows[p, c, m], rows[q, c, m]
                        rows[p, c, m] = cosine[m] * a - sine[m] * b
                        rows[q, c, m] = sine[m] * a + cosine[m] * b
        if not has_turned:
            return


@compiled
def reflect(
    inputs: tuple[NDArray, ...],
    profiles: NDArray,
    shared: tuple[NDArray, NDArray],
    wavelets: tuple[int, int, float],
    shares: NDArray,
    guess: NDArray,
) -> None:
    """Make the guess at L + S from the three proximal steps, and move their inputs towards it.

    Each step has an output Z, and U = input - Z. Those of L and S are made here, a plane at a
    time, so that they never leave the cache.

    Args:
        inputs: Of the steps for L, S and L + S, each (plane, y, x, channel).
        profiles: Complex, (z, bin). The Z of L is their product with the shared image.
        shared: That image and i times it, each (z, value).
        wavelets: The shift and the threshold of `shrink_haar`, which gives the Z of S.
        shares: The parts of a change that go to L, to S and to L + S, then the weight of L and S
            in the guess.
        guess: Like the inputs. It arrives as the Z of L + S.
    """
    to_low, to_sparse, relaxation, mix = shares[0], shares[1], shares[2], shares[3]
    shrunk = np.empty_like(guess[:1])
    for n in range(len(guess)):
        shrink_haar(inputs[1][n : n + 1], *wavelets, shrunk)
        w1, w2, w3 = inputs[0][n].ravel(), inputs[1][n].ravel(), inputs[2][n].ravel()
        z, index = divmod(n, profiles.shape[1])
        weight, image, turned = profiles[z, index], shared[0][z], shared[1][z]
        sparse, out = shrunk.ravel(), guess[n].ravel()
        for i in range(len(out)):
            z1, z2, z3 = weight.real * image[i] + weight.imag * turned[i], sparse[i], out[i]
            u1, u2, u3 = w1[i] - z1, w2[i] - z2, w3[i] - z3
            parts, whole = z1 - u1 + z2 - u2, z3 - u3
            mean = whole + mix * (parts - whole)
            w1[i] += to_low * (mean - parts) - relaxation * u1
            w2[i] += to_sparse * (mean - parts) - relaxation * u2
            w3[i] += relaxation * (mean - z3)
            out[i] = mean


@compiled
def correct(inputs: tuple[NDArray, ...], change: NDArray, shares: NDArray) -> None:
    """Share out among the inputs of the proximal steps what the data change in L + S."""
    w1, w2, w3 = inputs
    to_low, to_sparse, relaxation = shares[0], shares[1], shares[2]
    for i in range(len(change)):
        w1[i] += to_low * change[i]
        w2[i] += to_sparse * change[i]
        w3[i] += relaxation * change[i]
