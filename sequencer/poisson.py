"""Variable-density complementary Poisson-disc sampling over (bin, kz, ky)."""

import math

import numpy as np
from numpy.typing import NDArray

from sequencer.sampling import k_radius, random_order

_FIRST_ROOM = 2.0  # A dart's distance cubed, times the density, that the first pass asks for.
_SHRINK = 0.8  # Of that room, from pass to pass.
_LONGEST_REACH = 12  # Grid steps; samples further apart do not repel each other.


def k_support(partitions: int, lines: int, *, fraction: float, elliptical: bool) -> NDArray:
    """Return the (kz, ky) points that may be sampled: the last `fraction` of ky, and its centre."""
    first = min(round((1 - fraction) * lines), lines // 2)
    inside = k_radius(partitions, lines) <= (1 if elliptical else np.inf)
    return inside & (np.arange(lines) >= first)


def scaled_density(weights: NDArray, total: float) -> NDArray:
    """Return min(1, c `weights`), with the c that makes it sum to `total`."""
    falling = np.sort(weights[weights > 0])[::-1]
    # If the first n points are full, the rest share total - n. The true n gives the largest c.
    scales = (total - np.arange(len(falling))) / np.cumsum(falling[::-1])[::-1]
    return np.minimum(1, scales.max() * weights)


def complementary_poisson_disc(weights: NDArray, bins: int, count: int, seed: int) -> NDArray:
    """Return (bin, kz, ky) booleans, exactly `count` of them true.

    Darts are thrown in passes, with a minimum distance in (bin, kz, ky) that shrinks from pass to
    pass and goes as density^(-1/3). Bins complement each other: every k first gets the whole part
    of its share of them, and only then one more. Bins differ by at most one sample, and
    where that conflicts with the shares, it wins.

    Args:
        weights: Relative density of each (kz, ky) point; 0 for one that is never sampled.
        bins: The number of bins.
        count: Samples in all; at most `bins` for each point of positive weight.
        seed: Picks the pattern.
    """
    density = scaled_density(weights, count / bins)
    board = _Board(density, bins, count, seed)
    whole = np.floor(bins * density + 1e-9)
    # The last limit matters only when the bins that still lack a sample have had every free k.
    for limit in (whole, whole + 1, bins):
        board.fill(np.minimum(limit, bins) * (density > 0))
    return board.taken


class _Board:
    """The samples so far, and each grid point's distance from them."""

    def __init__(self, density: NDArray, bins: int, count: int, seed: int) -> None:
        self.taken = np.zeros((bins, *density.shape), bool)
        self._density = density
        self._lacking = count // bins + (random_order((bins,), seed, 0) < count % bins)
        order = random_order((self.taken.size,), seed, 1)
        self._darts = np.array(np.unravel_index(order, self.taken.shape))
        sparsest = density[density > 0].min()
        reach = min(math.ceil(np.cbrt(_FIRST_ROOM / sparsest)), _LONGEST_REACH)
        reaches = [min(reach, size - 1) for size in self.taken.shape]
        squared = sum(step**2 for step in np.ix_(*(np.arange(-n, n + 1) for n in reaches)))
        self._stamp = squared * np.sqrt(squared)
        # The margin lets the stamp be laid anywhere whole.
        self._padded = np.full(np.add(self.taken.shape, 2 * np.array(reaches)), np.inf)
        inner = (slice(n, n + size) for n, size in zip(reaches, self.taken.shape, strict=True))
        self._cubed_gap = self._padded[tuple(inner)]

    def fill(self, limit: NDArray) -> None:
        """Add samples until each (kz, ky) point is in `limit` bins, or no bin can take it."""
        spare, darts, room = limit - self.taken.sum(axis=0), self._darts, _FIRST_ROOM
        while darts.size:
            b, z, y = darts
            darts = darts[:, ~self.taken[b, z, y] & (spare[z, y] > 0) & (self._lacking[b] > 0)]
            b, z, y = darts
            needed = room / self._density[z, y]
            fits = self._cubed_gap[b, z, y] >= needed
            for (b, z, y), gap in zip(darts[:, fits].T.tolist(), needed[fits], strict=True):
                if self._cubed_gap[b, z, y] >= gap and spare[z, y] and self._lacking[b]:
                    self._take(b, z, y)
                    spare[z, y] -= 1
            room *= _SHRINK

    def _take(self, b: int, z: int, y: int) -> None:
        self.taken[b, z, y] = True
        self._lacking[b] -= 1
        depth, height, width = self._stamp.shape
        window = self._padded[b : b + depth, z : z + height, y : y + width]
        np.minimum(window, self._stamp, out=window)
