"""Works out what an array holds, and what each of its axes counts."""

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from spinline.importing.arrays import Array

ORDER = "teczyx"  # τ1, echo or other frame, coil, slice, line, readout.
_ASK = "Name them with --axes, a letter for each in order: x, y, z, c (coil), e (echo), t (τ1)."


def looks_like_kspace(values: NDArray) -> bool:
    """Whether complex values peak in the middle of two axes, as no image of an object does."""
    if not np.iscomplexobj(values):
        return False
    return sum(_is_peaked(values, axis) for axis in range(values.ndim)) >= 2


def _is_peaked(values: NDArray, axis: int) -> bool:
    others = tuple(other for other in range(values.ndim) if other != axis)
    energy = np.square(np.abs(values), dtype=float).sum(others)
    is_central = abs(int(energy.argmax()) - len(energy) // 2) <= 1 + len(energy) // 16
    # Neighbours of the centre's few points hold little; an object's profile is far broader.
    width = energy.sum() / (energy.max() or 1)
    return bool(len(energy) > 4 and is_central and width < 1.5 + len(energy) / 12)


def name_axes(array: Array, given: str | None, *, is_kspace: bool, frames: int) -> str:
    """Return a letter of `ORDER` for each axis. `frames` is how many the options describe."""
    shape = array.values.shape
    axes = given.lower() if given else array.axes or _usual_axes(array, is_kspace, frames)
    is_sound = len(set(axes)) == len(axes) == len(shape) and {*"xy"} <= set(axes) <= set(ORDER)
    if not is_sound:
        raise InputError(f"The axes of {array.path}, of shape {shape}, are not clear. {_ASK}")
    return axes


def _usual_axes(array: Array, is_kspace: bool, frames: int) -> str:
    """Return the format's usual order, or nothing if the array speaks against it."""
    values = array.values if array.x_first else array.values.T
    if is_kspace:
        axes = {2: "xy", 3: "xyc", 4: "xyzc", 5: "xyzce"}.get(values.ndim, "")
        for axis, letter in enumerate(axes):
            is_plain = values.shape[axis] > 4 and letter in "zc"
            if is_plain and _is_peaked(values, axis) != (letter == "z"):
                return ""
    elif values.ndim == 3:
        axes = "xye" if 1 < frames == values.shape[2] else "xyz"
    else:
        axes = {2: "xy", 4: "xyze", 5: "xyzet"}.get(values.ndim, "")
    return axes if array.x_first else axes[::-1]


def in_order(values: NDArray, axes: str) -> NDArray:
    """Return `values` with all the axes of `ORDER`, in that order."""
    full = axes + "".join(letter for letter in ORDER if letter not in axes)
    padded = values.reshape(values.shape + (1,) * (len(ORDER) - values.ndim))
    return padded.transpose([full.index(letter) for letter in ORDER])
