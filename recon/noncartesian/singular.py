"""Singular images that fit the samples, with a prior that smooths noise and keeps edges."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.solve import differences, fit_images, preconditioner, subspace_prior
from recon.solvers import Operator

_BRIGHT = 0.95  # The quantile of the voxels that stands for the signal.
_LEAST_NOISE = 5e-3  # Of the signal. Ringing and aliasing reach this even in a noiseless scan.
_RINGING = 0.015  # Of the signal: differences below this are no edge, however low the noise.
_SMOOTHNESS, _MOST = 100.0, 1.3  # b is the first times noise over signal, up to the second.
_FAINTEST_LINK = 0.005  # Keeps the unmeasured corners of k-space in check.
_EDGE = 0.27  # Of the difference that noise makes between voxels before any smoothing.
_SETTLED = 0.25  # Of the noise: a round that changes a voxel by less is the last.
_SLIGHT = 0.03  # Of the noise: in a solution of stages, a round ends with this much left to go.
_ROUND_STEPS, _ROUND_TOLERANCE = 20, 0.05


@dataclass(frozen=True, eq=False)
class Equations:
    normal: Operator  # As for `fit_images`.
    gridded: NDArray
    circulant: Callable[[], NDArray]  # For `preconditioner`, which a settled start may not need.


@dataclass(frozen=True, eq=False)
class Solution:
    images: NDArray  # (y, x, rank, 1).
    has_settled: bool = False
    precondition: Operator | None = None  # Of the last round; None for images that are gridded.

    def scaled(self, factor: float) -> Self:
        return replace(self, images=self.images * np.float32(factor))


def singular_images(
    equations: Equations,
    start: Solution,
    *,
    covariance: NDArray,
    visits: int,
    noise: float,
    smoothing: float,
    steps: int,
    is_partial: bool = False,
) -> Generator[float, None, Solution]:
    """Yield the share of `steps` taken; return x.

    x minimises |A S x - y|^2_W + b t^2 sum log(1 + |D x|^2 / t^2), by reweighted least squares. D
    is the difference between neighbours, over all the images at once, so that they share edges
    and a voxel stays a mixture of real signals. t starts at the roughness that noise and aliasing
    give `start`, and is halved in each round until it is a fraction of the noise. A `start`
    that has settled, on most of the same data, needs the last rounds only.

    Args:
        covariance, visits: For `subspace_prior`. After a round the object's own covariance is used.
        noise: That of one voxel of a gridded image.
        smoothing: A factor on b.
        is_partial: Whether x will only be the start for more data.
    """
    images, taken = start.images, 0
    sizes = np.linalg.norm(images, axis=(2, 3))
    signal = float(np.quantile(sizes, _BRIGHT)) or float(sizes.max())
    inside, rank = sizes >= signal / 4, images.shape[2]
    noise = max(noise, _LEAST_NOISE * signal)
    weight = smoothing * min(_SMOOTHNESS * noise / signal, _MOST)
    threshold = floor = max(_EDGE * noise * (2 * rank) ** 0.5, _RINGING * signal)
    if not start.has_settled:
        threshold = max(floor, float(np.median(_jumps(images)[:, inside])))

    def change(before: NDArray) -> float:
        return float(np.sqrt(np.mean(np.abs((images - before)[inside]) ** 2))) / noise

    while taken < steps:
        if taken or start.has_settled:
            products = images[inside, :, 0].T @ images[inside, :, 0].conj()
            covariance = products if np.iscomplexobj(covariance) else products.real
        links = np.maximum(weight / (1 + (_jumps(images) / threshold) ** 2), _FAINTEST_LINK)
        damping, first = subspace_prior(covariance, visits), images
        precondition = start.precondition if start.has_settled else None
        if precondition is None:
            precondition = preconditioner(equations.circulant(), damping, float(links.mean()))
        estimates = fit_images(
            equations.normal,
            equations.gridded,
            damping=damping,
            links=links,
            start=first,
            precondition=precondition,
            tolerance=_ROUND_TOLERANCE,
        )
        moves: list[float] = []
        for estimate in islice(estimates, min(_ROUND_STEPS, steps - taken)):
            taken, before, images = taken + 1, images, estimate
            yield taken / steps
            moves.append(change(before))
            # Less smoothing leaves parts that converge too slowly to show in a step.
            if (is_partial or start.has_settled) and _left(moves) < _SLIGHT * min(smoothing, 1):
                break
        if threshold == floor and change(first) < _SETTLED:
            return Solution(images, True, precondition)
        threshold = max(floor, threshold / 2)
    return Solution(images)


def _left(moves: list[float]) -> float:
    """Return the last step or, if steps shrink so quickly that it is less, the sum of the rest."""
    latest, before = moves[-1], moves[-2] if len(moves) > 1 else 0
    return latest**2 / (before - latest) if before > 2 * latest else latest


def _jumps(images: NDArray) -> NDArray:
    return np.linalg.norm(differences(images[..., 0]), axis=-1)
