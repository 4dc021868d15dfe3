"""How each quantity is shown."""

import numpy as np
from numpy.typing import NDArray

# Perceptually uniform, and distinct for T1 and T2 so that one is never read as the other.
_COLOUR_MAPS = {
    "T1": "magma",
    "T2": "viridis",
    "D": "plasma",
    "short_fraction": "cividis",
    "off_resonance": "RdBu_r",
    "spectrum": "inferno",
}
_SIGNED = ("off_resonance", "susceptibility")


def colour_map(quantity: str) -> str:
    """Return the name of a Matplotlib colour map."""
    return _COLOUR_MAPS.get(quantity.removesuffix("_match"), "gray")


def display_range(quantity: str, values: NDArray) -> tuple[float, float]:
    """Return the values at the ends of the colour bar, unmoved by a few outlying voxels."""
    inside = values[values != 0]
    if not inside.size:
        return 0.0, 1.0
    low, high = np.percentile(inside, [0.5, 99.5])
    if quantity in _SIGNED:
        return -float(max(-low, high)), float(max(-low, high))
    return float(min(low, 0)), float(max(high, 0))
