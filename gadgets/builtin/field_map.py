"""The field of each voxel, from the phase of its echoes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.phase_volume import EchoVolume, FieldVolume
from gadgets.regions import read_labels
from gadgets.stream import Notice, Progress, Stream
from mrdio.errors import InputError
from mrdio.text.settings import setting
from recon.qsm.field import fit_frequency, slowest_phasor, torn_share
from recon.qsm.mask import find_mask, reliability

_MOST_TORN = 0.002  # Share of the mask.


@dataclass(frozen=True, kw_only=True)
class FieldMap:
    """Find the mask, unwrap the phase in space and over echoes, and fit the field to it."""

    mask: NDArray | None = setting(
        None, "NIfTI or .npy (z, y, x) file, 0 outside; auto finds one", load=read_labels
    )
    threshold: float = setting(
        0.15, "Least magnitude in an auto mask, as a share of typical tissue", minimum=0, maximum=1
    )

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            yield from self._fit(message) if isinstance(message, EchoVolume) else [message]

    def _fit(self, volume: EchoVolume) -> Stream:
        scale = float(np.abs(volume.images).max()) or 1.0
        images = volume.images / scale
        magnitude = np.sqrt(np.mean(np.abs(images) ** 2, axis=0))
        yield from volume.stack.images("magnitude", "a.u.", magnitude * scale)
        phasor, duration = slowest_phasor(images, volume.times)
        if self.mask is None:
            mask = find_mask(np.abs(images[0]), phasor, volume.stack.voxel, self.threshold)
        else:
            mask = _fitting(self.mask, magnitude)
        yield Progress("Unwrapping", 0, 1)
        frequency = fit_frequency(images, volume.times, mask)
        yield Progress("Unwrapping", 1, 1)
        yield from _doubts(len(images), torn_share(frequency, mask, duration))
        yield FieldVolume(
            stack=volume.stack,
            field=frequency / np.float32(volume.hertz_per_ppm),
            mask=mask,
            trust=reliability(phasor, mask),
        )


def _fitting(labels: NDArray, magnitude: NDArray) -> NDArray:
    if labels.shape != magnitude.shape:
        raise InputError(
            f"field_map.mask is {labels.shape} (z, y, x), but the images are {magnitude.shape}. "
            "Draw it on the magnitude image of this scan."
        )
    if not (mask := (labels > 0) & (magnitude > 0)).any():
        raise InputError("There is no signal within field_map.mask. Draw it on this scan's image.")
    return mask


def _doubts(echoes: int, torn: float) -> Iterator[Notice]:
    if echoes == 1:
        yield Notice(
            "One echo cannot tell the field from the phase of the coils. What background removal "
            "leaves of that phase is in the map as smooth shading; two echoes avoid it."
        )
    if torn > _MOST_TORN:
        yield Notice(
            f"The phase could not be unwrapped in {torn:.1%} of the mask, so the map may have "
            "streaks. Give a tighter field_map.mask, or scan with a shorter echo spacing."
        )
