"""What one pool contributes along one axis of an experiment, and where to look for pools."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError

# The quantity that each kernel resolves, and its unit.
QUANTITIES = {
    "ir": ("T1", "ms"),
    "sr": ("T1", "ms"),
    "t2": ("T2", "ms"),
    "diffusion": ("D", "mm²/s"),
}
RECOVERIES = ("ir", "sr")


def check_kernel(kind: str) -> None:
    if kind not in QUANTITIES:
        raise ReconError(f"There is no kernel {kind!r}. Choose from {', '.join(QUANTITIES)}.")


def check_axis(kind: str, samples: ArrayLike) -> NDArray:
    """Return the times or b-values of an axis, if a spectrum can be found along it."""
    check_kernel(kind)
    values = np.asarray(samples, float)
    low, high = values.min(initial=np.inf), values.max(initial=0)
    if not (low >= 0 and high < np.inf and np.any((low < values) & (values < high))):
        shown = np.array2string(np.unique(values), threshold=6)
        raise ReconError(
            f"The {kind} axis needs at least 3 different values, all finite and none negative, "
            f"but has {shown}. Check the list of times or b-values."
        )
    return values


def kernel_matrix(
    kind: str, samples: ArrayLike, grid: ArrayLike, *, inversion_factor: float = 2.0
) -> NDArray:
    """Return the signal of a unit pool, (samples, grid).

    ir: 1 - inversion_factor exp(-tau / T1); sr: 1 - exp(-tau / T1); t2: exp(-tau / T2), all
    in ms. diffusion: exp(-b D), with b in s/mm² and D in mm²/s.
    """
    check_kernel(kind)
    rates = np.asarray(grid, float) if kind == "diffusion" else 1 / np.asarray(grid, float)
    decay = np.outer(np.asarray(samples, float), -rates)
    # The cap keeps subnormal numbers, which are slow, out of every later product.
    np.exp(np.maximum(decay, -100, out=decay), out=decay)
    if kind in RECOVERIES:
        return 1 - (inversion_factor if kind == "ir" else 1) * decay
    return decay


def default_grid(kind: str, samples: ArrayLike, points: int = 64) -> NDArray:
    """Return log-spaced T or D values that span what `samples` (ms, or s/mm²) can tell apart.

    The span runs from the first sample to twice the last (for D, around their inverses). Its
    ends are rounded outwards to 1, 3, 10, ..., so a random subset gets the same grid.
    """
    values = check_axis(kind, samples)
    first, final = values[values > 0].min(), values.max()
    low, high = (0.1 / final, 2 / first) if kind == "diffusion" else (first, 2 * final)
    decades = 10.0 ** np.arange(np.floor(np.log10(low)) - 1, np.ceil(np.log10(high)) + 1)
    marks = np.outer(decades, [1, 3]).ravel()
    return np.geomspace(marks[marks <= low * 1.001][-1], marks[marks >= high * 0.999][0], points)
