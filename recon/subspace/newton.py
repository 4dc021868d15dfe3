"""The dual Newton method of `recon.relaxometry.tikhonov`, compiled, for many small problems.

Alpha is lowered to its value in stages. While it is large, many cells are positive but few of the
kernel's directions matter; when it is small, the reverse. So every step is cheap.
"""

import math

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner

_STRIDE = 5.0  # Alpha falls by this factor with each step.
_WEAKEST = 0.01  # Along a direction with less power than this times alpha, data move no spectrum.
_MOST_STEPS = 200


def solve_rows(kernel: NDArray, data: NDArray, alphas: NDArray) -> NDArray:
    """Return f >= 0, (n, cell), minimising |K f - m|^2 + alpha |f|^2 for each row m of `data`.

    `kernel`, (rank, cell), has orthogonal rows, the largest first. `alphas` is (n,).
    """
    rank, cells = kernel.shape
    arrays = kernel, kernel.T, np.sum(kernel**2, axis=1), data, alphas
    spectra = np.empty((len(data), cells))
    # Arrays made in compiled code would double the time that compiling takes.
    scratch = np.zeros((3, rank)), np.zeros((3, cells)), np.zeros((2, rank, rank))
    _solve(*(np.ascontiguousarray(array, float) for array in arrays), spectra, *scratch)
    return np.maximum(spectra, 0, out=spectra)


@compiled
def _solve(
    kernel: NDArray,
    columns: NDArray,
    powers: NDArray,
    data: NDArray,
    alphas: NDArray,
    fields: NDArray,
    small: NDArray,
    large: NDArray,
    square: NDArray,
) -> None:
    """Fill `fields` with K^T c for each row's dual solution c."""
    change, active, hessian, factor = large[0], large[1], square[0], square[1]
    for row in range(len(data)):
        field, goal, alpha, rank = fields[row], alphas[row], powers[0] * 1e-2, 0
        _clear(small[0])
        _clear(field)
        for _ in range(_MOST_STEPS):
            alpha, earlier = max(alpha / _STRIDE, goal), rank
            least = alpha * (1 if alpha > goal else _WEAKEST)
            while rank < len(powers) and (rank == 0 or powers[rank] > least):
                rank += 1
            dual, gradient, step = small[0, :rank], small[1, :rank], small[2, :rank]
            if earlier == 0:
                for i in range(rank):
                    dual[i] = data[row, i] / (powers[i] + alpha)
                _spread(kernel, dual, field)
            if rank > earlier:
                _clear(active)
                for i in range(rank):
                    _clear(hessian[i])
            _linearise(columns, field, active, hessian, rank)
            # With the positive cells fixed, the gradient is (H + alpha) c - m.
            for i in range(rank):
                gradient[i] = data[row, i] - alpha * dual[i] - _dot(dual, hessian[i])
            _cholesky_solve(hessian, alpha, factor, gradient, step)
            _spread(kernel, step, change)
            length = _step_length(field, change, _dot(gradient, step), alpha * _dot(step, step))
            flips = _advance(field, change, length)
            _advance(dual, step, length)
            if alpha == goal and (length == 0 or (flips == 0 and length == 1)):
                break


@inner
def _clear(values: NDArray) -> None:
    for j in range(len(values)):
        values[j] = 0.0


@inner
def _dot(a: NDArray, b: NDArray) -> float:
    """The product over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _spread(kernel: NDArray, weights: NDArray, out: NDArray) -> None:
    """out = K^T weights, over as many rows as there are weights."""
    _clear(out)
    whole = len(weights) // 4 * 4
    for i in range(0, whole, 4):  # Four rows a pass, since the stores are what takes the time.
        a, b, c, d = kernel[i], kernel[i + 1], kernel[i + 2], kernel[i + 3]
        p, q, r, s = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(out)):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for i in range(whole, len(weights)):
        _advance(out, kernel[i], weights[i])


@inner
def _linearise(
    columns: NDArray, field: NDArray, active: NDArray, hessian: NDArray, rank: int
) -> None:
    """Bring H = K diag(field > 0) K^T up to date, by the cells that have changed."""
    for j in range(len(field)):
        sign = (1.0 if field[j] > 0 else 0.0) - active[j]
        if sign != 0:
            active[j] += sign
            for i in range(rank):
                weight = sign * columns[j, i]
                for k in range(rank):
                    hessian[i, k] += weight * columns[j, k]


@inner
def _cholesky_solve(
    hessian: NDArray, alpha: float, factor: NDArray, rhs: NDArray, out: NDArray
) -> None:
    """out = (H + alpha)^-1 rhs. The factor's diagonal is stored inverted."""
    size = len(rhs)
    for i in range(size):
        diagonal, value = hessian[i, i] + alpha, rhs[i]
        for j in range(i):
            entry = hessian[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            entry *= factor[j, j]
            factor[i, j] = entry
            diagonal -= entry * entry
            value -= entry * out[j]
        factor[i, i] = 1 / math.sqrt(max(diagonal, alpha))
        out[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        out[i] *= factor[i, i]
        for k in range(i):
            out[k] -= factor[i, k] * out[i]


@inner
def _step_length(field: NDArray, change: NDArray, descent: float, ridge: float) -> float:
    """Return where the dual is least along the step, by Newton's method on its slope."""
    length = 1.0
    if descent <= 0:
        return 0.0
    for _ in range(30):
        slope, curvature = length * ridge - descent, ridge
        for j in range(len(field)):
            moved = field[j] + length * change[j]
            slope += (max(moved, 0.0) - max(field[j], 0.0)) * change[j]
            curvature += change[j] * change[j] if moved > 0 else 0.0
        if slope < 0.1 * descent:
            break
        length = max(length - slope / curvature, length / 100)
    return length


@inner
def _advance(values: NDArray, change: NDArray, length: float) -> int:
    """Move `values` along `change`; returns how many have changed sign."""
    flips = 0
    for j in range(len(values)):
        moved = values[j] + length * change[j]
        flips += (moved > 0) != (values[j] > 0)
        values[j] = moved
    return flips
