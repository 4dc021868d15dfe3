"""Iterative solvers shared by the methods. Each yields its estimates; the caller owns the loop."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError

Operator = Callable[[NDArray], NDArray]
_Estimate = TypeVar("_Estimate")


def last(estimates: Iterable[_Estimate], steps: int | None = None) -> _Estimate:
    """Run a solver for at most `steps` steps and return where it stands."""
    return deque(islice(estimates, steps), maxlen=1).pop()


def conjugate_gradient(
    normal: Operator,
    rhs: NDArray,
    *,
    start: NDArray | None = None,
    precondition: Operator | None = None,
    tolerance: float = 1e-6,
) -> Iterator[NDArray]:
    """Yield ever better x for normal(x) = rhs, where `normal` is Hermitian and positive.

    Ends once the residual is below `tolerance` times |rhs|. Each x is a new array.
    """
    # Unit scale keeps single-precision inner products clear of overflow and underflow.
    scale = float(np.abs(rhs).max()) or 1.0
    estimate = np.zeros_like(rhs) if start is None else start / scale
    residual = rhs / scale
    goal = tolerance**2 * _energy(residual)
    if start is not None:
        residual = residual - normal(estimate)
    if _energy(residual) <= goal:
        yield estimate * scale
        return
    direction, energy = np.zeros_like(rhs), np.inf
    while _energy(residual) > goal:
        descent = precondition(residual) if precondition else residual
        energy, previous = float(np.vdot(residual, descent).real), energy
        direction = descent + energy / previous * direction
        mapped = normal(direction)
        curvature = float(np.vdot(direction, mapped).real)
        if not curvature > 0:
            raise ReconError(
                f"Conjugate gradients broke down (curvature {curvature:g}): the data do not "
                "determine the image. Acquire more data or raise the regularisation."
            )
        estimate = estimate + energy / curvature * direction
        residual = residual - energy / curvature * mapped
        yield estimate * scale


def _energy(values: NDArray) -> float:
    return float(np.vdot(values, values).real)  # Quicker than `norm`, for complex values.


def proximal_gradient(
    gradient: Operator, proximal: Operator, start: NDArray, *, step: float
) -> Iterator[NDArray]:
    """Yield ever better x for min f(x) + g(x) by FISTA (Beck and Teboulle, 2009), without end.

    `gradient` is that of f, `step` at most its inverse Lipschitz constant (below 4/3 of that for a
    quadratic f), and `proximal` the proximal map of step * g. Each x is a new array.
    """
    estimate, ahead, momentum = start, start, 1.0
    while True:
        estimate, previous = proximal(ahead - step * gradient(ahead)), estimate
        momentum, before = (1 + (1 + 4 * momentum**2) ** 0.5) / 2, momentum
        ahead = estimate + (before - 1) / momentum * (estimate - previous)
        yield estimate


def golden_section(cost: Callable[[float], float], low: float, high: float) -> Iterator[float]:
    """Yield ever better x for the one minimum of `cost` between `low` and `high`, without end.

    Each step leaves 0.62 of the interval. SciPy's search takes longer to import than this to run.
    """
    share = (3 - 5**0.5) / 2
    best = low + share * (high - low)
    least = cost(best)
    while True:  # `best` stays nearer to `low`, so the ends may change places.
        trial = best + share * (high - best)
        if (value := cost(trial)) < least:
            low, best, least = best, trial, value
        else:
            low, high = trial, low
        yield best
