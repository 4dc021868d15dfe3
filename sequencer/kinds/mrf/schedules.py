"""Built-in schedules, fixed for ever by their seed."""

import numpy as np
from numpy.typing import NDArray

from sequencer.sampling import uniform

_LOBE = 200  # Frames.
_JITTER = 2.0  # Degrees, either way.
_TR_KNOT = 25  # Frames between the random values of TR.


def flip_angles(frames: int, seed: int, *, is_balanced: bool) -> NDArray:
    """Return degrees, (frame,): half sines from 5 to a random peak, high and low in turn.

    A balanced train gets jitter too. It keeps the spins oscillating, which shows their frequency.
    """
    lobe, place = np.divmod(np.arange(frames), _LOBE)
    peaks = np.where(lobe % 2, 55, 30) + 20 * uniform((lobe[-1] + 1,), seed, 10)[lobe]
    jitter = is_balanced * _JITTER * (2 * uniform((frames,), seed, 12) - 1)
    return np.round(5 + (peaks - 5) * np.sin(np.pi * place / _LOBE) + jitter, 2)


def repetition_times(frames: int, seed: int) -> NDArray:
    """Return ms, (frame,), that wander smoothly between 11 and 14, on a raster of 10 µs."""
    knot, place = np.divmod(np.arange(frames), _TR_KNOT)
    values, blend = uniform((knot[-1] + 2,), seed, 11), np.sin(np.pi / 2 * place / _TR_KNOT) ** 2
    return np.round(11 + 3 * (values[knot] * (1 - blend) + values[knot + 1] * blend), 2)
