"""`spinline chains`."""

from typing import Annotated

import typer

from spinline import options


def chains(
    chain: Annotated[
        str | None, typer.Argument(help="Show only this chain: a name or a TOML file.")
    ] = None,
) -> None:
    """List the chains, their gadgets and settings, with defaults and units."""
    from gadgets.catalogue import describe_chains

    print(describe_chains(options.name_or_file(chain) if chain else None))
