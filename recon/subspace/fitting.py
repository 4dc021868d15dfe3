"""From each line's normal equations to its coefficients.

Here `rhs` is (line, rank, sample), with coils and readout positions as the samples, and `gram` is
(line, rank, rank). Every line has been measured, and `rhs` is in units of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.cores import one_blas_thread
from recon.relaxometry.completion import complete, completion_weight
from recon.solvers import last
from recon.subspace.basis import Basis

_TRAINING_LINES = 64
_TRAINING_STEPS = 100
# The prior's variance is widened this much, so that it settles only what the samples leave open.
_CAUTION = 5.0
_UNSEEN = 1e-5  # The kernels' share of the prior: room for tissues too rare to show in the rest.
_SETTLED = 1e-4  # The squared step of the estimates, against their variance.
_SVT_STEPS = 60
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Prior:
    """The coefficients of a line have the covariance `powers[line] * shape`."""

    shape: NDArray  # (rank, rank), of unit trace.
    powers: NDArray  # (line,).


@dataclass(frozen=True, eq=False)
class Fit:
    """The lines' coefficients, and the covariances (rank, rank) of their errors, summed."""

    coefficients: NDArray  # (line, rank, sample).
    noise: NDArray  # From the noise of the samples.
    guess: NDArray  # From what the samples leave to the prior.

    def overrule(self, line: int, coefficients: NDArray) -> None:
        """Take another method's coefficients for a line; the difference counts as guessed."""
        change = coefficients - self.coefficients[line]
        self.guess[:] += (change @ change.conj().T).real / change.shape[1]
        self.coefficients[line] = coefficients

    def covariance(self) -> NDArray:
        """Return both together. What the prior has emptied is known no better than the rest."""
        variances, directions = np.linalg.eigh(self.noise + self.guess)
        return directions * np.maximum(variances, self.noise[0, 0]) @ directions.T


@one_blas_thread()
def learn_prior(gram: NDArray, rhs: NDArray, strengths: NDArray) -> Prior:
    """Return the covariance that the lines have in common, by expectation maximisation.

    An object holds far fewer kinds of signal than the kernels allow. What the well-sampled lines
    show of them carries the thinly sampled ones.
    """
    generic = np.diag(strengths**2) / np.sum(strengths**2)
    energy = np.einsum("lis,lis->l", *[_real(rhs)] * 2, dtype=float) / rhs.shape[2]
    lines = np.argsort(-energy, kind="stable")[:_TRAINING_LINES]
    grams, values = gram[lines], _real(rhs[lines]).astype(float)
    products = values @ values.swapaxes(1, 2) / rhs.shape[2]
    shape, spread = generic, np.zeros_like(grams)
    for _ in range(_TRAINING_STEPS):
        powers = _powers(grams, energy[lines], shape)
        spread, earlier = _posterior(grams, shape, powers), spread
        moved = np.vdot(spread - earlier, (spread - earlier) @ products)
        if moved < _SETTLED * np.einsum("lii->", spread):
            break
        moments = spread @ products @ spread + spread
        # Lines near the noise say little, and would only hand the prior back.
        weights = np.log1p(powers * np.einsum("lij,ij->l", grams, shape)) ** 2
        shape = np.einsum("lij,l->ij", moments, weights / np.einsum("lii->l", moments))
        shape = shape / np.trace(shape) + 1e-9 * generic
    shape = (shape + _UNSEEN * generic) / (1 + _UNSEEN)
    return Prior(shape, _powers(gram, energy, shape))


def fit_directly(gram: NDArray, rhs: NDArray, prior: Prior) -> Iterator[tuple[int, Fit]]:
    """Fit the sampled points: (gram + C^-1)^-1 rhs for each line, with C the widened prior.

    Yields the number of lines done and the fit, which it fills in place.
    """
    fit = Fit(np.zeros(rhs.shape, np.complex64), *np.zeros((2, *gram.shape[1:])))
    for start in range(0, len(gram), _BLOCK):
        part = slice(start, start + _BLOCK)
        inverse = _posterior(gram[part], prior.shape, _CAUTION * prior.powers[part])
        kept = inverse @ gram[part]
        lost = np.eye(gram.shape[-1]) - kept
        fit.coefficients.view(np.float32)[part] = inverse @ _real(rhs[part])
        fit.noise[:] += np.sum(kept @ inverse, axis=0)
        fit.guess[:] += np.tensordot(prior.powers[part], lost @ prior.shape @ lost.mT, 1)
        yield min(part.stop, len(gram)), fit


def complete_lines(gram: NDArray, rhs: NDArray, basis: Basis) -> Iterator[NDArray]:
    """Yield each line's coefficients (rank, sample) by nuclear-norm completion.

    Each sample's (τ1, τ2) matrix has a rank no higher than the number of pools along its line.
    """
    embedding, ranks = _as_matrices(basis)
    for line_gram, line_rhs in zip(gram, rhs, strict=True):
        wide = embedding @ line_gram @ embedding.T
        weight = completion_weight(wide, ranks, 1.0)
        steps = complete(wide, line_rhs.T @ embedding.T, ranks, weight=weight, tolerance=1e-5)
        yield (last(steps, _SVT_STEPS) @ embedding).T


def noise_bound(gram: NDArray, rhs: NDArray) -> float:
    """Return an upper bound on the noise, for `rhs` (line, rank, coil, x) in any units.

    It is the level at the quietest place along x, over the weaker half of the lines. Here x is a
    position in the image.
    """
    power = np.mean(np.abs(rhs[:, 0]).astype(float) ** 2, axis=1) / (gram[:, :1, 0] + 1e-30)
    level = power.mean(axis=1)
    profile = power[level <= np.median(level)].mean(axis=0)
    return float(np.sqrt(np.quantile(profile, 0.05)))


def _real(values: NDArray) -> NDArray:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def _powers(gram: NDArray, energy: NDArray, shape: NDArray) -> NDArray:
    """Solve E|rhs|^2 = power tr(G shape G) + tr(G), with a tenth of the noise at the least."""
    noise = np.einsum("lii->l", gram)
    return np.maximum(energy - noise, noise / 10) / np.einsum("lij,lij->l", gram @ shape, gram)


def _posterior(gram: NDArray, shape: NDArray, powers: NDArray) -> NDArray:
    """Return (gram + (power shape)^-1)^-1 without inverting `shape`, which is nearly singular."""
    variances, directions = np.linalg.eigh(shape)
    root = directions * np.sqrt(np.maximum(variances, 0))
    inner = root.T @ gram @ root + np.eye(len(shape)) / powers[:, None, None]
    return root @ np.linalg.inv(inner) @ root.T


def _as_matrices(basis: Basis) -> tuple[NDArray, tuple[int, int]]:
    """Return the map from coefficients to a small flat matrix (τ1, the rest), and its shape."""
    cube = basis.vectors.reshape(basis.shape[0], -1, basis.rank)
    spans = []
    for side in (cube, cube.swapaxes(0, 1)):
        vectors, values, _ = np.linalg.svd(side.reshape(len(side), -1), full_matrices=False)
        spans.append(vectors[:, values > 1e-6])
    core = np.einsum("ia,jb,ijr->abr", *spans, cube, optimize=True)
    return core.reshape(-1, basis.rank), core.shape[:2]
