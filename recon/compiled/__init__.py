"""What the compiled loops share. It loads numba, so import it only where a loop is called."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_MATHS = {"fastmath": True, "error_model": "numpy"}
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def compiled(function: Callable) -> Any:
    """Compile a loop that Python calls. It is cached on disk, and lets other threads run."""
    # Numba notices changes to a loop's own file only, so those to this package rename its cache.
    function.__qualname__ += f"_{_DIGEST}"
    return njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_MATHS)(function)


def inner(function: Callable) -> Any:
    """Compile a function that only compiled loops call."""
    return njit(**_MATHS, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
