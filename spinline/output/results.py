"""Writes everything that a reconstruction gives."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from gadgets.images import is_spatial
from mrdio.recording import RecordingWriter
from spinline.output.dicom import write_dicom
from spinline.output.folder import staged, write_run
from spinline.output.nifti import write_nifti
from spinline.output.png import write_png
from spinline.output.volumes import Volume, group_volumes
from spinline.reconstruction import Result

_IRREGULAR = (
    "The slices do not form an evenly spaced stack, so the NIfTI files place only the first "
    "one exactly. images.h5 and the DICOM files hold each slice's own position."
)
_MOST_DICOM_CHANNELS, _MOST_DIFFUSION_FILES = 256, 5000
_NO_DICOM = (
    f"The diffusion volumes would be over {_MOST_DIFFUSION_FILES:,} DICOM files, so they are only "
    "in images.h5 and the NIfTI file."
)


def write_result(
    result: Result, folder: str | Path, extra: Mapping[str, object] | None = None
) -> None:
    """Write images.h5, the exports of each quantity, and run.json with `extra` added."""
    volumes = group_volumes(result.images)
    spatial = [volume for volume in volumes if is_spatial(volume.first)]
    record = dataclasses.asdict(result.report)
    if not all(volume.is_regular() for volume in spatial):
        record["warnings"].append(_IRREGULAR)
    for_dicom = [volume for volume in spatial if len(volume.first.data) <= _MOST_DICOM_CHANNELS]
    if any(map(_is_long_diffusion_series, for_dicom)):
        for_dicom = [volume for volume in for_dicom if not _is_long_diffusion_series(volume)]
        record["warnings"].append(_NO_DICOM)
    with staged(Path(folder)) as stage:
        with RecordingWriter(stage / "images.h5") as writer:
            for message in (result.header, *result.images):
                writer.write(message)
        for volume in volumes:
            write_png(volume, stage / f"{volume.name}.png")
        for volume in spatial:
            write_nifti(volume, result.header, stage)
        write_dicom(for_dicom, result.header, stage / "dicom")
        write_run(stage, {**record, **(extra or {})})


def _is_long_diffusion_series(volume: Volume) -> bool:
    planes = sum(image.data.shape[1] for frame in volume.frames for image in frame)
    return "BValue" in volume.first.meta and planes > _MOST_DIFFUSION_FILES
