"""The dual Newton method of `recon.relaxometry.tikhonov`, compiled, for many small problems."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_inner = njit(fastmath=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

_STRIDE = 12.0  # Alpha falls by this factor from stage to stage.
_STAGE_STEPS = 2
_MOST_STEPS = 200


def solve_rows(kernel: NDArray, data: NDArray, alphas: NDArray, spectra: NDArray) -> None:
    """Fill `spectra` (n, cell) with f >= 0 minimising |K f - m|^2 + alpha |f|^2 for each row.

    All are contiguous float64: `kernel` (rank, cell), `data` (n, rank) and `alphas` (n,).
    """
    rank, cells = kernel.shape
    # Arrays made in compiled code would double the time that compiling takes.
    scratch = np.zeros((3, rank)), np.zeros((3, cells)), np.zeros((2, rank, rank))
    power = float(np.vdot(kernel, kernel))
    _solve(kernel, np.ascontiguousarray(kernel.T), power, data, alphas, spectra, *scratch)


@_compiled
def _solve(
    kernel: NDArray,
    columns: NDArray,
    power: float,
    data: NDArray,
    alphas: NDArray,
    spectra: NDArray,
    small: NDArray,
    large: NDArray,
    square: NDArray,
) -> None:
    dual, gradient, step = small[0], small[1], small[2]
    field, change, active = large[0], large[1], large[2]
    hessian, factor = square[0], square[1]
    for row in range(len(data)):
        target, goal = data[row], alphas[row]
        for i in range(len(dual)):
            dual[i] = target[i] / power
        _spread(kernel, dual, field)
        alpha, settled = max(power * 1e-3, goal), 0
        _clear(hessian, active)
        for _ in range(_MOST_STEPS):
            _linearise(columns, field, active, hessian)
            # With the active cells fixed, the gradient is (H + alpha) c - m.
            for i in range(len(dual)):
                gradient[i] = target[i] - alpha * dual[i] - _dot(hessian[i], dual)
            _cholesky_solve(hessian, alpha, factor, gradient, step)
            _spread(kernel, step, change)
            length = _step_length(field, change, _dot(gradient, step), alpha * _dot(step, step))
            flips = _advance(field, change, length)
            _advance(dual, step, length)
            settled += 1
            is_exact = length == 0 or (flips == 0 and abs(length - 1) < 1e-3)
            if alpha > goal and (is_exact or settled >= _STAGE_STEPS):
                alpha, settled = max(alpha / _STRIDE, goal), 0
            elif is_exact:
                break
        for j in range(len(field)):
            spectra[row, j] = max(field[j], 0.0)


@_inner
def _dot(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_inner
def _spread(kernel: NDArray, weights: NDArray, out: NDArray) -> None:
    """out = K^T weights."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(weights)):
        weight = weights[i]
        for j in range(len(out)):
            out[j] += weight * kernel[i, j]


@_inner
def _clear(hessian: NDArray, active: NDArray) -> None:
    for j in range(len(active)):
        active[j] = 0.0
    for i in range(len(hessian)):
        for k in range(len(hessian)):
            hessian[i, k] = 0.0


@_inner
def _linearise(columns: NDArray, field: NDArray, active: NDArray, hessian: NDArray) -> None:
    """Bring H = K diag(field > 0) K^T up to date, by the cells that have changed."""
    for j in range(len(field)):
        sign = (1.0 if field[j] > 0 else 0.0) - active[j]
        if sign != 0:
            active[j] += sign
            for i in range(len(hessian)):
                weight = sign * columns[j, i]
                for k in range(len(hessian)):
                    hessian[i, k] += weight * columns[j, k]


@_inner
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


@_inner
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
        if slope < 1e-2 * descent:
            break
        length = max(length - slope / curvature, length / 100)
    return length


@_inner
def _advance(values: NDArray, change: NDArray, length: float) -> int:
    """Move `values` along `change`; returns how many have changed sign."""
    flips = 0
    for j in range(len(values)):
        moved = values[j] + length * change[j]
        flips += (moved > 0) != (values[j] > 0)
        values[j] = moved
    return flips
