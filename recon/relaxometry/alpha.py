"""Choice of the Tikhonov weight: the heel of the S-curve, or Butler, Reeds and Dawson's rule."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError
from recon.relaxometry.tikhonov import SMALLEST_ALPHA, dual_hessian, solve_dual

RULES = ("s-curve", "brd")
_HEEL = 0.1  # d log(misfit) / d log(alpha) at the heel: the patent's Eq. 52.
_STRIDE = 4.0


@dataclass(frozen=True)
class _Point:
    alpha: float
    misfit: float  # |K f - m|^2, in the compressed space.
    slope: float  # d log(whole misfit's root) / d log(alpha).


def choose_alpha(
    kernel: NDArray,
    data: NDArray,
    rule: str | float,
    *,
    noise: float = 0.0,
    floor: float = 0.0,
    white_heel: float = _HEEL,
) -> float:
    """Return one alpha for the data (..., rank) and the kernel (rank, cells).

    Args:
        rule: "s-curve", "brd", or the value itself.
        noise: Standard deviation of one coefficient; "brd" needs it.
        floor: Squared misfit that compression left out, summed over the rows of `data`. The
            S-curve is that of the whole misfit.
        white_heel: The heel for data whose best fit leaves only `noise`. Any share of the misfit
            beyond that is systematic and does not average out: it is added, up to the patent's 0.1.
    """
    rule = check_alpha(rule)
    if not isinstance(rule, str):
        return rule
    rows = np.asarray(data, float).reshape(-1, len(kernel))
    if not rows.any():
        return float(np.vdot(kernel, kernel))
    curve, white = [], rows.size * noise**2
    for point in _descend(kernel, rows, floor):
        curve.append(point)
        # Very noisy data never get as steep as the patent's heel.
        heel = min(_HEEL, max(each.slope for each in curve) / 4)
        systematic = max(point.misfit - white, 0) / (point.misfit + floor)
        heel = min(heel, white_heel + systematic)
        if rule == "s-curve" and point.slope < heel / 8:
            break
        if rule == "brd" and point.misfit < rows.size * noise**2:
            break
    alphas = [point.alpha for point in curve]
    if rule == "s-curve":
        return _last_crossing(alphas, [point.slope for point in curve], heel)
    # Eq. 45 with the noise as a factor: misfit = rank noise^2. Where no spectrum fits so well,
    # the iteration would run to zero, so the goal stays a standard deviation above the best fit.
    misfits = [point.misfit for point in curve]
    goal = rows.size * noise**2
    if misfits[-1] >= goal:
        goal = misfits[-1] * (1 + np.sqrt(2 / rows.size))
    return _last_crossing(alphas, misfits, goal)


def check_alpha(rule: str | float) -> str | float:
    """Return the name of a rule, or the positive number that `rule` is or spells."""
    if isinstance(rule, str) and rule.lower() in RULES:
        return rule.lower()
    try:
        value = float(rule)
    except ValueError:
        value = np.nan
    if not 0 < value < np.inf:
        raise ReconError(f"alpha is {rule!r}. Give s-curve, brd or a positive number.")
    return value


def _descend(kernel: NDArray, data: NDArray, floor: float) -> Iterator[_Point]:
    """Walk down the S-curve from its top, each solution starting the next."""
    power = float(np.linalg.norm(kernel)) ** 2
    alpha, dual = power / 100, None
    while alpha >= SMALLEST_ALPHA * power:
        dual = solve_dual(kernel, data, alpha, dual)
        # (G + alpha) c = m gives dc/dalpha = -(G + alpha)^-1 c, and the residual is alpha c.
        hessian = dual_hessian(kernel, dual @ kernel > 0, alpha)
        drift = np.linalg.solve(hessian, dual[..., None])[..., 0]
        misfit = alpha**2 * float(np.vdot(dual, dual))
        yield _Point(alpha, misfit, (misfit - alpha**3 * np.vdot(dual, drift)) / (misfit + floor))
        alpha /= _STRIDE


def _last_crossing(alphas: list[float], values: list[float], goal: float) -> float:
    """The smallest alpha at which `values` falls through `goal`, interpolated in logarithms."""
    above = np.flatnonzero(np.array(values) > goal)
    if not len(above):
        return alphas[0]
    if above[-1] == len(values) - 1:
        return alphas[-1]
    pair = [above[-1] + 1, above[-1]]
    heights = np.log(np.maximum(np.array(values)[pair], 1e-300))
    return float(np.exp(np.interp(np.log(goal), heights, np.log(np.array(alphas)[pair]))))
