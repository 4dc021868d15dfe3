"""`spinline import`."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

_TIMES = "in ms: 10,20,30 or 10:10:30, or a file that lists them."


def import_(
    files: Annotated[list[Path], typer.Argument(help="NIfTI, .npy, .mat or BART .cfl files.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.h5", help="The MRD file.")],
    chain: Annotated[str | None, Option(help="The chain for replay; else one that fits.")] = None,
    te: Annotated[str | None, Option(metavar="LIST", help=f"Echo times {_TIMES}")] = None,
    ti: Annotated[str | None, Option(metavar="LIST", help=f"Inversion times {_TIMES}")] = None,
    tr: Annotated[float | None, Option(min=0, help="Repetition time in ms.")] = None,
    field_strength: Annotated[float | None, Option(min=0, help="B0 in tesla.")] = None,
    phase: Annotated[
        list[Path] | None, Option(help="A file of phase images; may be repeated.")
    ] = None,
    bval: Annotated[Path | None, Option(help="b-values, if not beside the image.")] = None,
    bvec: Annotated[Path | None, Option(help="FSL directions, if not beside the image.")] = None,
    voxel: Annotated[
        tuple[float, float, float] | None, Option(metavar="X Y Z", help="Voxel size in mm.")
    ] = None,
    axes: Annotated[
        str | None, Option(help="A letter for each axis: x, y, z, c (coil), e (echo), t (τ1).")
    ] = None,
    domain: Annotated[
        Literal["image", "kspace"] | None, Option(help="What an array holds; else it is told.")
    ] = None,
    variable: Annotated[str | None, Option(help="The array to take from a .mat file.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the MRD file.")] = False,
) -> None:
    """Turn images or k-space from other programs into an MRD file for replay."""
    from mrdio.errors import InputError
    from mrdio.recording import RecordingWriter
    from spinline.importing.frames import Hints, read_series
    from spinline.importing.sidecars import read_times
    from spinline.importing.stream import Scan, to_messages
    from spinline.output.folder import staged

    if output.is_dir() or (output.exists() and not overwrite):
        raise InputError(f"{output} exists. Give -o a new file's name, or add --overwrite.")
    if bool(bval) != bool(bvec):
        raise InputError("--bval and --bvec go together. Give both.")
    hints = Hints(
        te=read_times("--te", te),
        ti=read_times("--ti", ti),
        phase_files=phase or (),
        bval=bval,
        bvec=bvec,
        axes=axes,
        is_kspace=None if domain is None else domain == "kspace",
        variable=variable,
    )
    series = read_series(files, hints)
    scan = Scan(chain=chain, tr=tr, field_strength=field_strength, voxel=voxel or ())
    with staged(output.parent) as stage, RecordingWriter(stage / output.name) as writer:
        for message in to_messages(series, scan):
            writer.write(message)
    if series.affine is None and not voxel:
        series.notes.append("The voxels are taken as 1 mm cubes; --voxel gives their size.")
    print(*series.notes, f"Wrote {output}. Next: spinline replay {output}", sep="\n")
