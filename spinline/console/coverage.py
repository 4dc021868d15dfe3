"""Which points of (τ1, τ2) and of (ky, kz, bin) a scan has measured so far."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadgets.intake.counters import exchanges
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag

_COUNTERS = {
    "τ1": "set",
    "τ2": "contrast",
    "bin": "phase",
    "ky": "kspace_encode_step_1",
    "kz": "kspace_encode_step_2",
}
# The joint counts that are kept, slowest index first.
_TALLIES = (("τ1", "τ2"), ("bin", "kz", "ky"), ("τ1", "ky"), ("τ2", "ky"))
_MOST_CELLS = {1: (512,), 2: (128, 512), 3: (32, 48, 96)}
_MOST_UNMERGED = 1024
_BITS = 16  # Of an MRD counter.


class Coverage:
    def __init__(self) -> None:
        self.readouts = 0  # Of image data.
        self._sources = dict(_COUNTERS)
        self._sizes = dict.fromkeys(_COUNTERS, 1)
        self._labels = {name: name for name in _COUNTERS}
        self._tallies: dict[tuple[str, ...], _Tally] = {names: _Tally() for names in _TALLIES}

    def expect(self, header: Header, settings: Mapping[str, object]) -> None:
        """Take the size of each axis from the header, and its counter from the scan's settings."""
        given = {key.lower(): str(value) for key, value in header.user_parameters()}
        given |= {key.lower(): str(value) for key, value in settings.items()}
        keys = {"set": "prepare.tau1", "contrast": "prepare.tau2", "phase": "prepare.bin"}
        known = [*_COUNTERS.values(), "repetition", "slice", "segment", "average"]
        known += [f"user_{number}" for number in range(8)]
        with suppress(InputError):
            moved = exchanges({to: given[k] for to, k in keys.items() if given.get(k) in known})
            self._sources = {name: moved.get(own, own) for name, own in _COUNTERS.items()}
            for name, source in self._sources.items():
                if limit := header.limit(source):
                    self._sizes[name] = min(max(limit.maximum + 1, 1), 1 << _BITS)
        if header.trajectory != "cartesian":
            self._labels["ky"] = "arm"
        if header.user_text("mrf_sequence"):
            self._labels["τ2"] = "frame"

    def add(self, readouts: Readouts) -> None:
        wanted = ~readouts.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA)
        if not wanted.any():
            return
        indices = {name: readouts.counter(source)[wanted] for name, source in self._sources.items()}
        for name, values in indices.items():
            self._sizes[name] = max(self._sizes[name], int(values.max()) + 1)
        for names, tally in self._tallies.items():
            tally.add(np.ravel_multi_index([indices[n] for n in names], _grid(len(names))))
        self.readouts += int(wanted.sum())

    def panels(self) -> list[dict[str, Any]]:
        """Return up to two pictures: of the relaxation axes if they vary, and of k-space."""
        if not self.readouts:
            return []
        times = [name for name in ("τ1", "τ2") if self._sizes[name] > 1]
        if times and self._sizes["kz"] == self._sizes["bin"] == 1:
            return list(map(self._panel, [("τ1", "τ2")] * (len(times) - 1) + [(times[0], "ky")]))
        return list(map(self._panel, [("τ1", "τ2")] * bool(times) + [("bin", "kz", "ky")]))

    def _panel(self, names: tuple[str, ...]) -> dict[str, Any]:
        keys, counts = self._tallies[names].counts()
        indices = dict(zip(names, np.unravel_index(keys, _grid(len(names))), strict=True))
        shown = [name for name in names if self._sizes[name] > 1] or [names[-1]]
        if len(shown) == 2 and self._sizes[shown[0]] > 4 * self._sizes[shown[1]]:
            shown.reverse()  # The long axis lies across.
        sizes = [self._sizes[name] for name in shown]
        steps = -(-np.array(sizes) // _MOST_CELLS[len(shown)])  # Whole, or stripes would appear.
        shape = -(-np.array(sizes) // steps)
        cells = [indices[name] // step for name, step in zip(shown, steps, strict=True)]
        picture = np.bincount(np.ravel_multi_index(cells, shape), counts, math.prod(shape))
        return {
            "axes": [self._labels[name] for name in shown],
            "sizes": sizes,
            "shape": shape.tolist(),
            "counts": picture.astype(int).tolist(),
            "filled": len(keys) / math.prod(sizes),
        }


class _Tally:
    """How often each key has come. Memory follows the keys seen, whatever a header claims."""

    def __init__(self) -> None:
        self._keys: NDArray = np.zeros(0, np.int64)
        self._counts: NDArray = np.zeros(0)
        self._fresh: list[NDArray] = []

    def add(self, keys: NDArray) -> None:
        self._fresh.append(keys)
        if len(self._fresh) > _MOST_UNMERGED:
            self.counts()

    def counts(self) -> tuple[NDArray, NDArray]:
        if self._fresh:
            keys, self._fresh = np.concatenate([self._keys, *self._fresh]), []
            weights = np.append(self._counts, np.ones(len(keys) - len(self._counts)))
            self._keys, places = np.unique(keys, return_inverse=True)
            self._counts = np.bincount(places, weights)
        return self._keys, self._counts


def _grid(axes: int) -> tuple[int, ...]:
    return (1 << _BITS,) * axes
