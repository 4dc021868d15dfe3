"""Options of the commands that take a protocol."""

from pathlib import Path
from typing import Annotated

import typer

Protocol = Annotated[str, typer.Argument(help="A built-in protocol's name, or a TOML file.")]
Acceleration = Annotated[
    float | None,
    typer.Option(metavar="R", help="Play 1/R of the full grid's shots; else the protocol's."),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="Pick the random shot list; else the protocol's.")
]
RealTime = Annotated[
    bool, typer.Option("--real-time", help="Let each simulated shot take as long as a real one.")
]


_WRITTEN = ("run.json", "raw.h5", "raw.spool", "shots.csv", "header.xml", "protocol.toml")


def plan_folder(output: Path | None, command: str, protocol: str, overwrite: bool) -> Path:
    """Return where a plan or scan goes. A protocol.toml there is not replaced unasked."""
    from spinline.output.folder import choose_folder

    default = f"spinline-{command}-{Path(protocol).stem}"
    return choose_folder(output, default, overwrite=overwrite, marks=_WRITTEN)
