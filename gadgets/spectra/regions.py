"""The spectrum of a region's mean signal, with its peaks."""

from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from gadgets.spectra.frame import Frame
from gadgets.subspace import frame_of
from mrdio.messages import Image
from recon.relaxometry.peaks import find_peaks, geometric_means
from recon.subspace.experiment import quantity_names


def region_spectrum(frame: Frame, name: str, voxels: NDArray) -> tuple[Image, dict[str, object]]:
    """Return the image and the record for run.json, for some rows of the frame's `voxels`."""
    inverter, names = frame.region_inverter, quantity_names(frame.axes)
    grids, spectrum = inverter.grids, inverter.solve_mean(voxels, frame.alpha) * frame.unit
    peaks = find_peaks(spectrum, grids)
    means = dict(zip(names, geometric_means(spectrum, grids).tolist(), strict=True))
    meta = {"Region": name, "Voxels": len(voxels), **frame.axes_meta(grids)}
    meta |= {f"Mean{quantity}": value for quantity, value in means.items()}
    if peaks:
        meta["PeakFractions"] = [peak.fraction for peak in peaks]
        centres = np.transpose([peak.geometric_mean for peak in peaks])
        meta |= {f"Peak{quantity}": row for quantity, row in zip(names, centres, strict=True)}
    return frame.image("spectrum", "a.u.", spectrum, meta), {
        "region": name,
        **frame_of(frame.signal.head),
        "voxels": len(voxels),
        "inversion_factor": frame.inversion_factor,
        "geometric_means": means,
        "peaks": list(map(asdict, peaks)),
    }
