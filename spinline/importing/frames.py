"""Turns files into frames: arrays that each have one echo time, inversion time and so on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from spinline.importing import layout, sidecars
from spinline.importing.arrays import Array, read_array
from spinline.output.nifti import fsl_axes


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user says about the files. It takes precedence over their sidecars."""

    te: Sequence[float] = ()  # ms
    ti: Sequence[float] = ()  # ms
    phase_files: Sequence[Path] = ()
    bval: Path | None = None
    bvec: Path | None = None
    axes: str | None = None
    is_kspace: bool | None = None
    variable: str | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    values: NDArray  # (coil, z, y, x).
    te: float | None = None
    ti: float | None = None
    gradient: tuple[float, NDArray] | None = None  # b in s/mm², and its direction in patient LPS.


@dataclass
class Series:
    """All that was read."""

    parts: dict[str, list[Frame]] = field(default_factory=lambda: defaultdict(list))
    sidecar: dict[str, Any] = field(default_factory=dict)
    affine: NDArray | None = None  # From voxel (x, y, z) to patient LPS in mm.
    is_kspace: bool = False
    notes: list[str] = field(default_factory=list)  # How each file was understood.

    @property
    def frames(self) -> list[Frame]:
        return next(iter(self.parts.values()))


def read_series(paths: Sequence[Path], hints: Hints) -> Series:
    """Return the frames of the files, in their order, as magnitude, phase or complex parts."""
    series = Series()
    for path in dict.fromkeys([*paths, *hints.phase_files]):
        _add(series, read_array(path, hints.variable), hints)
    _join_real_and_imaginary(series.parts)
    if len({len(frames) for frames in series.parts.values()}) > 1:
        counts = ", ".join(f"{len(frames)} {part}" for part, frames in series.parts.items())
        raise InputError(f"The files hold {counts} volumes. Give the same number of each.")
    for part, frames in series.parts.items():
        if hints.bval and hints.bvec:
            frames = _with_gradients(frames, hints.bval, hints.bvec, series.affine)
        series.parts[part] = _with_times(frames, hints.te, hints.ti)
    return series


def _add(series: Series, array: Array, hints: Hints) -> None:
    sidecar = sidecars.read_sidecar(array)
    is_kspace = hints.is_kspace
    if is_kspace is None:
        is_kspace = array.affine is None and layout.looks_like_kspace(array.values)
    described = max(len(hints.te), 1) * max(len(hints.ti), 1)
    axes = layout.name_axes(array, hints.axes, is_kspace=is_kspace, frames=described)
    values = layout.in_order(array.values, axes)
    frames = [Frame(volume) for echoes in values for volume in echoes]
    if series.parts:
        _check_alike(series, array, frames[0], is_kspace)
    else:
        series.affine, series.is_kspace = array.affine, is_kspace
    if is_kspace or np.iscomplexobj(values):
        part = "complex"
    else:
        part = "phase" if array.path in hints.phase_files else sidecars.part_of(array, sidecar)
    stated = (sidecars.sidecar_numbers(sidecar, key, 1000) for key in ("EchoTime", "InversionTime"))
    te, ti = (
        () if given else times for given, times in zip((hints.te, hints.ti), stated, strict=True)
    )
    frames = _with_times(frames, te, ti)
    if not hints.bval and (bval := array.beside(".bval")) and (bvec := array.beside(".bvec")):
        frames = _with_gradients(frames, bval, bvec, array.affine)
    series.parts[part] += frames
    series.sidecar = sidecar | series.sidecar
    shape = ", ".join(f"{axis} {size}" for axis, size in zip(axes, array.values.shape, strict=True))
    series.notes.append(f"{array.path}: {'k-space' if is_kspace else f'{part} images'} ({shape})")


def _check_alike(series: Series, array: Array, frame: Frame, is_kspace: bool) -> None:
    first, this = (np.eye(4) if one is None else one for one in (series.affine, array.affine))
    shapes = series.frames[0].values.shape, frame.values.shape
    if shapes[0] != shapes[1] or not np.allclose(first, this, atol=0.01):
        raise InputError(
            f"{array.path} is not on the first file's grid: its size or position differs. "
            "Import only files of one scan, or resample them first."
        )
    if is_kspace != series.is_kspace:
        raise InputError(f"Only some files look like k-space, unlike {array.path}. Give --domain.")


def _join_real_and_imaginary(parts: dict[str, list[Frame]]) -> None:
    if "imaginary" not in parts:
        return
    if len(parts.get("real", [])) != len(parts["imaginary"]):
        raise InputError("There are imaginary volumes without real ones to match. Give both.")
    parts["complex"] += [
        replace(real, values=real.values + 1j * imaginary.values)
        for real, imaginary in zip(parts.pop("real"), parts.pop("imaginary"), strict=True)
    ]


def _with_times(frames: list[Frame], te: Sequence[float], ti: Sequence[float]) -> list[Frame]:
    """Each list has one time for all frames, one for each, or with the other spans a grid."""
    count = len(frames)
    if len(te) * len(ti) == count:
        te, ti = np.tile(te, len(ti)).tolist(), np.repeat(ti, len(te)).tolist()
    for name, times in (("te", te), ("ti", ti)):
        if len(times) not in (0, 1, count):
            raise InputError(
                f"{len(times)} values of {name.upper()} do not fit {count} volumes. Give --{name} "
                "one for each volume, or --te and --ti whose pairs are the volumes, TE fastest."
            )
    return [
        replace(
            frame,
            te=te[index % len(te)] if te else frame.te,
            ti=ti[index % len(ti)] if ti else frame.ti,
        )
        for index, frame in enumerate(frames)
    ]


def _with_gradients(
    frames: list[Frame], bval: Path, bvec: Path, affine: NDArray | None
) -> list[Frame]:
    values, vectors = sidecars.read_gradients(bval, bvec, len(frames))
    directions = vectors if affine is None else vectors @ fsl_axes(affine).T
    return [
        replace(frame, gradient=(float(value), direction))
        for frame, value, direction in zip(frames, values, directions, strict=True)
    ]
