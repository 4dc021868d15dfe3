"""NIfTI files, with a BIDS-style JSON sidecar."""

import json
from pathlib import Path

import nibabel
import numpy as np
from numpy.typing import NDArray

from mrdio.header import Header
from spinline.output.volumes import Volume

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_nifti(volume: Volume, header: Header, folder: Path) -> None:
    """Write NAME.nii.gz, as (x, y, z) or (x, y, z, frame), and NAME.json.

    Images with the meta BValue and BVector (patient LPS) also get NAME.bval and NAME.bvec.
    """
    values = volume.values().astype(np.float32).T
    affine = LPS_TO_RAS @ volume.affine()
    image = nibabel.Nifti1Image(values[..., 0] if values.shape[3] == 1 else values, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.to_filename(folder / f"{volume.name}.nii.gz")
    sidecar = {
        "Quantity": volume.first.meta.get("Quantity", volume.name),
        "Units": volume.units,
        "MagneticFieldStrength": header.number(
            "acquisitionSystemInformation/systemFieldStrength_T"
        ),
        "Manufacturer": header.text("acquisitionSystemInformation/systemVendor"),
        "ConversionSoftware": "spinline",
    }
    known = {key: value for key, value in sidecar.items() if value is not None}
    (folder / f"{volume.name}.json").write_text(json.dumps(known, indent=2) + "\n", "utf-8")
    if "BValue" in volume.first.meta:
        metas = [frame[0].meta for frame in volume.frames]
        vectors = np.array([meta["BVector"] for meta in metas], float) @ fsl_axes(volume.affine())
        np.savetxt(
            folder / f"{volume.name}.bval", [np.array([m["BValue"] for m in metas], float)], "%.7g"
        )
        np.savetxt(folder / f"{volume.name}.bvec", vectors.T + 0, "%.7f")


def fsl_axes(affine: NDArray) -> NDArray:
    """Return, as columns in patient LPS, the axes of a .bvec: the voxels', made left-handed."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]
