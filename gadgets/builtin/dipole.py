"""Susceptibility from the local field."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.phase_volume import FieldVolume, Stack
from gadgets.stream import Message, Notice, Progress, Resolved, Stream
from mrdio.errors import InputError
from mrdio.text.settings import setting
from recon.qsm import dipole
from recon.qsm.grid import Padding
from recon.qsm.lcurve import WEIGHTS, l_curve

_STEPS = {"tv": 30, "l2": 1, "cg": 500}
_MOSTLY_ERROR = 1.0  # A weight that no measured brain comes near.


@dataclass(frozen=True, kw_only=True)
class Dipole:
    """Invert the dipole convolution. The map is in ppm, with a mean of 0 in the mask, 0 outside."""

    method: Literal["tv", "l2", "cg"] = setting(
        "tv", "Total variation, the L2 closed form, or conjugate gradients on the L2 cost"
    )
    weight: float | None = setting(
        None, "λ of the L2 cost; auto takes it from the L-curve", minimum=1e-8, maximum=1e3
    )
    criterion: Literal["error", "curvature"] = setting(
        "error", "The L-curve's point: of least predicted error, or of greatest curvature"
    )
    strength: float = setting(
        1.0, "Factor on the weight of total variation, which follows from λ", minimum=0, maximum=100
    )
    steps: int | None = setting(
        None, "Most solver steps; auto is 30 for tv, 500 for cg", minimum=1, maximum=100_000
    )
    direction: tuple[float, float, float] | None = setting(
        None, "B0 along the image's x, y and z; auto goes by the direction cosines"
    )

    def __post_init__(self) -> None:
        if self.direction is not None and not any(self.direction):
            raise InputError("dipole.direction cannot be 0,0,0. For axial slices give 0,0,1.")

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            yield from self._invert(message) if isinstance(message, FieldVolume) else [message]

    def _invert(self, local: FieldVolume) -> Stream:
        padding = Padding.around(local.mask, local.stack.voxel)
        model = dipole.Dipole(padding.grid, (yield from self._main_field(local.stack)))
        field = padding.pad(local.field)
        weight = self.weight or (yield from self._weight(field, model))
        steps = 1 if self.method == "l2" else self.steps or _STEPS[self.method]
        estimates = self._solver(field, padding.pad(local.trust), model, weight)
        for step, estimate in enumerate(islice(estimates, steps), start=1):
            chi = estimate
            yield Progress("Dipole inversion", step, steps)
        yield Resolved("steps", step)
        chi = padding.crop(chi)
        values = np.where(local.mask, chi - chi[local.mask].mean(), 0)
        yield from local.stack.images("susceptibility", "ppm", values, {"Reference": "mask mean"})
        yield from local.stack.images("mask", "", local.mask)

    def _solver(
        self, field: NDArray, trust: NDArray, model: dipole.Dipole, weight: float
    ) -> Iterator[NDArray]:
        if self.method == "tv":
            return dipole.total_variation(field, trust, model, weight, strength=self.strength)
        if self.method == "cg":
            return dipole.iterative(field, model, weight)
        return iter([dipole.closed_form(field, model, weight)])

    def _main_field(self, stack: Stack) -> Generator[Message, None, NDArray]:
        direction = np.array(self.direction[::-1]) if self.direction else stack.main_field()
        if direction is None:
            direction = np.array([1.0, 0, 0])
            yield Notice(
                "The scan has no valid direction cosines, so the slices are assumed to be axial, "
                "with B0 along z. If they are not, the map is wrong: give B0 along the image's "
                "axes with --set dipole.direction=X,Y,Z."
            )
        yield Resolved("direction", direction[::-1].round(6).tolist())
        return direction

    def _weight(self, field: NDArray, model: dipole.Dipole) -> Generator[Message, None, float]:
        curve = l_curve(field, model)
        weight = curve.least_error() if self.criterion == "error" else curve.sharpest_bend()
        yield Resolved("weight", weight)
        columns = {"weight": WEIGHTS, **vars(curve)}
        yield Resolved("l_curve", {name: values[::5].tolist() for name, values in columns.items()})
        if curve.least_error() > _MOSTLY_ERROR:
            yield Notice(
                "Little of the local field has the pattern of a dipole, so the map is mostly "
                "smoothed noise or artefact. Check the mask, B0's direction and the voxel size."
            )
        return weight
