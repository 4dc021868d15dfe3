"""Streaming reconstruction of quantitative MR images from partial data."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spinline.output.results import write_result
    from spinline.reconstruction import Result, reconstruct

__all__ = ["Result", "reconstruct", "write_result"]

_HOMES = {
    "Result": "spinline.reconstruction",
    "reconstruct": "spinline.reconstruction",
    "write_result": "spinline.output.results",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `spinline --help` need not load NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'spinline' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
