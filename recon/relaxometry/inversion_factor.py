"""The depth of an imperfect inversion: the beta of 1 - beta exp(-tau1 / T1)."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.alpha import choose_alpha
from recon.relaxometry.reduction import Problem
from recon.relaxometry.tikhonov import solve_dual

_GUESS = 1.9


def fit_inversion_factor(
    problem: Problem, kernels_at: Callable[[float], Sequence[NDArray]]
) -> float:
    """Return the factor in [1, 2] whose best non-negative spectrum leaves the least misfit.

    `kernels_at(factor)` gives the compressed kernels on the bases of `problem`.
    """
    from scipy.optimize import minimize_scalar

    data, dual = problem.data[None], None

    def misfit(factor: float, alpha: float) -> float:
        nonlocal dual
        dual = solve_dual(problem.kernel(kernels_at(factor)), data, alpha, dual)
        return alpha**2 * float(np.vdot(dual, dual))

    # A wrong factor raises the misfit and with it alpha, so the two are refined in turn.
    factor = _GUESS
    for _ in range(4):
        kernel = problem.kernel(kernels_at(factor))
        # Smoothing lowers the signal, which a deeper inversion would make up for: use little.
        alpha = choose_alpha(kernel, data, "s-curve", floor=problem.floor) / 30
        dual, previous = None, factor
        best = minimize_scalar(misfit, bounds=(1, 2), args=(alpha,), options={"xatol": 2e-4})
        factor = 2.0 if misfit(2.0, alpha) <= best.fun else float(best.x)
        if abs(factor - previous) < 0.005:
            break
    return factor
