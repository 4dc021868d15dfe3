"""Propagators, and what is read from them. Signals are (voxel, pair), and 1 at b = 0."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from recon.dsi.lattice import Grid, unit_vectors
from recon.fourier import to_image

PEAKS = 3
_DIRECTIONS, _NEIGHBOURS = 400, 8  # On half the sphere.
_SPACING = (2 * np.pi / _DIRECTIONS) ** 0.5  # About 7°.
_RADII = np.linspace(0.12, 0.38, 14)  # As shares of the propagator's width; beyond, it aliases.
_LEAST_PEAK, _LEAST_ANGLE = 0.4, np.radians(25)


def in_cube(signals: NDArray, grid: Grid) -> NDArray:
    """Return (voxel, z, y, x) with the origin in the middle, and 0 outside the grid."""
    cubes = np.zeros((len(signals), *(grid.side,) * 3), signals.dtype)
    x, y, z = (grid.points + grid.side // 2).T
    cubes[:, z, y, x] = signals[:, grid.pair_of(grid.points)]
    return cubes


def propagators(signals: NDArray, grid: Grid) -> NDArray:
    """Return the probability of each cell of displacement, (voxel, z, y, x), with no window."""
    return to_image(in_cube(signals, grid)).real / grid.side**1.5


def return_to_origin(signals: NDArray, grid: Grid) -> NDArray:
    """Return the probability of the middle cell, (voxel,)."""
    return signals @ grid.multiplicity / grid.side**3


def cell_width(grid: Grid, b_step: float, diffusion_time: float) -> float:
    """Return a cell's width in mm, for b = (2π q)² τ in s/mm² and τ in ms."""
    return float(2 * np.pi * np.sqrt(diffusion_time / 1000 / b_step) / grid.side)


def odf_matrix(grid: Grid) -> NDArray:
    """Return (pair, direction), which takes signals to the integral of p(r u) r² over r.

    A cosine window, which falls to a half at the grid's edge, damps the ringing.
    """
    radius = np.linalg.norm(grid.pairs, axis=1)
    window = grid.multiplicity * np.cos(np.pi / 3 * radius / radius.max())
    phases = 2 * np.pi * grid.pairs @ _half_sphere()[0].T
    return (window[:, None] * sum(r**2 * np.cos(r * phases) for r in _RADII)).astype(np.float32)


def generalised_anisotropy(odfs: NDArray) -> NDArray:
    """Return the GFA of (voxel, direction) ODFs: standard deviation over root mean square."""
    return odfs.std(axis=1) / np.sqrt(np.mean(odfs**2, axis=1)).clip(np.finfo(odfs.dtype).tiny)


def odf_peaks(odfs: NDArray) -> NDArray:
    """Return (voxel, `PEAKS`, 3): the highest maxima, along the grid's axes, else zeros.

    A vector's length is the maximum's height above the ODF's minimum, over the ODF's root mean
    square, so isotropic voxels have short ones.
    """
    directions, neighbours = _half_sphere()
    heights = odfs - odfs.min(axis=1, keepdims=True).clip(0)
    heights /= np.sqrt(np.mean(odfs**2, axis=1, keepdims=True)).clip(np.finfo(odfs.dtype).tiny)
    is_peak = heights >= _LEAST_PEAK * heights.max(axis=1, keepdims=True)
    for neighbour in neighbours.T:
        is_peak &= heights >= heights[:, neighbour]
    candidates, rows = heights * is_peak, np.arange(len(odfs))
    is_far = np.abs(directions @ directions.T) < np.cos(_LEAST_ANGLE)
    peaks = np.zeros((len(odfs), PEAKS, 3), np.float32)
    for rank in range(PEAKS):
        top = candidates.argmax(axis=1)
        centre = _summit(heights[rows[:, None], neighbours[top]], top)
        peaks[:, rank] = centre * candidates[rows, top, None].clip(0)
        candidates *= is_far[top]
    return peaks


def _summit(around: NDArray, top: NDArray) -> NDArray:
    """Return (voxel, 3): where a paraboloid through the heights `around` direction `top` peaks."""
    tangents, fits = _paraboloids()
    u, v, uu, uv, vv = np.einsum("vcn,vn->cv", fits[top], around)
    determinant = 4 * uu * vv - uv**2
    steps = np.stack([uv * v - 2 * vv * u, uv * u - 2 * uu * v], axis=1)
    steps /= np.where(determinant > 0, determinant, np.inf)[:, None]
    shifts = np.einsum("vt,vtx->vx", steps.clip(-_SPACING, _SPACING), tangents[top])
    return unit_vectors(_half_sphere()[0][top] + shifts)


@cache
def _paraboloids() -> tuple[NDArray, NDArray]:
    """Return each direction's tangents u and v, and the fit of u, v, u², uv, v² to its heights."""
    directions, neighbours = _half_sphere()
    tangents = np.linalg.svd(directions[:, None])[2][:, 1:]
    near = directions[neighbours]
    near *= np.sign(near @ directions[:, :, None])
    u, v = np.einsum("dnx,dtx->tdn", near, tangents)
    terms = np.stack([u, v, u**2, u * v, v**2, np.ones_like(u)], axis=2)
    return tangents, np.linalg.pinv(terms)[:, :-1]


@cache
def _half_sphere() -> tuple[NDArray, NDArray]:
    """Return directions on a golden spiral, and the nearest of each, itself among them."""
    turns = np.arange(_DIRECTIONS)
    z, angle = (turns + 0.5) / _DIRECTIONS, turns * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - z**2)
    directions = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    return directions, np.argsort(-np.abs(directions @ directions.T))[:, : _NEIGHBOURS + 1]
