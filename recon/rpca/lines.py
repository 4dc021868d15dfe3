"""The measured lines of a scan, and the step that makes images agree with them.

Images in this package are complex64 (z, bin, y, x, coefficient, coil): a slice is one piece of
memory, and what is shrunk together lies side by side.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.fourier import to_image, to_kspace


@dataclass(frozen=True, eq=False)
class Lines:
    """The normal equations `gram @ coefficients = rhs` of each measured (kz, bin, ky).

    The readout is fully sampled and already transformed, so any range of x is a scan of its own.
    """

    sampled: NDArray  # (kz, bin, ky), boolean. The lines are its true entries, row by row.
    gram: NDArray  # (line, coefficient, coefficient), real; for plain images, the readout count.
    rhs: NDArray  # (line, x, coefficient, coil), complex64.

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its images."""
        return (*self.sampled.shape, *self.rhs.shape[1:])

    @property
    def covered(self) -> NDArray:
        """The (kz, ky) that any bin has."""
        return np.logical_or.reduce(self.sampled, axis=1)

    def columns(self, columns: slice) -> Self:
        """Return the scan of a slab."""
        return replace(self, rhs=np.ascontiguousarray(self.rhs[:, columns]))

    def coarse(self, height: int, width: int) -> Self:
        """Return the centre of k-space: a scan of the same object with fewer, larger voxels."""
        full_height, full_width = self.shape[2:4]
        first = full_height // 2 - height // 2
        ky = np.nonzero(self.sampled)[2]
        kept = (first <= ky) & (ky < first + height)
        narrowing = resampling(full_width, width) * np.float32(math.sqrt(height / full_height))
        rhs = apply_along(narrowing, self.rhs[kept], 1)
        return replace(
            self, sampled=self.sampled[..., first : first + height], gram=self.gram[kept], rhs=rhs
        )

    def transformed(self, matrix: NDArray) -> Self:
        """Return the equations for unknowns u, where the coefficients are `matrix @ u`."""
        rhs = apply_along(matrix.T.astype(np.complex64), self.rhs, 2)
        return replace(self, gram=matrix.T @ self.gram @ matrix, rhs=rhs)

    def turned(self, turns: NDArray) -> Self:
        """Return the scan with each bin multiplied by its entry of `turns`, (bin,)."""
        by_line = turns[np.nonzero(self.sampled)[1]]
        return replace(self, rhs=self.rhs * by_line[:, None, None, None])


def resampling(old: int, new: int) -> NDArray:
    """Return the matrix (new, old) of Fourier interpolation, which keeps an image's values."""
    kept = min(old, new)
    forward = _dft(old)[old // 2 - kept // 2 :][:kept]
    backward = to_image(np.eye(new, dtype=np.complex64), (0,))[:, new // 2 - kept // 2 :][:, :kept]
    return backward @ forward * np.float32(math.sqrt(new / old))


def apply_along(matrix: NDArray, array: NDArray, axis: int) -> NDArray:
    """Return `array` with `matrix` applied along one axis."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    stack = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
    return (matrix @ stack).reshape(*before, len(matrix), *after)


class DataStep:
    """For a guess m, the change e that minimises |data - D F (m + e)|^2 + weight |e|^2.

    That is e = F^H (gram + weight)^-1 (rhs - gram F m), which in the eigenbasis of each Gram
    matrix is the formula for a plain mask. Only a few lines of each (kz, bin) are measured, so
    along y, products with those rows of the DFT matrix are quicker than FFTs, at any matrix size.
    """

    def __init__(self, lines: Lines, weight: float) -> None:
        slices, bins, height, _, rank, _ = lines.shape
        inverse = np.linalg.inv(lines.gram + weight * np.eye(rank))[:, None]
        gain = (inverse @ lines.gram[:, None]).astype(np.float32)
        kz, of_bin, ky = np.nonzero(lines.sampled)
        rows = _dft(height) / np.float32(math.sqrt(slices))  # With the scale of the FFT along z.
        self._bins = [
            _Bin(
                rows=rows[ky[own]],
                ends=kz[own].searchsorted(range(slices + 1)),
                gain=gain[own],
                target=_mix(inverse[own].astype(np.float32), lines.rhs[own]),
            )
            for own in of_bin == np.arange(bins)[:, None]
        ]

    def __call__(self, images: NDArray, index: int) -> None:
        """Replace the guess by the change, in the bin `index` of the images."""
        from recon.compiled.fft import plans
        from recon.rpca.transforms import from_lines, to_lines

        lines, (forward, backward) = self._bins[index], plans(len(images))
        stack = images.reshape(*images.shape[:3], -1, copy=False)
        predicted, flat = np.empty_like(lines.target), (len(lines.rows), stack.shape[3])
        to_lines(stack, index, forward, lines.rows, lines.ends, predicted.reshape(flat))
        residual = (lines.target - _mix(lines.gain, predicted)).reshape(flat)
        from_lines(residual, lines.rows.conj(), lines.ends, backward, stack, index)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Bin:
    rows: NDArray  # (line, y): each line's row of the DFT matrix.
    ends: NDArray  # (kz + 1,): where the lines of each kz begin and end.
    gain: NDArray  # (gram + weight)^-1 gram
    target: NDArray  # (gram + weight)^-1 rhs


def _dft(size: int) -> NDArray:
    return to_kspace(np.eye(size, dtype=np.complex64), (0,))


def _mix(matrices: NDArray, values: NDArray) -> NDArray:
    """Return real (line, 1, r, r) matrices times complex (line, x, r, coil) values."""
    real = np.ascontiguousarray(values).view(np.float32)
    return (matrices * real if matrices.shape[-1] == 1 else matrices @ real).view(np.complex64)
