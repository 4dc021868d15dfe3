"""The inverse Laplace transform: a spectrum for every voxel and region, and maps from them."""

import math
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.feedback import SolvedSpectra
from gadgets.images import axes_meta, make_image
from gadgets.inspection import of_spectra
from gadgets.regions import MAX_REGIONS, Shape, labelled_masks, read_labels
from gadgets.stream import Message, Notice, Progress, Resolved, Stream
from gadgets.subspace import SignedCoefficients, frame_of
from mrdio.errors import InputError
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.relaxometry.peaks import find_peaks, geometric_means
from recon.subspace.experiment import Axis, quantity_names
from recon.subspace.groups import MOST_AVERAGED, Groups
from recon.subspace.maps import SpectrumMaps
from recon.subspace.voxels import Inverter, fit_inversion_factor

MAX_CELLS = 30_000
MAX_SPECTRA_BYTES = 2 << 30
_POINTS = {1: 64, 2: 32, 3: 20, 4: 12}  # Along each axis of a voxel's grid, by number of axes.
_LEAST_CONTRAST = 400
_DOUBTFUL = 0.1  # Share of the voxels from which a fault is worth a warning.

Range = tuple[float, float] | None


@dataclass(frozen=True, kw_only=True)
class Ilt:
    """Invert each voxel's signal to a non-negative spectrum, and make maps and region spectra.

    The coefficients pass on, for a gadget that follows.
    """

    alpha: Literal["s-curve", "brd"] | float | None = setting(
        None, "Tikhonov weight; auto goes by each voxel's signal-to-noise ratio", minimum=1e-12
    )
    inversion: Literal["equilibrium"] | float | None = setting(
        None,
        "Inversion factor, 2 if perfect; auto fits it; equilibrium subtracts the recovered signal",
        minimum=1,
        maximum=2,
    )
    guided: bool = setting(True, "Favour, in each voxel, the pools that groups of like voxels show")
    points: int | None = setting(None, "Points on each axis of a spectrum", minimum=4, maximum=512)
    t1_range: Range = setting(None, "Ends of the T1 grid", unit="ms", minimum=1e-3)
    t2_range: Range = setting(None, "Ends of the T2 grid", unit="ms", minimum=1e-3)
    d_range: Range = setting(None, "Ends of the diffusivity grid", unit="mm²/s", minimum=1e-9)
    cutoff: float = setting(35.0, "T2 below which a pool counts as short", unit="ms", minimum=1e-3)
    regions: tuple[str, ...] = setting(
        (), "'NAME: box X0 X1 Y0 Y1 [Z0 Z1]' or 'NAME: sphere X Y [Z] RADIUS', in voxels"
    )
    labels: NDArray | None = setting(None, "A NIfTI or .npy image of regions", load=read_labels)
    voxel_spectra: bool = setting(False, "Also send every voxel's spectrum, a channel a cell")

    def __post_init__(self) -> None:
        if len([Shape.parse(text) for text in self.regions]) > MAX_REGIONS:
            raise InputError(f"ilt.regions lists {len(self.regions)}. Give {MAX_REGIONS} at most.")
        for quantity, ends in self._ranges().items():
            if ends and ends[0] >= ends[1]:
                raise InputError(
                    f"ilt.{quantity.lower()}_range runs from {ends[0]:g} to {ends[1]:g}. "
                    "Give the lower end first."
                )

    def __call__(self, stream: Stream) -> Stream:
        records: list[dict[str, object]] = []
        found: dict[str, bool] = {}  # Whether each region has had any signal.
        for message in stream:
            if isinstance(message, SignedCoefficients):
                frame = _Frame(self, message)
                if message.preview:
                    yield from (m for m in frame.maps() if isinstance(m, Image | SolvedSpectra))
                else:
                    yield from frame.maps()
                    records += yield from frame.region_spectra(found)
                    yield Resolved("spectra", list(records))
            yield message
        if empty := [name for name, has_signal in found.items() if not has_signal]:
            yield Notice(f"There is no signal in {', '.join(empty)}, and so no spectrum.")

    def grids(self, axes: tuple[Axis, ...], fineness: int = 1) -> list[NDArray]:
        """Return the values along each axis of a spectrum."""
        points = self.points or _POINTS[len(axes)] * fineness
        if points ** len(axes) > MAX_CELLS:
            raise InputError(
                f"{points} points on {len(axes)} axes are more than the limit of {MAX_CELLS} "
                "cells. Lower ilt.points."
            )
        given = [self._ranges()[axis.quantity] for axis in axes]
        pairs = zip(axes, given, strict=True)
        return [np.geomspace(*ends, points) if ends else axis.grid(points) for axis, ends in pairs]

    def _ranges(self) -> dict[str, Range]:
        return {"T1": self.t1_range, "T2": self.t2_range, "D": self.d_range}


class _Frame:
    """The inversion of one slice and repetition, in units of the first coefficient's noise."""

    def __init__(self, settings: Ilt, signal: SignedCoefficients) -> None:
        self._settings, self._signal, self._axes = settings, signal, signal.basis.axes
        if not self._axes:
            raise InputError(
                "The header names no kernels and has no TI or TE list, so there is nothing to "
                "invert. Store them, or choose a chain for plain images."
            )
        if settings.inversion == "equilibrium" and self._axes[0].kernel not in ("ir", "sr"):
            raise InputError(
                f"ilt.inversion=equilibrium needs a first kernel of ir or sr, but it is "
                f"{self._axes[0].kernel}. Leave the setting out."
            )
        self._unit = math.sqrt(signal.covariance[0, 0])
        self._covariance = signal.covariance / self._unit**2
        self._voxels = signal.data[:, signal.mask].T.astype(float) / self._unit
        self._has_inversion = any(axis.kernel == "ir" for axis in self._axes)
        self._groups = Groups.alike(self._voxels)
        self._factor = self._inversion_factor()

    def maps(self) -> Stream:
        settings, count = self._settings, len(self._voxels)
        inverter = self._inverter(settings.grids(self._axes))
        if settings.guided and count:
            inverter = inverter.guided(self._groups)
        data = self._voxels @ inverter.weights.T
        maps = SpectrumMaps(self._axes, inverter.grids, count, settings.cutoff)
        misfits, kept = np.zeros(count), self._room_for_spectra(inverter.kernel.shape[1])
        alphas = self._alphas(inverter, data)
        for rows, spectra in inverter.solve_in_chunks(data, alphas):
            maps.add(rows, spectra)
            misfits[rows] = inverter.misfits(data[rows], spectra)
            if kept is not None:
                kept[:, rows] = spectra.T * self._unit
            problem = self._signal, self._unit, inverter, maps.measures()
            yield SolvedSpectra(*problem, rows, spectra, alphas[rows])
            yield Progress("Spectra", min(rows.stop, count), count)
        for quantity, units, values in maps.maps():
            yield self._image(quantity, units, self._in_space(values))
        if kept is not None:
            # Not "Axis1", which marks an image that is not of space.
            meta = {f"Cell{key}": value for key, value in self._meta(inverter.grids).items()}
            yield self._image("voxel_spectra", "a.u.", self._in_space(kept), meta)
        if count:
            yield from self._doubts(inverter, data, misfits, maps)
            inverters = inverter, self._region_inverter()
            yield of_spectra(self._signal, self._unit, inverters, alphas, settings.alpha or "auto")
        else:
            yield Notice(
                f"No voxel of slice {frame_of(self._signal.head)['slice']} stands out from the "
                "noise, so its maps are empty. Check the magnitude image."
            )

    def region_spectra(
        self, found: dict[str, bool]
    ) -> Generator[Message, None, list[dict[str, object]]]:
        """Yield the spectrum of each region's mean signal; returns their records for run.json."""
        inverter = self._region_inverter()
        names, grids, records = quantity_names(self._axes), inverter.grids, []
        for name, inside in self._regions():
            voxels = self._voxels[inside[self._signal.mask]]
            found[name] = found.get(name, False) or len(voxels) > 0
            if not len(voxels):
                continue
            gain = math.sqrt(min(len(voxels), MOST_AVERAGED))
            data = gain * voxels.mean(axis=0, keepdims=True) @ inverter.weights.T
            spectrum = inverter.solve(data, self._alphas(inverter, data)) * self._unit / gain
            spectrum = spectrum.reshape([len(grid) for grid in grids])
            peaks = find_peaks(spectrum, grids)
            means = dict(zip(names, geometric_means(spectrum, grids).tolist(), strict=True))
            meta = {"Region": name, "Voxels": len(voxels), **self._meta(grids)}
            meta |= {f"Mean{quantity}": value for quantity, value in means.items()}
            if peaks:
                meta["PeakFractions"] = [peak.fraction for peak in peaks]
                centres = np.transpose([peak.geometric_mean for peak in peaks])
                meta |= {
                    f"Peak{quantity}": row for quantity, row in zip(names, centres, strict=True)
                }
            yield self._image("spectrum", "a.u.", spectrum, meta)
            record = {"region": name, **frame_of(self._signal.head), "voxels": len(voxels)}
            record["inversion_factor"] = self._factor if self._has_inversion else None
            records.append(record | {"geometric_means": means, "peaks": list(map(asdict, peaks))})
        return records

    def _inversion_factor(self) -> float | None:
        given = self._settings.inversion
        if given is not None:
            return None if given == "equilibrium" else given
        if not (self._has_inversion and len(self._voxels)):
            return 2.0
        grids = self._settings.grids(self._axes)
        return fit_inversion_factor(self._signal.basis, self._covariance, grids, self._groups)

    def _inverter(self, grids: list[NDArray]) -> Inverter:
        basis = self._signal.basis
        return Inverter.build(basis, self._covariance, grids, inversion_factor=self._factor)

    def _region_inverter(self) -> Inverter:
        return self._inverter(self._settings.grids(self._axes, 2 if len(self._axes) < 3 else 1))

    def _alphas(self, inverter: Inverter, data: NDArray) -> NDArray:
        alpha = self._settings.alpha or "auto"
        return inverter.alphas(data, alpha) if len(data) else np.zeros(0)

    def _regions(self) -> Iterator[tuple[str, NDArray]]:
        mask, labels = self._signal.mask, self._settings.labels
        first = frame_of(self._signal.head)["slice"] * len(mask)
        yield "object", mask
        for shape in map(Shape.parse, self._settings.regions):
            yield shape.name, shape.mask(mask.shape, first)
        if labels is not None:
            yield from labelled_masks(labels, mask.shape, first).items()

    def _room_for_spectra(self, cells: int) -> NDArray | None:
        if not self._settings.voxel_spectra or self._signal.preview:
            return None
        if (size := 4 * cells * self._signal.mask.size) > MAX_SPECTRA_BYTES:
            raise InputError(
                f"The voxels' spectra would take {size >> 30} GiB, past the limit of "
                f"{MAX_SPECTRA_BYTES >> 30}. Lower ilt.points, or ask for regions instead."
            )
        return np.zeros((cells, len(self._voxels)), np.float32)

    def _in_space(self, values: NDArray) -> NDArray:
        image = np.zeros((*values.shape[:-1], *self._signal.mask.shape), np.float32)
        image[..., self._signal.mask] = values
        return image

    def _meta(self, grids: tuple[NDArray, ...]) -> dict:
        units = [axis.unit for axis in self._axes]
        return axes_meta(*zip(quantity_names(self._axes), units, grids, strict=True))

    def _image(self, quantity: str, units: str, values: NDArray, meta: dict | None = None) -> Image:
        header, head, preview = self._signal.header, self._signal.head, self._signal.preview
        return make_image(
            quantity, units, values, header=header, head=head, meta=meta, preview=preview
        )

    def _doubts(
        self, inverter: Inverter, data: NDArray, misfits: NDArray, maps: SpectrumMaps
    ) -> Stream:
        if self._has_inversion and self._factor:
            yield Resolved("inversion", self._factor)
        energies = np.sum(data**2, axis=1)
        if (contrast := np.sqrt(np.median(energies))) < _LEAST_CONTRAST:
            yield Notice(
                f"A typical voxel's whole signal is only {contrast:.0f} times the noise, so its "
                "spectrum is broad and the maps may be biased by 5% or more. Use the spectra of "
                "regions, larger voxels or more shots."
            )
        unfit = np.mean((misfits > 9 * data.shape[1]) & (misfits > 0.01**2 * energies))
        if unfit > _DOUBTFUL:
            yield Notice(
                f"In {unfit:.0%} of the voxels the residual is far above the noise: no spectrum "
                f"of the kernels {','.join(axis.kernel for axis in self._axes)} explains them. "
                "Check the kernels, the order and units of the lists, the grid and ilt.alpha."
            )
        for axis, grid, shares in zip(self._axes, inverter.grids, maps.piled(), strict=True):
            for end, share in zip(grid[[0, -1]], shares, strict=True):
                if share > _DOUBTFUL:
                    yield Notice(
                        f"In {share:.0%} of the voxels the spectrum piles up at the grid's edge "
                        f"({axis.quantity} = {end:g} {axis.unit}), where it is not determined. "
                        f"Check the units of the lists, or widen the sampled range and "
                        f"ilt.{axis.quantity.lower()}_range."
                    )
