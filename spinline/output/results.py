"""Writes everything that a reconstruction gives."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from gadgets.images import is_spatial
from mrdio.recording import RecordingWriter
from spinline.output.folder import staged, write_run
from spinline.output.nifti import write_nifti
from spinline.output.png import write_png
from spinline.output.volumes import Volume, group_volumes
from spinline.reconstruction import Result


def write_result(result: Result, folder: Path, extra: Mapping[str, object] | None = None) -> None:
    """Write images.h5, the exports of each quantity, and run.json with `extra` added."""
    record = dataclasses.asdict(result.report)
    with staged(folder) as stage:
        with RecordingWriter(stage / "images.h5") as writer:
            for message in (result.header, *result.images):
                writer.write(message)
        for volume in group_volumes(result.images):
            write_png(volume, stage / f"{volume.name}.png")
            if is_spatial(volume.first):
                write_nifti(volume, result.header, stage)
                record["warnings"] += _geometry_warnings(volume, record["warnings"])
        write_run(stage, {**record, **(extra or {})})


def _geometry_warnings(volume: Volume, given: list[str]) -> list[str]:
    warning = (
        "The slices do not form an evenly spaced stack, so the NIfTI files place only the first "
        "one exactly. images.h5 and the DICOM files hold each slice's own position."
    )
    return [] if warning in given or volume.is_regular() else [warning]
