"""The `spinline` command: gathers the subcommands and turns a user's mistake into one message."""

import atexit
import gc
import importlib
import os
import pkgutil
import signal
import sys
from typing import Annotated

import typer

from recon.cores import let_idle_threads_sleep
from spinline import commands


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"spinline {version('spinline')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Streaming reconstruction of quantitative MR images from partial data. For research only."""


def application() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        app.command(found.name.rstrip("_"))(getattr(module, found.name))
    return app


def _explain(error: Exception) -> str | None:
    """Return the message for a failure that the user can put right."""
    from gadgets.runner import USER_ERRORS

    if isinstance(error, USER_ERRORS):
        return str(error)
    if isinstance(error, MemoryError):
        return "This machine ran out of memory. Close other programs, or use a larger machine."
    if isinstance(error, OSError):
        return f"{error}. Check the path or address, its permissions, and the free disk space."
    return None


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Tidy up, as on Ctrl-C.
    atexit.register(gc.freeze)  # Searching the libraries for cycles would delay the exit.
    let_idle_threads_sleep()
    try:
        application()(prog_name="spinline")
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("SPINLINE_DEBUG"):
            raise
        sys.exit(f"Error: {message}")
