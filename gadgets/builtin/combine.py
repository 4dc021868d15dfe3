"""Magnitude images from k-space."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.images import make_image
from gadgets.kspace import KSpace
from gadgets.recon_space import to_recon_space
from gadgets.stream import Notice, Stream, pass_header
from mrdio.header import Header
from recon.cartesian.sampling import acceleration, has_centre
from recon.cartesian.sense import combine_coils
from recon.coils.calibration import NARROWEST
from recon.fourier import to_image


@dataclass(frozen=True, kw_only=True)
class Combine:
    """Make a magnitude image of each frame: by its coil maps, else by root sum of squares."""

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        for message in stream:
            if not isinstance(message, KSpace):
                yield message
                continue
            if not message.counts.any():
                yield Notice("Frames whose samples are all zero have no image.")
            for contrast, coils, sampled in message.contrasts():
                yield from _doubts(sampled)
                yield make_image(
                    "magnitude",
                    "a.u.",
                    _magnitude(coils, message.maps, header),
                    header=header,
                    head=message.head,
                    counters=message.counters(contrast),
                )


def _doubts(sampled: NDArray) -> Iterator[Notice]:
    if not has_centre(sampled):
        yield Notice(
            "A frame's lines stop short of the centre of k-space, so its image shows edges only. "
            "Check that the scan ran to its end, and the centre in the header's encodingLimits."
        )
    elif acceleration(sampled) > 1:
        yield Notice(
            "Lines are missing and were left empty, so the image is aliased. Parallel imaging "
            f"needs a calibration region: acquire at least {NARROWEST}, better 24, adjacent lines "
            "at the centre of k-space, or flag the reference scan's lines as calibration."
        )


def _magnitude(coils: NDArray, maps: NDArray | None, header: Header) -> NDArray:
    if maps is not None:
        return np.abs(to_recon_space(combine_coils(to_image(coils), maps), header))
    # Squares in double precision neither overflow nor vanish, whatever the receiver's scale.
    images = (np.abs(to_recon_space(to_image(coil), header)) for coil in coils)
    return np.sqrt(sum(np.square(image, dtype=np.float64) for image in images))
