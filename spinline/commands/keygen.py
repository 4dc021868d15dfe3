"""`spinline keygen`."""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    name: Annotated[
        Path, typer.Argument(help="Whose keys they are; a folder may come before the name.")
    ] = Path("spinline"),
) -> None:
    """Make a pair of keys for ZeroMQ: NAME.key_secret for --key, and NAME.key for --trust."""
    from mrdio.access import make_keys

    public, secret = make_keys(name / "spinline" if name.is_dir() else name)
    print(f"Wrote {secret}: keep it here, and give it as --key.")
    print(f"Wrote {public}: copy it to the other end, which gives it as --trust.")
