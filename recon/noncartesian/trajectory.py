"""What a stored trajectory means, and how well it covers k-space."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.nufft import Shape

_SHORTEST, _LONGEST = 0.8, 1.1  # How far a trajectory may reach, as a share of the edge.
_GAP = 0.85  # Cells from the nearest sample; a Cartesian grid leaves at most 0.71.


def fitting_edge(points: NDArray, edges: Sequence[NDArray]) -> NDArray | None:
    """Return the first of `edges`, each a (kx, ky), at which the (sample, 2) points end."""
    possible = [edge for edge in edges if not overshoots(points, edge)]
    on_both_axes = [e for e in possible if (_reach(points) / e).min() >= _SHORTEST]
    # A few arms may reach the edge between the axes only.
    in_radius = (e for e in possible if np.hypot(*(points / e).T).max() >= _SHORTEST)
    return next(itertools.chain(on_both_axes, in_radius), None)


def overshoots(points: NDArray, edge: NDArray) -> bool:
    """Whether some points lie well beyond `edge`."""
    return bool((_reach(points) / edge).max() > _LONGEST)


def _reach(points: NDArray) -> NDArray:
    return np.array([np.abs(along).max() for along in points.T])


def within_matrix(points: NDArray, shape: Shape) -> NDArray:
    """Return (sample,) booleans: whether the matrix resolves a point. Others would wrap around."""
    along_x, along_y = np.abs(points.T) <= 0.5 + 0.5 / np.array(shape[::-1])[:, None]
    return along_x & along_y


def gap_share(points: NDArray, shape: Shape, radius: float) -> float:
    """Return the share of the disc of `radius` (0.5 at the edge) that Nyquist's rule finds bare."""
    from scipy.spatial import KDTree

    size = np.array(shape[::-1])
    count = np.arange(1024) + 0.5
    probes = radius * np.sqrt(count / len(count)) * np.exp(1j * np.pi * (3 - 5**0.5) * count)
    near = points[np.hypot(*points.T) <= radius + 1 / size.min()]
    if not len(near):
        return 1.0
    tree = KDTree(near * size, balanced_tree=False, compact_nodes=False)
    distances = tree.query(np.column_stack([probes.real, probes.imag]) * size)[0]
    return float(np.mean(distances > _GAP))
