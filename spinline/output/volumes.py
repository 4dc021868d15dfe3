"""Gathers images into volumes, and places those in the patient's coordinates."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.images import COUNTERS, DIRECTIONS, is_spatial
from mrdio.messages import Image


@dataclass(frozen=True, eq=False)
class Volume:
    """The images of one quantity: frames (echoes, repetitions), each a list of slices or slabs."""

    name: str  # The quantity, made unique and safe as a file name.
    frames: list[list[Image]]

    @property
    def first(self) -> Image:
        return self.frames[0][0]

    @property
    def units(self) -> str:
        return str(self.first.meta.get("Units", ""))

    def values(self) -> NDArray:
        """Return (frame, z, y, x); an image's channels count as frames."""
        stacks = [np.concatenate([image.data for image in frame], axis=1) for frame in self.frames]
        values = np.concatenate(stacks)
        return np.abs(values) if np.iscomplexobj(values) else values

    def affine(self) -> NDArray:
        """Return the 4 × 4 map from voxel (x, y, z) to patient LPS in mm."""
        affine = image_affine(self.first)
        slabs = self.frames[0]
        if len(slabs) > 1:
            stride = slabs[-1].head["position"] - self.first.head["position"]
            if np.any(stride):
                affine[:3, 2] = stride / ((len(slabs) - 1) * self.first.data.shape[1])
        return affine

    def is_regular(self) -> bool:
        """Whether `affine` places every slice to within a tenth of a voxel."""
        affine, depth = self.affine(), self.first.data.shape[1]
        _, _, height, width = self.first.data.shape
        corners = np.array([[0, width, 0], [0, 0, height], [0, 0, 0], [1, 1, 1]])
        tolerance = 0.1 * np.linalg.norm(affine[:3, :3], axis=0).min()
        return all(
            np.allclose(
                image_affine(image) @ corners,
                affine @ (corners + np.array([[0], [0], [index * depth], [0]])),
                atol=tolerance,
            )
            for index, image in enumerate(self.frames[0])
        )


def image_affine(image: Image) -> NDArray:
    """Return the 4 × 4 map from an image's voxel (x, y, z) to patient LPS in mm.

    `position` is that of voxel n // 2, the centre of the Fourier transform. A missing field of
    view gives 1 mm voxels, and missing directions an axial image.
    """
    size = np.array(image.data.shape[:0:-1])
    fov = image.head["field_of_view"]
    directions = np.array([image.head[name] for name in DIRECTIONS], float).T
    if abs(np.linalg.det(directions)) < 0.5:
        directions = np.eye(3)
    affine = np.eye(4)
    affine[:3, :3] = directions * np.where(fov > 0, fov / size, 1)
    affine[:3, 3] = image.head["position"] - affine[:3, :3] @ (size // 2)
    return affine


def group_volumes(images: Iterable[Image]) -> list[Volume]:
    """Return one volume for each quantity; more if its images differ in shape or slice count."""
    series: dict[tuple, list[Image]] = defaultdict(list)
    for image in images:
        series[str(image.meta.get("Quantity", "image")), image.data.shape].append(image)
    volumes: dict[str, Volume] = {}
    for (quantity, _), members in series.items():
        by_depth = defaultdict(list)
        for frame in _frames(members):
            by_depth[len(frame)].append(frame)
        for frames in by_depth.values():
            stem = re.sub(r"[^\w-]+", "_", quantity).strip("_-")[:64] or "image"
            names = (stem if n == 1 else f"{stem}-{n}" for n in range(1, len(volumes) + 2))
            name = next(name for name in names if name.lower() not in volumes)
            volumes[name.lower()] = Volume(name, frames)
    return list(volumes.values())


def _frames(images: list[Image]) -> list[list[Image]]:
    if not is_spatial(images[0]):
        return [[image] for image in images]
    frames: dict[tuple, dict[int, Image]] = defaultdict(dict)
    for image in images:
        counters = [int(image.head[name]) for name in COUNTERS]
        repeat = 0  # Images that share all their counters stay apart.
        while counters[0] in frames[key := (*counters[:0:-1], repeat)]:
            repeat += 1
        frames[key][counters[0]] = image
    # Interleaved slices are numbered in the order they were excited, not along the stack.
    return [sorted(frames[key].values(), key=_along_stack) for key in sorted(frames)]


def _along_stack(image: Image) -> tuple[float, int]:
    return round(float(image.head["position"] @ image.head["slice_dir"]), 3), int(
        image.head["slice"]
    )
