"""A chain's images beside the phantom's truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from recon.scoring import nrmse, voxel_error, worst_region_error

Volumes = Callable[[str], NDArray]  # Gives the chain's (z, y, x) image of a quantity.


@dataclass(frozen=True, eq=False)
class Score:
    quantity: str
    units: str
    found: NDArray  # (z, y, x).
    truth: NDArray  # (z, y, x).
    errors: Mapping[str, float]  # By the measure's name, such as "worst region".
    relative: bool = True  # Whether errors are shares of the truth, or else in `units`.
    scored: NDArray | None = None  # (z, y, x): the voxels that the errors are of, if not all.

    def __str__(self) -> str:
        scale, unit = (100, "%") if self.relative else (1, self.units)
        parts = (
            f"{name} {scale * error:.{1 if self.relative else 3}f} {unit}".rstrip()
            for name, error in self.errors.items()
        )
        return f"{self.quantity}: {', '.join(parts)}"


def score_regions(
    quantity: str,
    units: str,
    found: NDArray,
    values: Sequence[float],
    labels: NDArray,
    scored: NDArray,
    *,
    relative: bool = True,
    masks: Mapping[str, NDArray] | None = None,
) -> Score:
    """Score a map that should hold one of `values` in each region, from label 1 on.

    `labels` shows the whole phantom; `scored` is the same with 0 on borders. Each of `masks`
    adds the voxel error within it, under its name.
    """
    _check_shape(quantity, found, labels)
    if not scored.any():
        raise InputError(
            "No voxel of the phantom lies wholly inside one tissue, so nothing can be scored. "
            "Enlarge geometry.matrix, or use `spinline scan`."
        )
    truth = np.array([0, *values])
    errors = {"worst region": worst_region_error(found, scored, truth, relative=relative)}
    for name, mask in {"voxel": True, **(masks or {})}.items():
        errors[name] = voxel_error(found, scored * mask, truth, relative=relative)
    return Score(quantity, units, found, truth[labels], errors, relative, scored > 0)


def score_image(
    quantity: str, found: NDArray, truth: NDArray, masks: Mapping[str, NDArray] | None = None
) -> Score:
    """Score an image whose scale is arbitrary, as a whole and within each of `masks`."""
    _check_shape(quantity, found, truth)
    errors = {name: nrmse(found, truth, m) for name, m in {"NRMSE": None, **(masks or {})}.items()}
    scale = np.vdot(found, truth).real / (np.vdot(found, found).real or 1)
    return Score(quantity, "", found * scale, truth, errors)


def _check_shape(quantity: str, found: NDArray, truth: NDArray) -> None:
    if found.shape != truth.shape:
        raise InputError(
            f"The chain's {quantity} has the shape {found.shape}, but the phantom has "
            f"{truth.shape}. Use a chain that reconstructs the protocol's matrix."
        )
