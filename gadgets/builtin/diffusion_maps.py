"""Maps from completed q-space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gadgets.images import make_image
from gadgets.qspace import QSpace
from gadgets.stream import Notice, Stream
from mrdio.messages import Image
from mrdio.text.settings import setting
from recon.dsi import propagator

MOST_PROPAGATOR_BYTES = 512 << 20
_BLOCK = 2048  # Voxels.
_LPS_TO_RAS = np.array([-1, -1, 1])


@dataclass(frozen=True, kw_only=True)
class DiffusionMaps:
    """Make the propagators, the peaks and GFA of their ODFs, and the return-to-origin probability.

    All are 0 where the signal does not stand clear of the noise.
    """

    diffusion_time: float | None = setting(
        None, "Δ - δ/3, which puts RTOP in 1/mm³", unit="ms", minimum=0.01, maximum=1e5
    )
    propagators: bool | None = setting(None, "Write the propagators; auto does up to 512 MiB")

    def __call__(self, stream: Stream) -> Stream:
        for message in stream:
            if isinstance(message, QSpace):
                yield from self._orientations(message)
                yield from self._displacements(message)
            else:
                yield message

    def _orientations(self, q: QSpace) -> Stream:
        matrix, anisotropy, peaks = propagator.odf_matrix(q.grid), [], []
        for block in _blocks(q.signals):
            odfs = block @ matrix
            anisotropy.append(propagator.generalised_anisotropy(odfs))
            vectors = propagator.odf_peaks(odfs) @ q.lattice.axes * _LPS_TO_RAS
            peaks.append(vectors.reshape(-1, 3 * propagator.PEAKS))
        yield _image("GFA", "", np.concatenate(anisotropy)[:, None], q)
        yield _image("peaks", "", np.concatenate(peaks), q, {"VectorAxes": "RAS"})

    def _displacements(self, q: QSpace) -> Stream:
        meta: dict[str, ArrayLike] = {"GridSide": q.grid.side, "GridAxes": q.lattice.axes.round(7)}
        returns, units = propagator.return_to_origin(q.signals, q.grid)[:, None], ""
        if self.diffusion_time:
            width = propagator.cell_width(q.grid, q.lattice.b_step, self.diffusion_time)
            returns, units, meta["CellWidth_mm"] = returns / width**3, "1/mm^3", width
        yield _image("RTOP", units, returns, q)
        size = 4 * q.grid.side**3 * q.scan_voxels
        if self.propagators is None and size > MOST_PROPAGATOR_BYTES:
            yield Notice(
                f"The propagators would take {size / 2**30:.1f} GiB, so they are left out. To "
                "have them, set diffusion_maps.propagators=true, or transform the dwi."
            )
        elif self.propagators is not False:
            cubes = [propagator.propagators(block, q.grid) for block in _blocks(q.signals)]
            cells = np.concatenate(cubes).reshape(-1, q.grid.side**3)
            yield _image("propagator", "", cells, q, meta)


def _blocks(signals: NDArray) -> list[NDArray]:
    return np.array_split(signals, len(signals) // _BLOCK + 1)


def _image(
    quantity: str, units: str, values: NDArray, q: QSpace, meta: dict | None = None
) -> Image:
    """Return the image of (voxel of the mask, channel) `values`."""
    pixels = np.zeros((values.shape[1], *q.mask.shape), np.float32)
    pixels[:, q.mask] = values.T
    return make_image(
        quantity, units, pixels, header=q.header, head=q.head, counters={"repetition": 0}, meta=meta
    )
