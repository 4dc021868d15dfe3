"""Coil sensitivity maps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.kspace import KSpace
from gadgets.stream import Stream
from mrdio.text.settings import setting
from recon.cartesian.sampling import acceleration
from recon.coils.espirit import espirit_maps


@dataclass(frozen=True, kw_only=True)
class CoilMaps:
    """Estimate the coils' sensitivities by ESPIRiT, for each frame that has calibration data."""

    always: bool = setting(True, "Estimate maps for fully sampled frames too")
    threshold: float = setting(
        0.02, "Smallest singular value kept, as a share of the largest", minimum=0, maximum=0.5
    )
    crop: float = setting(
        0.8, "Eigenvalue below which a voxel counts as empty; 0 keeps all", minimum=0, maximum=0.99
    )

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            if isinstance(message, KSpace) and (self.always or _lacks_lines(message)):
                message = replace(message, maps=self._maps(message))
            yield message

    def _maps(self, kspace: KSpace) -> NDArray | None:
        shape = kspace.counts.shape[1:]
        if len(kspace.data) == 1:
            return np.ones((1, *shape), np.complex64)
        if kspace.calibration is None:
            return None
        return espirit_maps(kspace.calibration, shape, threshold=self.threshold, crop=self.crop)


def _lacks_lines(kspace: KSpace) -> bool:
    return any(acceleration(sampled) > 1 for _, _, sampled in kspace.contrasts())
