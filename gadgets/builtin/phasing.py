"""Combines coils and bins into a real signal that keeps its sign."""

import math
from dataclasses import dataclass

import numpy as np

from gadgets.images import make_image
from gadgets.stream import Stream
from gadgets.subspace import CoefficientImages, SignedCoefficients
from mrdio.text.settings import setting
from recon.subspace.basis import LEADING
from recon.subspace.combination import combine_signed, foreground


@dataclass(frozen=True, kw_only=True)
class Phasing:
    """Remove each voxel's phase and combine its coils and bins, keeping the sign of the recovery.

    It also makes the `magnitude` image, the root mean square of the signal over all (τ1, τ2), and
    the mask of the voxels that get a spectrum.
    """

    threshold: float = setting(
        12.0, "Least signal of a mapped voxel, in noise deviations", minimum=0
    )
    floor: float = setting(
        0.04, "Least signal of a mapped voxel, as a share of the brightest", minimum=0, maximum=1
    )

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            if isinstance(message, CoefficientImages):
                yield from self._combine(message)
            else:
                yield message

    def _combine(self, images: CoefficientImages) -> Stream:
        basis, shape = images.basis, images.data.shape[3:]
        channels = images.data.swapaxes(1, 2).reshape(-1, basis.rank, math.prod(shape))
        covariance = images.covariance.real / 2  # The real part has half the variance.
        precision = np.linalg.inv(covariance / np.trace(covariance))
        data = combine_signed(channels, precision, basis.gauge()).reshape(basis.rank, *shape)
        precise = data.astype(float)
        mask = foreground(
            np.linalg.norm(precise[:LEADING], axis=0),
            np.sqrt(np.diag(covariance)[:LEADING].mean()),
            len(channels),
            threshold=self.threshold,
            floor=self.floor,
        )
        magnitude = np.linalg.norm(precise, axis=0) / np.sqrt(len(basis.vectors))
        header, head, preview = images.header, images.head, images.preview
        yield make_image("magnitude", "a.u.", magnitude, header=header, head=head, preview=preview)
        yield SignedCoefficients(
            head=head,
            header=header,
            basis=basis,
            data=data,
            covariance=covariance,
            mask=mask,
            preview=preview,
        )
