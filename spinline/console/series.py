"""A scan's images as the viewer shows them: named stacks of planes."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadgets.images import is_spatial
from mrdio.errors import InputError
from mrdio.messages import Image
from spinline.output.display import colour_map, display_range
from spinline.output.volumes import Volume, group_volumes, image_affine

_MOST_SAMPLED = 1 << 18
_SIDES = ("RL", "AP", "FH")  # Towards the low and the high end of each patient axis (LPS).


class Series:
    def __init__(self, volume: Volume, revision: str, *, preview: bool) -> None:
        self.name, self._volume = volume.name, volume
        self._revision, self._preview = revision, preview
        self._channels, self._depth = volume.first.data.shape[:2]
        self._frames = len(volume.frames) * self._channels
        self._slices = len(volume.frames[0]) * self._depth

    def locate(self, frame: int, slice_: int) -> tuple[Image, int]:
        """Return the image that holds a plane, and the plane's z in it."""
        if not (0 <= frame < self._frames and 0 <= slice_ < self._slices):
            raise InputError(
                f"{self.name} has {self._frames} frames of {self._slices} slices. Choose one."
            )
        slab, z = divmod(slice_, self._depth)
        return self._volume.frames[frame // self._channels][slab], z

    def plane(self, frame: int, slice_: int) -> NDArray:
        image, z = self.locate(frame, slice_)
        return _real(image.data[frame % self._channels, z])

    @cached_property
    def description(self) -> dict[str, Any]:
        first, images = self._volume.first, [one for frame in self._volume.frames for one in frame]
        step = (first.data.size * len(images) // _MOST_SAMPLED) | 1
        sample = np.concatenate([_real(image.data.ravel()[::step]) for image in images])
        steps = np.nan_to_num(image_affine(first)[:3, :2].T)
        return {
            "name": self.name,
            "units": self._volume.units[:40],
            "preview": self._preview,
            "revision": self._revision,
            "frames": self._frames,
            "slices": self._slices,
            "height": first.data.shape[2],
            "width": first.data.shape[3],
            "spacing": [float(np.linalg.norm(step)) or 1.0 for step in steps],
            "sides": list(map(_sides, steps)),
            "range": display_range(self.name, sample),
            "colours": colour_map(self.name),
        }


def can_show(image: Image) -> bool:
    return is_spatial(image) and "CellAxis1" not in image.meta and image.data.size > 0


def as_series(images: Iterable[Image], revision: str, *, preview: bool) -> dict[str, Series]:
    return {one.name: Series(one, revision, preview=preview) for one in group_volumes(images)}


def _real(values: NDArray) -> NDArray:
    return np.nan_to_num((np.abs(values) if np.iscomplexobj(values) else values).astype("<f4"))


def _sides(step: NDArray) -> str:
    """Return the patient's sides at the start and at the end of an image axis."""
    axis = int(np.abs(step).argmax())
    return _SIDES[axis][:: 1 if step[axis] > 0 else -1]
