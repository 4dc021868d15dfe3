"""Coil maps for a diffusion series."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.kspace import KSpace
from gadgets.qspace import Table
from gadgets.stream import Resolved, Stream, pass_header
from mrdio.text.settings import setting
from recon.cartesian.sampling import acceleration
from recon.cartesian.sense import combine_coils
from recon.coils.espirit import espirit_maps
from recon.fourier import to_image

_LEAST_KEPT = 0.9  # Of the root sum of squares, in nearly all bright voxels.


@dataclass(frozen=True, kw_only=True)
class UnweightedMaps:
    """Give all of a slice's volumes the ESPIRiT maps of its first volume without weighting.

    Strongly weighted volumes are too noisy for maps of their own, and a root sum of squares would
    raise their noise floor. Volumes wait for the unweighted one.
    """

    enabled: bool = setting(True, "Use maps for fully sampled volumes too")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        b_values = Table.of(header).b_values
        is_unweighted = b_values <= b_values.min() + b_values.max() / 200
        maps: dict[int, NDArray | None] = {}
        waiting: dict[int, list[KSpace]] = defaultdict(list)
        for message in stream:
            if not isinstance(message, KSpace):
                yield message
                continue
            counters = message.counters()
            waiting[place := counters["slice"]].append(message)
            if place not in maps and is_unweighted[counters["contrast"]]:
                maps[place] = self._maps(message)
                yield Resolved("used", all(found is not None for found in maps.values()))
            while place in maps and waiting[place]:
                yield replace(waiting[place].pop(0), maps=maps[place])
        for frames in waiting.values():
            yield from frames

    def _maps(self, kspace: KSpace) -> NDArray | None:
        sampled = kspace.counts[0] > 0
        is_full = not sampled.any() or acceleration(sampled) == 1
        if len(kspace.data) == 1:
            return None if is_full else np.ones((1, *sampled.shape), np.complex64)
        if kspace.calibration is None or (is_full and not self.enabled):
            return None
        maps = espirit_maps(kspace.calibration, sampled.shape, threshold=0.02, crop=0)
        return maps if not is_full or _keep_signal(maps, to_image(kspace.data[:, 0])) else None


def _keep_signal(maps: NDArray, coils: NDArray) -> bool:
    """Whether the maps fit the coils' images, as those of a tiny or folded image may not."""
    whole = np.linalg.norm(coils.astype(complex), axis=0)
    bright = whole > 0.4 * np.percentile(whole, 99)
    kept = np.abs(combine_coils(coils, maps))[bright] / whole[bright]
    return bool(kept.size and np.percentile(kept, 2) > _LEAST_KEPT)
