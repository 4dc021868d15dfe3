"""A disk cache for arrays that are slow to make, such as dictionaries."""

import hashlib
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def cache_folder() -> Path:
    """Return $SPINLINE_CACHE, or else the folder spinline in the user's cache."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("SPINLINE_CACHE") or home / "spinline")


class CacheEntry:
    """Named arrays, filed under a hash of `recipe`: all that shapes them, as JSON can hold it.

    Put a version in the recipe, and raise it whenever the code that makes the arrays changes.
    """

    def __init__(self, kind: str, recipe: Mapping[str, object]) -> None:
        text = json.dumps(recipe, sort_keys=True, default=lambda array: array.tolist())
        self.path = cache_folder() / f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"

    def load(self) -> dict[str, NDArray] | None:
        """Return the arrays, or None if they are absent or fail their checksums."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    return None
            with np.load(self.path, allow_pickle=False) as arrays:
                whole = dict(arrays)
            return whole if sorted(whole.pop("_names").tolist()) == sorted(whole) else None
        except Exception:  # noqa: BLE001 (damage can surface as nearly any error)
            return None

    def store(self, arrays: Mapping[str, NDArray]) -> None:
        """Write the arrays atomically. A cache that cannot be written only costs time."""
        with suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.path.parent) as scratch:
                draft = Path(scratch) / self.path.name
                np.savez(draft, allow_pickle=False, _names=list(arrays), **arrays)
                draft.replace(self.path)
