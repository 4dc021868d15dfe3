"""NIfTI files, with a BIDS-style JSON sidecar."""

import json
from pathlib import Path

import nibabel
import numpy as np

from mrdio.header import Header
from spinline.output.volumes import Volume

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_nifti(volume: Volume, header: Header, folder: Path) -> None:
    """Write NAME.nii.gz, as (x, y, z) or (x, y, z, frame), and NAME.json."""
    values = volume.values().astype(np.float32).T
    affine = _LPS_TO_RAS @ volume.affine()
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
