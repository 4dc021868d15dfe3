"""Partial Fourier."""

from dataclasses import dataclass, replace

import numpy as np

from gadgets.kspace import KSpace
from gadgets.stream import Stream
from mrdio.text.settings import setting
from recon.cartesian.partial_fourier import fill_partial_fourier, mirrored_gap
from recon.solvers import last


@dataclass(frozen=True, kw_only=True)
class PartialFourier:
    """Fill in the side of k-space that partial Fourier or an asymmetric echo left out."""

    steps: int = setting(6, "POCS steps; 0 leaves the gap empty", minimum=0, maximum=1000)

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            yield self._filled(message) if isinstance(message, KSpace) and self.steps else message

    def _filled(self, kspace: KSpace) -> KSpace:
        partial = [entry for entry in kspace.contrasts() if mirrored_gap(entry[2]).any()]
        if not partial:
            return kspace
        data = kspace.data.copy()
        for contrast, coils, sampled in partial:
            filled = [last(fill_partial_fourier(coil, sampled), self.steps) for coil in coils]
            data[:, contrast] = np.stack(filled)
        return replace(kspace, data=data)
