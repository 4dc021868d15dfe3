"""What a set of trials shows, and how surely."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

_NEARLY_ONE = 1 - 1e-15  # Keeps z finite for a perfect result.
_ROUNDING = 1e-12  # Correlations that differ by less are the same.


@dataclass(frozen=True)
class PairedTest:
    pairs: int
    gain: float  # The mean of z(method) - z(control).
    t: float
    p: float  # One-sided: the chance of so large a gain if the two were equally good.


def correlation(found: NDArray, truth: NDArray) -> float | None:
    """Return Pearson's r; 0 for a flat result, and None for a flat truth, which has none."""
    if np.ptp(truth) == 0:
        return None
    one, other = (np.ravel(values).astype(float) for values in (found, truth))
    one, other = one - one.mean(), other - other.mean()
    return float(np.clip(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or 1), -1, 1))


def fisher_z(r: ArrayLike, highest: float = _NEARLY_ONE) -> NDArray:
    return np.arctanh(np.clip(r, -highest, highest))


def paired_fisher_test(method: ArrayLike, control: ArrayLike) -> PairedTest | None:
    """Return Student's paired t test on z = artanh(r), for correlations (trial,).

    There is none for fewer than two pairs, or if every pair is equal.
    """
    from scipy.special import stdtr

    both = np.array([method, control], float)
    if both.shape[1] < 2 or np.abs(both[0] - both[1]).max() < _ROUNDING:
        return None
    gains = fisher_z(both[0]) - fisher_z(both[1])
    t = gains.mean() / max(gains.std(ddof=1) / np.sqrt(len(gains)), _ROUNDING)
    return PairedTest(len(gains), float(gains.mean()), float(t), float(stdtr(len(gains) - 1, -t)))


def least_success_rate(successes: int, trials: int) -> float:
    """Return the one-sided 95 % Clopper-Pearson bound on the chance of success."""
    from scipy.special import betaincinv

    return float(betaincinv(successes, trials - successes + 1, 0.05)) if successes else 0.0
