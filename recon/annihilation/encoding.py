"""A = M F S: coil maps, Fourier transform, and a sampling that differs from echo to echo."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.annihilation.toeplitz import PLANE
from recon.cartesian.sense import sense_normal
from recon.fourier import to_image, to_kspace
from recon.solvers import Operator


@dataclass(frozen=True)
class Samples:
    """What was measured of one plane."""

    kspace: NDArray  # (coil, echo, y, x), complex64; zero where nothing was measured.
    weights: NDArray  # (echo, y, x), float32: the repeats of each point over the usual number.
    noise: float  # Root mean square of the noise of a point of weight 1.

    def adjoint(self, maps: NDArray) -> NDArray:
        """Return A^H b, (echo, y, x), for (coil, y, x) maps."""
        views = (to_image(coil * self.weights, PLANE) for coil in self.kspace)
        return np.asarray(sum(map(np.multiply, maps.conj(), views)))

    def normal(self, maps: NDArray) -> Operator:
        """Return x -> A^H A x for (echo, y, x) images."""
        weights = self.weights
        if (weights == weights[..., :1]).all():
            return _line_normal(maps, weights[..., 0])
        echoes = [sense_normal(maps[:, None], echo[None]) for echo in weights]
        return lambda images: np.concatenate(
            [normal(image[None]) for normal, image in zip(echoes, images, strict=True)]
        )

    def misfit(self, maps: NDArray, images: NDArray) -> float:
        """Return the root mean square, beyond the noise, of A x - b, as a share of that of b."""
        wrong = sum(
            np.sum(self.weights * np.abs(to_kspace(coil * images, PLANE) - measured) ** 2)
            for coil, measured in zip(maps, self.kspace, strict=True)
        )
        expected = self.noise**2 * len(maps) * np.count_nonzero(self.weights)
        total = np.sum(self.weights * np.abs(self.kspace) ** 2)
        return float(np.sqrt(max(wrong - expected, 0) / total))


def _line_normal(maps: NDArray, weights: NDArray) -> Operator:
    """For whole lines, (echo, y): a product with the few rows of the DFT is quicker than an FFT."""
    transform = to_kspace(np.eye(weights.shape[1], dtype=np.complex64), (0,))
    rows = [np.sqrt(echo[echo > 0, None]) * transform[echo > 0] for echo in weights]
    adjoints = [np.ascontiguousarray(matrix.conj().T) for matrix in rows]
    coils = np.ascontiguousarray(maps.swapaxes(0, 1))  # (y, coil, x).
    conjugates = coils.conj()

    def normal(images: NDArray) -> NDArray:
        total = np.empty_like(images)
        for echo, image in enumerate(images):
            lines = rows[echo] @ (coils * image[:, None]).reshape(len(image), -1)
            seen = (adjoints[echo] @ lines).reshape(coils.shape)
            seen *= conjugates
            seen.sum(axis=1, out=total[echo])
        return total

    return normal
